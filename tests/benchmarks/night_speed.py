"""Raw files to smooth gains, beside what HERA runs now, and as the work is shared out."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import bayescal as bc
from tests.benchmarks.measuring import cost, required
from tests.benchmarks.night_files import BROKEN, INTEGRATION, SplitCore, repeat_night, write_night
from tests.mocks import dask_cluster
from tests.raw_mocks import gain_error, gains_in

_READ = """
import sys, time
from pyuvdata import UVData
start = time.process_time()
UVData.from_file(sys.argv[1], run_check=False)
open(sys.argv[2], "w").write(str(time.process_time() - start))
"""


def files_in(folder, count=None):
    return [sorted(map(str, folder.glob(f"{name}*.uvh5")))[:count] for name in ("raw", "model")]


def ours(files, out, *options, smooth=True):
    raw, models = files
    command = (
        "calibrate",
        *raw,
        "--model",
        *models,
        *["--smooth"] * smooth,
        "--overwrite",
        "--out",
        out,
    )
    return cost(sys.executable, "-m", "bayescal", *command, *options)


def theirs(route, files, broken, out, smooth=False):
    """Return the cost of the whole process, and the CPU time of each file in it."""
    job = {"raw": files[0], "models": files[1], "broken": broken, "out": str(out), "smooth": smooth}
    script = Path(__file__).with_name("hera_cal_steps.py")
    # Idle threads would add to its CPU time.
    alone = ("env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1")
    whole = cost(*alone, required("BAYESCAL_PEERS"), script, "calibrate", route, json.dumps(job))
    return whole, json.loads((out / "seconds.json").read_text())


def error_of(raw, gain_file, truth):
    """Return the RMS error of both polarisations. `truth` has the gains of each."""
    errors = [gain_error(gains_in(raw, gain_file, pol), truth[pol]) for pol in ("ee", "nn")]
    return np.sqrt(np.mean(np.square(errors)))


def stated_error(result):
    smooth = bc.SmoothGains.load(result)
    return np.sqrt(np.nanmean([smooth.errors(pol) ** 2 for pol in ("ee", "nn")]))


def compile_kernels(folder):
    """The first job after an installation compiles them. No later one does."""
    (folder := folder / "first").mkdir()
    write_night(folder, files=3, antennas=100, channels=128, pols=("nn",))
    ours(files_in(folder), folder / "out", "--no-report")


def one_file():
    """172 antennas of HERA's split core, simulated by other code. Each is the best of two."""
    folder = required("BAYESCAL_TEST_DATA") / "raw"
    files, stored = files_in(folder), np.load(folder / "truth.npz")
    broken, truth = stored["broken_antennas"].tolist(), stored["gains"].copy()
    truth[:, stored["interference_channels"]] = np.nan
    truth = dict(zip(stored["pols"].tolist(), truth, strict=True))
    with tempfile.TemporaryDirectory() as scratch:
        out, raw = Path(scratch), files[0][0]
        unit, (sky,) = min(theirs("sky", files, broken, out) for _ in range(2))
        error = error_of(raw, out / "0000.calfits", truth)
        print(f"skycal: {unit.cpu:.1f} s, {unit.memory:.2f} GB; RMS error {error:.2%}", flush=True)
        for options in ((), ("--no-report",), ("--solver", "redundant")):
            found = min(ours(files, out / "ours", *options) for _ in range(2))
            print(
                f"bayescal {' '.join(options)}: {found.cpu:.1f} s, {found.cpu / unit.cpu:.2f} of "
                f"skycal's, {found.wall:.1f} s by the clock, {found.memory:.2f} GB; RMS error "
                f"{error_of(raw, out / 'ours/gains.calh5', truth):.2%}, stated "
                f"{stated_error(out / 'ours'):.2%}",
                flush=True,
            )
        # The second time, the file stands for the next one of a night.
        _, (first, later) = theirs("redundant", [each * 2 for each in files], broken, out)
        print(
            f"redcal and abscal: {first / sky:.1f} times skycal's time for a file, and "
            f"{later / sky:.1f} times from the last file's solution; RMS error "
            f"{error_of(raw, out / '0000.calfits', truth):.2%}"
        )


