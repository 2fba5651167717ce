"""What f0208e2 stored. These files must never be regenerated: users have their like on disk."""

import shutil
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest

import bayescal as bc
from bayescal.reduction.reduced import Reduced
from bayescal.results import summary
from tests.mocks import read_uvcal, summary_of
from tests.raw_mocks import gain_error


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "released_f0208e2", tmp_path / "stored")


def test_a_smoothed_calibration_opens_whole(stored):
    results, before = bc.load(stored / "calibration"), summary_of(stored / "calibration")
    fresh = summary.entry(results[0], results.labels[0])
    for name, value in before["solutions"][0].items():
        if name in ("amplitude", "tip", "tilt") or name.endswith("_std"):
            np.testing.assert_allclose(fresh[name], value, rtol=1e-12)
        elif name not in ("hyperparameters", "flux_scale_error"):
            assert fresh[name] == value
    assert results[0].warning_codes == ("chi2",) == tuple(before["solutions"][0]["warning_codes"])
    assert results.inspection["antennas"] == before["antennas"]
    unsmoothed = read_uvcal(stored / "calibration/unsmoothed.calh5").gain_array[..., 0].T
    np.testing.assert_allclose(results[0].antenna_gains(), unsmoothed, rtol=1e-5)
    smooth = results.smooth
    np.testing.assert_array_equal(smooth.gains("nn"), results.to_uvcal().gain_array[..., 0].T)
    assert np.median(smooth.errors("nn")[..., 0]) == pytest.approx(
        before["smoothing"][1]["median_error"]
    )
    assert "7 gains are smoothed" in results.write_report().read_text("utf-8")
    assert bc.apply(stored / "data.uvh5", results).vis_units == "Jy"


def test_a_relative_calibration_opens_whole_and_can_be_smoothed(stored):
    results = bc.load(stored / "relative")
    assert (results.kind, len(results)) == ("relative", 0)
    assert results.inspection["antennas"] == summary_of(stored / "relative")["antennas"]
    gains = results.to_uvcal().gain_array[..., 0].T
    fresh = bc.RelativeCalibrator().calibrate(stored / "data.uvh5").gains("nn")
    noise = gain_error(gains[:1], gains[1:])
    # The fit is in single precision: on another processor, the release itself differs by 1e-4.
    assert gain_error(fresh, gains) < 0.01 * noise
    assert "relative gains" in results.write_report().read_text("utf-8")
    smooth = bc.Smoother().smooth(results.folder, stored / "out", autos=stored / "data.uvh5")
    assert smooth.decisions["bands"][0]["without_autos"] == []
    # The smoothing takes out the noise, and no more.
    assert gain_error(smooth.gains("nn"), gains) < 2 * noise


def test_a_reduced_file_of_version_1_gives_the_weights_of_a_fresh_one(stored):
    relative = bc.RelativeCalibrator().calibrate(stored / "data.uvh5")
    with h5py.File(stored / "reduced.h5") as file:
        assert file.attrs["format_version"] == 1
        old = Reduced.read(file["nn"], slice(1, 5), relative.axes)
    fresh = relative.visibilities("nn")
    products = old.samples.weights * np.abs(old.samples.values) ** 2
    np.testing.assert_allclose(products, (fresh.weights * abs(fresh.data) ** 2)[:, 1:5], rtol=1e-3)
    assert all(each is not None for each in attrs.astuple(old, recurse=False))
