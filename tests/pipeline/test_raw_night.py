"""The commands on raw files: their outputs, damaged files, workers, and kills in each stage."""

import shutil
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import bayescal as bc
from bayescal.cli.main import main
from tests.mocks import dask_cluster, read_uvcal, read_uvdata, summary_of
from tests.raw_mocks import RAW, gain_error, gains_in, simulate_raw, split_in_time


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Six raw files of two integrations, and their serial result."""
    folder = tmp_path_factory.mktemp("raw-night")
    effects = {"uncorrelated": [4], "interference": [162e6]}
    simulate_raw(folder, effects=effects, integrations=12, integration_time=30, channels=16)
    split_in_time(folder / "data.uvh5", 6)
    assert main(command(folder, folder / "serial", "--workers", 1, "--per-file", "--calfits")) == 0
    return folder


def command(night, out, *flags):
    files, model = sorted(night.glob("zen.*")), night / "model.uvh5"
    quick = ("--method", "abscal", "--block-minutes", 1, "--no-report")
    return list(map(str, ["calibrate", *files, "--model", model, *quick, "--out", out, *flags]))


def assert_serial_gains(night, out):
    found, expected = (read_uvcal(folder / "gains.calh5") for folder in (out, night / "serial"))
    assert (found.flag_array == expected.flag_array).all()
    np.testing.assert_allclose(found.gain_array, expected.gain_array, rtol=1e-6)


def test_raw_data_are_recognised_flagged_and_calibrated(night):
    found, truth = (
        gains_in(night / "data.uvh5", night / name, "ee")
        for name in ("serial/gains.calh5", "truth.calh5")
    )
    assert gain_error(found, truth) < 0.05
    assert (np.isnan(found) == ((np.arange(16) == 10)[:, None] | (np.arange(37) == 4))).all()
    summary = summary_of(night / "serial")
    assert [(e["number"], e["flags"]) for e in summary["antennas"] if e["flags"]] == [
        (4, {"uncorrelated": 1})
    ]
    assert summary["channels"] == [{"pol": "ee", "freq_hz": 162e6, "flags": {"interference": 1}}]
    uvcal = read_uvcal(night / "serial/gains.calh5")
    assert uvcal.quality_array[~uvcal.flag_array].mean() == pytest.approx(1, abs=0.03)
    assert np.median(uvcal.total_quality_array) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("suffix", ["calh5", "calfits"])
def test_each_file_gets_its_own_gains(suffix, night):
    whole = read_uvcal(night / "serial/gains.calh5")
    part = read_uvcal(night / f"serial/gains-by-file/zen.2.gains.{suffix}")
    np.testing.assert_allclose(part.time_array, whole.time_array[4:6], rtol=0, atol=1e-8)
    np.testing.assert_allclose(part.gain_array, whole.gain_array[:, :, 4:6])
    np.testing.assert_allclose(part.quality_array, whole.quality_array[:, :, 4:6])


def test_a_dask_cluster_runs_both_stages(night, tmp_path):
    with dask_cluster(1) as cluster:
        assert main(command(night, tmp_path, "--scheduler", cluster.scheduler_address)) == 0
    assert_serial_gains(night, tmp_path)


@pytest.mark.parametrize("stage", ["file-*.h5", "0*.h5"])
def test_a_run_killed_in_either_stage_resumes(stage, night, tmp_path, run):
    arguments, deadline = command(night, tmp_path, "--workers", 1), time.monotonic() + 120
    with subprocess.Popen([sys.executable, "-m", "bayescal", *arguments]) as process:
        while not (done := list(tmp_path.glob(f"blocks/{stage}"))):
            assert time.monotonic() < deadline
            time.sleep(0.005)
        process.kill()
    assert len(done) < 6
    assert not (tmp_path / "gains.calh5").exists()
    assert "flags has changed" in run(*arguments, "--resume", "--flag-antenna", 7)[1]
    assert run(*arguments, "--resume")[0] == 0
    assert_serial_gains(night, tmp_path)


def test_damaged_files_cost_only_their_own_times(night, tmp_path, run):
    for path in (*night.glob("zen.*"), night / "model.uvh5"):
        shutil.copy(path, tmp_path)
    truncated, spoilt = tmp_path / "zen.1.uvh5", tmp_path / "zen.4.uvh5"
    truncated.write_bytes(truncated.read_bytes()[:30_000])
    with h5py.File(spoilt, "r+") as file:
        del file["Data/visdata"]
    status, printed = run(*command(tmp_path, tmp_path / "out", "--workers", 1, "--calfits"))
    assert status == 1
    assert set(summary_of(tmp_path / "out")["lost_files"]) == {str(truncated), str(spoilt)}
    assert f"LOST {truncated}" in printed
    uvcal = read_uvcal(tmp_path / "out/gains.calfits")
    assert uvcal.flag_array.all(axis=(0, 1, 3)).nonzero()[0].tolist() == [2, 3, 8, 9]
    expected = read_uvcal(night / "serial/gains.calh5").gain_array
    assert np.abs(uvcal.gain_array / expected - 1)[~uvcal.flag_array].max() < 0.05
    assert run("report", tmp_path / "out")[0] == 0
    assert "2 of 6 files could not" in (tmp_path / "out/report.html").read_text("utf-8")


def test_relative_gains_serve_a_later_calibration(night, tmp_path, run):
    relative = ("relative", *night.glob("zen.*"), "--out", tmp_path, "--workers", 1)
    status, printed = run(*relative)
    assert (status, "(uncorrelated): 4." in printed) == (0, True)
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 2
    assert read_uvcal(tmp_path / "gains.calh5").cal_style == "redundant"
    assert "No file was left" in run(*relative, "--resume", "--per-file", "--no-report")[1]
    assert len(list(tmp_path.glob("gains-by-file/*"))) == 6

    assert run(*command(night, tmp_path / "then", "--gains", tmp_path / "gains.calh5"))[0] == 0
    found, expected = (
        gains_in(night / "data.uvh5", folder / "gains.calh5", "ee")
        for folder in (tmp_path / "then", night / "serial")
    )
    assert gain_error(found, expected) < 0.003
    chi2 = [each["chi2"] for each in summary_of(tmp_path / "then")["antennas"] if not each["flags"]]
    assert np.mean(chi2) == pytest.approx(1, abs=0.05)
    assert run(*relative, "--overwrite", "--no-report")[0] == 0
    assert not (tmp_path / "gains-by-file").exists()


@pytest.mark.parametrize("modelled", [True, False])
def test_the_cross_hands_are_calibrated_if_the_model_has_them(modelled, tmp_path, run):
    source = bc.PointSource(ra="168 deg", dec="-28 deg", flux=60, polarisation=(0.1, 0.3, 0.05))
    mock = simulate_raw(tmp_path, sky=(*RAW.sky, source), pols=("ee", "nn", "en", "ne"))
    data, model, out = tmp_path / "data.uvh5", tmp_path / "model.uvh5", tmp_path / "out"
    if not modelled:
        parallel = read_uvdata(model, polarizations=["ee", "nn"])
        parallel.write_uvh5(str(model), clobber=True, run_check=False)
    _, printed = run(
        "calibrate", data, "--model", model, "--method", "abscal", "--no-report", "--out", out
    )
    _, applied = run("apply", data, "--gains", out, "--out", tmp_path / "calibrated.uvh5")
    assert ("the model has no cross-hands" in printed) != modelled
    assert ("arbitrary phase" in applied) != modelled
    if not modelled:
        return
    uvdata = read_uvdata(tmp_path / "calibrated.uvh5")
    for pol in ("en", "ne"):
        truth = mock.truth[pol]
        found = np.dstack([uvdata.get_data(p, q, pol) for p, q in truth.pairs])
        ratios = (found * truth.data.conj()).sum(axis=(0, 2)) / (np.abs(truth.data) ** 2).sum(
            axis=(0, 2)
        )
        assert np.abs(ratios - 1).max() < 0.08
    solutions = bc.load(out)
    again = bc.tie_feeds(solutions, data, bc.Calibrator(sky=bc.ModelFiles(files=model)))
    np.testing.assert_allclose(again[1].cross_phase, solutions[1].cross_phase, atol=1e-6)
