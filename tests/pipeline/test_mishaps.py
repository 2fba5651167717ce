"""Nights with flagged, wrong and mended files, a rival run, a full disk, and their exit status."""

import resource
import shutil
import subprocess
import sys

import attrs
import h5py
import numpy as np
import pytest

import bayescal as bc
from bayescal.cli.output import outcome
from bayescal.pipeline import calibration, file_stage
from tests.mocks import read_uvcal, summary_of
from tests.raw_mocks import simulate_raw, split_in_time

both_solvers = pytest.mark.parametrize("solver", ["redundant", "sky"])


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three-files")
    simulate_raw(folder, array=bc.HexArray(side=3), integrations=6, integration_time=30, channels=8)
    split_in_time(folder / "data.uvh5", 3)
    return folder


@pytest.fixture
def night(source, tmp_path):
    """Three raw files of a minute, each of which is one block."""
    return shutil.copytree(source, tmp_path / "night")


def command(night, solver, *flags, out="out", files=3):
    quick = ("--method", "abscal", "--block-minutes", 1, "--no-report", "--workers", 1)
    given = (
        *sorted(night.glob("zen.*"))[:files],
        "--model",
        night / "model.uvh5",
        "--solver",
        solver,
    )
    return list(map(str, ["calibrate", *given, *quick, "--out", night / out, *flags]))


def changing_solutions(monkeypatch, change):
    calibrate = bc.Calibrator.calibrate
    monkeypatch.setattr(
        bc.Calibrator, "calibrate", lambda *given, **named: change(calibrate(*given, **named))
    )


def warned(code):
    return lambda solution: attrs.evolve(solution, warnings=(bc.CodedWarning(code, "Beware."),))


def test_a_second_run_is_turned_away_and_the_first_goes_on(night, run, monkeypatch):
    rivals = []

    def meet_a_rival(solution):
        if not rivals:
            rivals.append("begun")
            rivals[:] = [run(*command(night, "sky", *flag)) for flag in ((), ["--overwrite"])]
        return solution

    changing_solutions(monkeypatch, meet_a_rival)
    assert run(*command(night, "redundant", files=1))[0] == 0
    assert [(status, "Another run is using" in text) for status, text in rivals] == 2 * [(2, True)]
    assert not list((night / "out").glob(".*"))


@both_solvers
def test_wholly_flagged_files_are_ordinary(solver, night, run):
    with h5py.File(night / "zen.1.uvh5", "r+") as file:
        file["Data/flags"][...] = True
    with h5py.File(night / "zen.2.uvh5") as file:
        start = file["Header/time_array"][0] - 1e-4
    (night / "flags.yaml").write_text(f"JD_flags: [[{start}, {start + 0.1}]]")
    status, printed = run(*command(night, solver, "--flags", night / "flags.yaml"))
    summary, flags = summary_of(night / "out"), read_uvcal(night / "out/gains.calh5").flag_array
    assert (status, "19 antennas kept" in printed, "LOST" in printed) == (0, True, False)
    assert flags.mean(axis=(0, 1, 3)).tolist() == [0, 0, 1, 1, 1, 1]
    assert summary["flagged"]["ee"] == pytest.approx(2 / 3)
    assert summary["lost_share"] == {"ee": 0}


@pytest.mark.parametrize(("solver", "mended_autos"), [("redundant", True), ("sky", False)])
def test_a_diff_file_is_told_so(solver, mended_autos, night, run):
    with h5py.File(night / "zen.0.uvh5", "r+") as file:
        data, rng = file["Data/visdata"], np.random.default_rng(0)
        noise = rng.standard_normal((*data.shape, 2)) @ [1, 1j]
        own = file["Header/ant_1_array"][()] == file["Header/ant_2_array"][()]
        noise[own] = np.sqrt(2) * (np.abs if mended_autos else np.real)(noise[own].real)
        data[...] = noise
    status, printed = run(*command(night, solver, "--smooth", files=1))
    assert (status, "looks like a diff file" in printed.splitlines()[-1]) == (2, True)


@both_solvers
def test_a_job_that_flags_most_gains_itself_fails(solver, night, run):
    @attrs.frozen
    class Severe(bc.Flagger):
        def flag(self, data):
            yield bc.Flagged(reason="severe", where=np.arange(8)[None, :, None] < 6)

    options = {"model": night / "model.uvh5", "config": {"method": "abscal"}, "report": False}
    found = bc.calibrate(night / "zen.0.uvh5", solver=solver, flaggers=[Severe()], **options)
    assert found.inspection["lost_share"] == {"ee": 0.75}
    assert outcome(found, found.folder) == 1


def test_warnings_survive_a_later_failure_and_an_unconverged_fit_fails(night, run, monkeypatch):
    def broken(*_):
        raise bc.InputError("The smoother is broken.")

    changing_solutions(monkeypatch, warned("parameters_unconverged"))
    monkeypatch.setattr(calibration, "smooth_in_place", broken)
    status, printed = run(*command(night, "sky", "--smooth", files=2))
    assert (status, "and likewise in 1 more): Beware." in printed) == (2, True)
    status, printed = run(*command(night, "sky", "--resume", files=2))
    assert (status, "has not converged in 2 of 2" in printed) == (1, True)


def test_conjugated_data_are_told_so_though_nothing_is_left_to_smooth(night, run, monkeypatch):
    def all_flagged(solution):
        lost = np.full_like(solution.relative_gains, np.nan)
        return warned("conjugated")(attrs.evolve(solution, relative_gains=lost))

    changing_solutions(monkeypatch, all_flagged)
    status, printed = run(*command(night, "redundant", "--smooth", files=1))
    assert (status, "Beware." in printed, "nothing to smooth" in printed) == (1, True, True)
    assert summary_of(night / "out")["solutions"][0]["warning_codes"] == ["conjugated"]


@pytest.mark.parametrize(
    ("solver", "part"), [("redundant", "Header/time_array"), ("sky", "Data/visdata")]
)
def test_a_mended_file_is_all_that_is_done_again(solver, part, source, night, run, monkeypatch):
    solved, reduced, reduce = [], [], file_stage.reduced
    with h5py.File(night / "zen.1.uvh5", "r+") as file:
        del file[part]
    assert run(*command(night, solver))[0] == 1
    shutil.copy(source / "zen.1.uvh5", night)
    with monkeypatch.context() as patch:
        changing_solutions(patch, lambda solution: solved.append(1) or solution)
        patch.setattr(file_stage, "reduced", lambda *given: reduced.append(1) or reduce(*given))
        assert run(*command(night, solver, "--resume"))[0] == 0
    assert (len(solved), len(reduced)) == (1, solver == "redundant")
    assert run(*command(night, solver, out="fresh"))[0] == 0
    found, fresh = (read_uvcal(night / name / "gains.calh5") for name in ("out", "fresh"))
    assert not found.flag_array.any()
    np.testing.assert_allclose(found.gain_array, fresh.gain_array, rtol=1e-6)


def test_a_full_disk_is_one_line_and_the_run_resumes(night, run):
    ended = subprocess.run(
        [sys.executable, "-m", "bayescal", *command(night, "sky", files=2)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        capture_output=True,
        text=True,
    )
    (line,) = (line for line in ended.stderr.splitlines() if not line.endswith(("...", "%)")))
    assert (ended.returncode, "Free some space" in line, "--resume" in line) == (1, True, True)
    assert not list(night.rglob(".writing-*"))
    assert run(*command(night, "sky", "--resume", files=2))[0] == 0
