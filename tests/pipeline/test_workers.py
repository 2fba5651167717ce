"""Workers that are killed, orphaned, absent, or have other code."""

import subprocess
import sys
import threading
from pathlib import Path

import pytest

from bayescal.core.errors import InputError
from bayescal.core.progress import silent
from bayescal.formats import locks
from bayescal.pipeline import dask_pool
from bayescal.pipeline.workers import run
from bayescal.pipeline.workspace import Workspace
from tests.stages import Chores, wait_until

PARENT = """
import functools, pathlib, sys
from bayescal.pipeline.local_pool import LocalPool
from tests.stages import Chores
stage = Chores(pathlib.Path(sys.argv[1]), range(1), endless=True)
LocalPool(1).submit(functools.partial(stage.work, [0], None)).result()
"""


def test_a_piece_that_kills_its_worker_disturbs_no_other(tmp_path):
    run(Chores(tmp_path, range(12), deadly=0), workers=2, scheduler=None, progress=silent)
    tries = [len((tmp_path / f"{item}.tries").read_text()) for item in range(12)]
    given_up, *processes = ((tmp_path / f"{item}.done").read_text() for item in range(12))
    assert (tries, "lost three times" in given_up) == ([3] + 11 * [1], True)
    # Two at first, and one in the place of each that is killed before the last try.
    assert len(set(processes)) <= 4


def test_a_worker_ends_with_its_killed_parent(tmp_path):
    def released():
        try:
            with locks.locked(tmp_path / "0"):
                return True
        except BlockingIOError:
            return False

    (tmp_path / "0").mkdir()
    command, root = [sys.executable, "-c", PARENT, tmp_path], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL) as parent:
        wait_until((tmp_path / "0.begun").exists)
        assert not released()
        parent.kill()
    wait_until(released)


def test_a_worker_of_an_earlier_run_cannot_add_to_a_later_one(tmp_path):
    earlier, later = (Workspace(tmp_path, name) for name in ("earlier", "later"))
    configuration = {"data_files": [], "file_stamps": {}}

    def write_across_the_change():
        with earlier.writing() as scratch:
            (scratch / "000000.h5").touch()
            later.begin(configuration, resume=True, unreadable=())

    earlier.begin(configuration, resume=False, unreadable=())
    with pytest.raises(InputError, match="another run has taken it over"):
        write_across_the_change()
    assert not later.finished("000000")


def test_a_cluster_says_that_it_has_no_worker_or_one_with_other_code(tmp_path, monkeypatch):
    from dask import config
    from distributed import LocalCluster

    stage, lines, edition = Chores(tmp_path, range(2)), [], dask_pool.edition()

    def on(cluster):
        address = cluster.scheduler_address
        run(stage, workers=None, scheduler=address, progress=lambda text, _: lines.append(text))

    def older_on_the_workers():
        ours = threading.current_thread() is threading.main_thread()
        return edition if ours else edition | {"bayescal": "0.0.1"}

    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        with (
            config.set({"bayescal.worker-timeout": "1s"}),
            pytest.raises(InputError, match="No Dask worker is connected"),
        ):
            on(cluster)
        cluster.scale(1)
        monkeypatch.setattr(dask_pool, "edition", older_on_the_workers)
        with pytest.raises(InputError, match=r"lacks bayescal .* and has 0\.0\.1"):
            on(cluster)
    assert any("Waiting up to" in text for text in lines)
    assert not list(tmp_path.iterdir())
