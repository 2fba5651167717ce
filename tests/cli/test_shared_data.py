"""Real HERA data, and observations simulated by other code."""

import json

import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

import bayescal as bc
from bayescal import metrics
from bayescal.formats.reading import offline
from tests.benchmarks.validation import hera_cal_amplitude
from tests.mocks import HASTY, read_uvcal, read_uvdata, summary_of, warns


def test_hera_agrees_with_hera_cal(shared, tmp_path, run):
    stem = shared / "hera/zen.2458098.45361"
    raw, relative = f"{stem}.raw.uvh5", f"{stem}.omni.calfits"
    models = [
        part for path in sorted(shared.glob("hera/*.model.uvh5")) for part in ("--model", path)
    ]
    assert (
        run("calibrate", raw, "--gains", relative, *models, "--band", 151, 169, "--out", tmp_path)[
            0
        ]
        == 0
    )
    entries = summary_of(tmp_path)["solutions"]
    assert [entry["pol"] for entry in entries] == ["ee", "nn"]
    for entry in entries:
        ratio = entry["amplitude"][0] / hera_cal_amplitude(stem, entry["pol"], (151e6, 169e6))
        assert abs(ratio.mean() - 1) < 0.12
        assert np.abs(ratio - 1).max() < 0.2
        assert 0.7 < entry["reduced_chi2"] < 1.3
        assert entry["warnings"] == []

    uvdata = read_uvdata(raw)
    with offline():
        uvcalibrate(uvdata, read_uvcal(tmp_path / "gains.calh5"))
    band = (uvdata.freq_array > 151e6) & (uvdata.freq_array < 169e6)
    assert uvdata.get_flags(0, 1, "ee").all()
    assert (uvdata.get_flags(24, 25, "ee") == ~band).all()
    solution = bc.load(tmp_path)[0]
    known = solution.sky.known[
        ..., np.abs(solution.sky.baselines - [14.6, 0, 0]).sum(axis=1).argmin()
    ]
    assert np.abs(uvdata.get_data(24, 25, "ee")[:, band].mean() / known.mean() - 1) < 0.25


@pytest.mark.parametrize("field", ["field-a", "field-b", "field-c"])
def test_simulated_fields(field, shared, tmp_path, run):
    folder, ripples = shared / "simulated" / field, {}
    truth = {
        name: np.array(values)
        for name, values in json.loads((folder / "truth.json").read_text()).items()
    }
    for method in ("abscal", "bayescal"):
        assert (
            run(
                "calibrate",
                folder / "data.uvh5",
                "--model",
                folder / "model.uvh5",
                "--method",
                method,
                "--no-report",
                "--out",
                tmp_path / method,
            )[0]
            == 0
        )
        (solution,) = bc.load(tmp_path / method)
        ripples[method] = metrics.ripple_spectrum(
            truth["amplitude"] / solution.amplitude[0], truth["freqs_hz"]
        )[1][0]
    assert (
        0.5
        < metrics.mahalanobis_per_parameter(
            solution, truth["amplitude"], truth["tip"], truth["tilt"]
        )
        < 2
    )
    assert ripples["abscal"] > 30 * ripples["bayescal"]
    assert solution.warnings == ()


def test_a_poor_model_of_real_data_is_called_unreliable(shared):
    data = bc.read_visibilities(
        shared / "hera/zen.2458045.40140.calibrated.uvh5", band=(153e6, 170e6)
    )
    known = [
        bc.HealpixMap(file=shared / "sky/gsm2016_165mhz.fits"),
        bc.Catalogue(file=shared / "sky/G4Jy_catalogue_18012020.fits"),
    ]
    sky = [*known, bc.FittedDiffuse(), bc.FittedSources()]
    solution = bc.Calibrator(sky=sky, sampler=HASTY).calibrate(data)
    assert warns(solution, "flux scale is unreliable")


def calibrate_with(run, out, data, *arguments):
    assert run("calibrate", data, *arguments, "--no-report", "--workers", 1, "--out", out)[0] == 0
    return summary_of(out)["solutions"]


def test_hera_agrees_with_hera_cal_where_the_band_begins(shared, tmp_path, run):
    stem, band = shared / "hera/zen.2458098.45361", (100e6, 119e6)
    models = sorted(shared.glob("hera/*.model.uvh5"))
    options = ("--gains", f"{stem}.omni.calfits", "--band", 100, 119, "--pol", "nn")
    (entry,) = calibrate_with(run, tmp_path, f"{stem}.raw.uvh5", "--model", *models, *options)
    ratio = np.array(entry["amplitude"][0], dtype=float) / hera_cal_amplitude(stem, "nn", band)
    assert np.isnan(ratio[entry["freqs_hz"].index(106.25e6)])
    assert (np.abs(ratio - 1) < 0.1).sum() >= 7
    assert np.nanmax(np.abs(ratio - 1)) < 0.2


def test_another_night_as_the_model(shared, tmp_path, run):
    folder = shared / "hera/nights"
    models = sorted(folder.glob("model-*"))
    (entry,) = calibrate_with(
        run, tmp_path, folder / "data.uvh5", "--model", *models, "--band", 153, 168
    )
    assert np.mean(entry["amplitude"]) == pytest.approx(1, abs=0.1)
    assert any("noisy" in note for note in entry["notes"])


def test_a_noisy_model(shared, tmp_path, run):
    folder, model = shared / "simulated/field-b", shared / "ordinary/noisy_model.uvh5"
    (entry,) = calibrate_with(run, tmp_path, folder / "data.uvh5", "--model", model)
    truth = json.loads((folder / "truth.json").read_text())
    np.testing.assert_allclose(entry["amplitude"][0], truth["amplitude"], rtol=0.05)


def test_all_groups_through_a_wrong_beam(shared, tmp_path, run):
    folder, found = shared / "all-groups/sky-a-dipole-off", {}
    truth = json.loads((folder / "truth.json").read_text())
    rival = ("--method", "abscal", "--min-baseline", 60, "--weights", "equal")
    for name, options in (("rival", rival), ("default", ())):
        (entry,) = calibrate_with(
            run, tmp_path / name, folder / "data.uvh5", "--model", folder / "model.uvh5", *options
        )
        ratio = np.array(truth["amplitude"]) / entry["amplitude"][0]
        found[name] = metrics.ripple_spectrum(ratio, np.array(truth["freqs_hz"]))[1][0]
    assert found["default"] < min(found["rival"], 1e-5)
    assert abs(ratio.mean() - 1) < 3 * entry["flux_scale_error"] < 0.1
    assert any("beam looks wrong" in text for text in entry["warnings"])