def eight_files():
    """200 antennas, 384 channels, 2 integrations and four polarisations."""
    broken = SplitCore(200).antennas().numbers[:BROKEN].tolist()
    required("BAYESCAL_PEERS")
    with tempfile.TemporaryDirectory() as scratch:
        compile_kernels(folder := Path(scratch))
        write_night(folder, files=8, antennas=200, channels=384)
        files, truth, out = files_in(folder), np.load(folder / "truth.npz"), folder / "out"
        unit, _ = theirs("sky", files, broken, folder, smooth=True)
        errors = [
            error_of(files[0][0], folder / name, truth)
            for name in ("0000.calfits", "0000.smooth.calfits")
        ]
        print(
            f"skycal and smooth_cal: {unit.cpu:.0f} s, {unit.memory:.2f} GB; RMS error "
            f"{errors[0]:.2%}, and {errors[1]:.2%} once smoothed",
            flush=True,
        )
        for options in (("--workers", "1"), ()):
            found = ours(files, out, *options)
            print(
                f"bayescal {' '.join(options)}: {found.cpu:.1f} s, {found.cpu / unit.cpu:.3f} of "
                f"theirs, {found.wall / (16 * INTEGRATION):.2f} of the time observed, "
                f"{found.memory:.2f} GB; RMS error "
                f"{error_of(files[0][0], out / 'gains.calh5', truth):.2%}, stated "
                f"{stated_error(out):.2%}",
                flush=True,
            )


def full_size():
    """One file of 1,536 channels."""
    with tempfile.TemporaryDirectory() as scratch:
        write_night(folder := Path(scratch), files=1, antennas=200, channels=1536)
        files = files_in(folder)
        cost(sys.executable, "-c", _READ, files[0][0], folder / "seconds")
        unit = float((folder / "seconds").read_text())
        print(f"pyuvdata reads it in {unit:.1f} s")
        for smooth in (False, True):
            found = ours(files, folder / "out", "--workers", 1, smooth=smooth)
            print(
                f"{'Smooth' if smooth else 'Unsmoothed'} gains: {found.cpu:.0f} s, "
                f"{found.cpu / unit:.0f} times that, {found.memory:.2f} GB",
                flush=True,
            )


def workers():
    """32 files as in `eight_files`, in eight blocks a polarisation."""
    with tempfile.TemporaryDirectory() as scratch:
        write_night(folder := Path(scratch), files=8, antennas=200, channels=384)
        repeat_night(folder, files=8, copies=4)
        job = (files_in(folder), folder / "out", "--block-minutes", 16.01 * INTEGRATION / 60)
        one, two = (ours(*job, "--workers", count) for count in (1, 2))
        print(f"One takes {one.wall:.0f} s. Two are {one.wall / two.wall:.2f} times as fast.")
        with dask_cluster(2) as cluster:
            two = ours(*job, "--scheduler", cluster.scheduler_address)
        print(f"Two of Dask's are {one.wall / two.wall:.2f} times as fast.")


def length():
    """8 and 80 files of 100 antennas, 128 channels and two polarisations."""
    with tempfile.TemporaryDirectory() as scratch:
        write_night(folder := Path(scratch), 8, antennas=100, channels=128, pols=("ee", "nn"))
        repeat_night(folder, files=8, copies=10)
        options = ("--workers", 1, "--block-minutes", 16.01 * INTEGRATION / 60)
        few, many = (ours(files_in(folder, count), folder / "out", *options) for count in (8, 80))
        print(
            f"8 files: {few.cpu:.0f} s, {few.memory:.2f} GB. 80 take {many.cpu / few.cpu:.1f} "
            f"times as long, in {many.memory / few.memory:.2f} times the memory."
        )
