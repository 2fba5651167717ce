"""Real HERA data, judged by their autocorrelations."""

import numpy as np
import pytest

import bayescal as bc
from tests.mocks import read_uvdata, summary_of


@pytest.mark.parametrize("autos", [False, True])
def test_heras_own_gains_get_no_step_and_keep_their_reflection(autos, shared, tmp_path):
    folder = shared / "hera/gains"
    found = bc.Smoother().smooth(
        folder.glob("*.calfits"), tmp_path, autos=list(folder.glob("*.uvh5")) * autos
    )
    assert not any(
        each["jumps_hz"] or each["jumps_jd"] for each in summary_of(tmp_path)["smoothing"]
    )
    strongest = next(
        each for each in found.reflections if (each["number"], each["pol"]) == (23, "ee")
    )
    assert strongest["delay_s"] == pytest.approx(1195e-9, abs=10e-9)
    assert strongest["strength"] == pytest.approx(0.0027, rel=0.2)


def test_a_raw_files_smooth_gains_have_the_shape_of_its_autocorrelations(shared, tmp_path, run):
    raw = shared / "hera/zen.2458002.47754.raw.uvh5"
    options = ("--pol", "ee", "--band", 140, 160, "--no-report")
    assert run("relative", raw, *options, "--out", tmp_path / "relative")[0] == 0
    found = bc.Smoother().smooth(tmp_path / "relative", tmp_path / "out")
    gains, uvdata = np.abs(found.gains("ee")[0]), read_uvdata(raw)
    autos = np.array([np.abs(uvdata.get_data(n, n, "ee")[0]) for n in found.numbers]).T
    ratios = np.log(gains / np.sqrt(autos))[:, np.isfinite(gains).any(axis=0)]
    ratios = ratios[np.isfinite(ratios).all(axis=1)]
    ratios -= ratios.mean(axis=1, keepdims=True)
    assert len(ratios) > 150
    assert (ratios - ratios.mean(axis=0)).std() < 0.01
    echoing = {
        each["number"] for each in found.reflections if 1.1e-6 < abs(each["delay_s"]) < 1.3e-6
    }
    assert len(echoing) > ratios.shape[1] / 2
