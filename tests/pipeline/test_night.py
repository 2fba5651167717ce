"""Many blocks: serial, on processes, on a Dask cluster, killed and resumed."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.cli.main import main
from bayescal.formats import autocorrelations, uvh5
from bayescal.formats.reading import offline
from bayescal.pipeline import small_jobs
from bayescal.pipeline.job import Job
from bayescal.pipeline.selection import even_runs
from bayescal.pipeline.workspace import check_unchanged
from tests import mocks
from tests.mocks import read_uvcal, read_uvdata, summary_of, write_uvdata

CONFIG = """
max_baseline = 15
sampler = { kind = "importance", effective_samples = 200 }
[data]
block_duration = "2 min"
bands = { low = ["160 MHz", "162 MHz"], high = ["163 MHz", "165 MHz"] }
"""


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Four files, whose amplitude steps from each to the next, and their serial result."""
    folder = tmp_path_factory.mktemp("night")
    amplitude = np.repeat([0.8, 0.9, 1.0, 1.1], 4)[:, None]
    mocks.simulate(
        integrations=16,
        channels=6,
        averaged=True,
        amplitude=amplitude,
        tip=0.1,
        tilt=-0.05,
        missing=[bc.RandomField(fraction=0.05)],
    ).write(folder)
    uvdata = read_uvdata(folder / "data.uvh5")
    for number, times in enumerate(np.split(np.unique(uvdata.time_array), 4)):
        with offline():
            write_uvdata(
                uvdata.select(times=times, inplace=False), folder / f"part{3 - number}.uvh5"
            )
    (folder / "night.toml").write_text(CONFIG)
    assert main(command(folder, folder / "serial", "--workers", "1")) == 0
    return folder


def command(night, out, *flags):
    parts = [
        "calibrate",
        *sorted(night.glob("part*")),
        "--model",
        night / "model.uvh5",
        "--config",
        night / "night.toml",
        "--no-report",
        "--out",
        out,
        *flags,
    ]
    return [str(part) for part in parts]


def assert_serial_gains(night, out):
    found, expected = (read_uvcal(folder / "gains.calh5") for folder in (out, night / "serial"))
    assert not found.flag_array.any()
    np.testing.assert_allclose(found.gain_array, expected.gain_array, rtol=1e-6)


def wait_for_a_block(out):
    deadline = time.monotonic() + 120
    while not list(out.glob("blocks/*.h5")):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_blocks_are_merged_and_their_edges_recorded(night):
    summary, uvcal = summary_of(night / "serial"), read_uvcal(night / "serial/gains.calh5")
    assert summary["bands"] == [
        {"name": "low", "first_hz": 160e6, "last_hz": 162e6},
        {"name": "high", "first_hz": 163e6, "last_hz": 165e6},
    ]
    assert [entry["label"] for entry in summary["solutions"]] == 4 * ["low"] + 4 * ["high"]
    assert "160-162, 163-165 MHz" in uvcal.history
    np.testing.assert_allclose(
        np.abs(uvcal.gain_array[0, ..., 0]) ** 2,
        np.tile(np.repeat([0.8, 0.9, 1.0, 1.1], 4), (6, 1)),
        rtol=0.08,
    )


def test_blocks_share_their_covariance_and_read_only_their_part(night, tmp_path, monkeypatch):
    built, sizes, covariance, read_slab = [], [], bc.IsotropicSky.covariance, uvh5.read_slab

    def watched(path, rows, channels, *rest):
        sizes.append((len(rows), len(channels)))
        return read_slab(path, rows, channels, *rest)

    monkeypatch.setattr(
        bc.IsotropicSky, "covariance", lambda *both: built.append(1) or covariance(*both)
    )
    monkeypatch.setattr(uvh5, "read_slab", watched)
    # These are read afterwards, for all channels.
    monkeypatch.setattr(autocorrelations, "in_data", lambda *_, **__: ())
    assert main(command(night, tmp_path, "--workers", 1)) == 0
    assert len(built) == 2 * 2
    # The model has 10 rows in each of 16 integrations, and a block needs at most 10 of those.
    assert (np.max(sizes, axis=0) <= [10 * 10, 3]).all()


@pytest.mark.parametrize(("worth", "workers"), [(np.inf, 1), (0, None)])
def test_the_first_block_tells_whether_workers_are_worth_starting(
    night, tmp_path, monkeypatch, worth, workers
):
    seen = []

    def finish(job, stage, progress):
        seen.append((job.workers, sum(map(stage.finished, stage.items))))
        raise KeyboardInterrupt

    monkeypatch.setattr(small_jobs, "_WORTH_WORKERS", worth)
    monkeypatch.setattr(Job, "finish", finish)
    main(command(night, tmp_path))
    assert seen == [(workers, 1)]


