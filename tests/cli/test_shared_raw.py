"""Real raw files, and one that other code simulated."""

import numpy as np
import pytest

import bayescal as bc
from tests.raw_mocks import gains_in, redundant_chi2


def test_all_faults_of_the_split_core_are_found(shared):
    truth = np.load(shared / "raw/truth.npz")
    solution = bc.RelativeCalibrator().calibrate(shared / "raw/raw.uvh5")
    for pol in ("ee", "nn"):
        assert set(solution.flagged_antennas(pol)) == set(truth["broken_antennas"])
        bad = np.isin(np.arange(64), truth["interference_channels"])
        assert ((solution.flagged_samples(pol) != "") == bad).all()
        assert solution.chi2(pol)[:, ~bad].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "name", ["2458098.43124.raw", "2459122.30030.raw", "2459122.30030.raw.bda"]
)
def test_real_files_keep_their_healthy_antennas(name, shared):
    solution = bc.RelativeCalibrator().calibrate(shared / f"hera/zen.{name}.uvh5")
    assert solution.flagged_antennas("ee") == {}
    assert np.isnan(solution.gains("ee")).mean() < 0.15
    assert np.nanmedian(solution.chi2("ee")) < 5


def test_the_real_file_beside_hera_cals_redundant_gains(shared, tmp_path, run):
    raw, omni = (shared / f"hera/zen.2458098.45361.{end}" for end in ("raw.uvh5", "omni.calfits"))
    common = ("calibrate", raw, "--model", *shared.glob("hera/*.model.uvh5"), "--band", 151, 169)
    for name, flags in (("ours", ("--flag-antenna", 0)), ("theirs", ("--gains", omni))):
        assert run(*common, *flags, "--pol", "ee", "--no-report", "--out", tmp_path / name)[0] == 0
    ours, theirs = (
        gains_in(raw, tmp_path / name / "gains.calh5", "ee") for name in ("ours", "theirs")
    )
    assert np.nanmean(np.abs(ours) ** 2 / np.abs(theirs) ** 2) == pytest.approx(1, abs=0.05)
    both = np.where(np.isfinite(ours * theirs), 1, np.nan)
    chi2 = [redundant_chi2(raw, "ee", each * both).sum() for each in (ours, theirs)]
    assert chi2[0] < 1.02 * chi2[1]


def test_the_real_files_dead_band_edge_does_not_stall_its_sub_band(shared, tmp_path, run):
    raw, models = shared / "hera/zen.2458098.45361.raw.uvh5", shared.glob("hera/*.model.uvh5")
    options = ("--pol", "ee", "--workers", 1, "--no-report", "--out", tmp_path)
    assert run("calibrate", raw, "--model", *models, *options)[0] == 0
    results = bc.load(tmp_path)
    assert all(each.diagnostics["optimiser_converged"] for each in results)
    amplitude = results[0].amplitude
    assert np.isfinite(amplitude).sum() >= 5
    assert np.nanmin(amplitude) > 0.3 * np.nanmedian(amplitude)