def test_a_dask_cluster_that_loses_a_worker(night, tmp_path):
    from distributed import Client

    with (
        mocks.dask_cluster(2) as cluster,
        Client(cluster) as client,
    ):
        victim, left = next(iter(client.run(os.getpid).values())), []

        def murder():
            wait_for_a_block(tmp_path)
            os.kill(victim, signal.SIGKILL)
            left.append(8 - len(list(tmp_path.glob("blocks/*.h5"))))

        thread = threading.Thread(target=murder)
        thread.start()
        assert main(command(night, tmp_path, "--scheduler", cluster.scheduler_address)) == 0
        thread.join()
    assert left[0] > 0
    assert_serial_gains(night, tmp_path)


def test_a_killed_run_resumes_on_two_workers_but_not_with_changes(night, tmp_path, run):
    with subprocess.Popen(
        [sys.executable, "-m", "bayescal", *command(night, tmp_path, "--workers", 1)],
        stdout=subprocess.DEVNULL,
    ) as process:
        wait_for_a_block(tmp_path)
        process.kill()
    assert not (tmp_path / "gains.calh5").exists()
    assert "--resume" in run(*command(night, tmp_path))[1]
    assert "seed has changed" in run(*command(night, tmp_path, "--resume", "--seed", 5))[1]
    assert (
        "calibrator.max_baseline has changed"
        in run(*command(night, tmp_path, "--resume", "--max-baseline", 30))[1]
    )
    stamp = (night / "model.uvh5").stat()
    os.utime(night / "model.uvh5")
    assert "model.uvh5 has changed" in run(*command(night, tmp_path, "--resume"))[1]
    os.utime(night / "model.uvh5", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))

    assert run(*command(night, tmp_path, "--resume", "--workers", 2))[0] == 0
    assert_serial_gains(night, tmp_path)
    assert "No block was left" in run(*command(night, tmp_path, "--resume", "--calfits"))[1]
    assert (tmp_path / "gains.calfits").exists()


def test_a_failed_block_sinks_no_other_and_alone_is_tried_again(night, tmp_path, run, monkeypatch):
    calls, calibrate = [], bc.Calibrator.calibrate

    def flaky(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            raise np.linalg.LinAlgError("singular")
        return calibrate(*arguments, **options)

    monkeypatch.setattr(bc.Calibrator, "calibrate", flaky)
    status, printed = run(*command(night, tmp_path, "--workers", 1))
    assert (status, "FAILED" in printed, summary_of(tmp_path)["gaps"][0]["reason"]) == (
        1,
        True,
        "LinAlgError: singular",
    )
    expected = np.zeros((6, 16), dtype=bool)
    expected[:3, 4:8] = True
    assert (read_uvcal(tmp_path / "gains.calh5").flag_array[..., 0] == expected).all()
    assert run("report", tmp_path)[0] == 0
    assert "1 of 8 blocks failed" in (tmp_path / "report.html").read_text("utf-8")

    assert (run(*command(night, tmp_path, "--workers", 1, "--resume"))[0], len(calls)) == (0, 9)
    assert_serial_gains(night, tmp_path)


@given(
    steps=st.lists(st.floats(0.1, 30), max_size=60), span=st.floats(1, 50), most=st.integers(1, 20)
)
def test_runs_cover_everything_once_within_their_limits(steps, span, most):
    values = np.cumsum([0, *steps])
    runs = even_runs(values, span, most)
    assert [index for run in runs for index in run] == list(range(len(values)))
    assert all(len(run) <= most and np.ptp(values[run]) <= 1.002 * span for run in runs)


def test_work_that_lacks_later_settings_is_taken_up(tmp_path):
    stored = {"calibrator": {"optimiser": "grid"}, "notes": ["worded otherwise"]}
    current = {
        "calibrator": {
            "optimiser": "grid",
            "weights": "noise",
            "likelihood": "automatic",
            "refit": True,
            "checks": list(bc.Calibrator(sky=bc.SyntheticSources()).checks),
            "solver": {"kind": "redundant"},
        },
        "notes": [],
    }
    check_unchanged(stored, current, tmp_path)
    current["calibrator"]["weights"] = "equal"
    with pytest.raises(bc.InputError, match=r"calibrator\.weights has changed"):
        check_unchanged(stored, current, tmp_path)
