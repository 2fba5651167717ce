"""Locks on folders, the scratch of killed runs, and HDF5 on a disk that fills up."""

import errno
import os
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescal.core.errors import DiskFullError, InputError
from bayescal.formats import atomic, hdf5_writing

WRITER = """
import pathlib, sys
from bayescal.formats import atomic
folder = pathlib.Path(sys.argv[1])
with atomic.claimed(folder), atomic.staged(folder) as scratch:
    (scratch / "half").write_text("written")
    print(flush=True)
    sys.stdin.read()
"""


def test_a_living_run_keeps_its_folder_and_scratch_and_a_killed_one_loses_both(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        with pytest.raises(InputError, match="Another run is using"), atomic.claimed(tmp_path):
            pass
        with atomic.staged(tmp_path) as scratch:
            (scratch / "other").touch()
        assert len(list(tmp_path.rglob("half"))) == 1
        process.kill()
    with atomic.staged(tmp_path):
        assert not list(tmp_path.rglob("half"))
    (tmp_path / ".writing-of-an-older-version").mkdir()
    with atomic.claimed(tmp_path):
        pass
    assert [path.name for path in tmp_path.iterdir()] == ["other"]


@given(room=st.integers(0, 400_000), most_pages=st.sampled_from([2, 1024]))
def test_hdf5_is_written_whole_or_fails_cleanly(room, most_pages, tmp_path_factory, capfd):
    folder, values, write = tmp_path_factory.mktemp("disk"), np.arange(30_000.0), os.pwrite

    def limited(descriptor, data, offset):
        if offset >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data[: room - offset], offset)

    def store():
        with atomic.staged(folder) as scratch, hdf5_writing.hdf5_file(scratch / "a.h5") as file:
            file["plain"] = values
            file.create_dataset("chunked", data=values[:2000], chunks=(100,))
            np.testing.assert_array_equal(file["plain"], values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "pwrite", limited)
        patch.setattr(hdf5_writing, "_MOST_PAGES", most_pages)
        try:
            store()
        except DiskFullError:
            assert (room < 1.2 * values.nbytes, list(folder.iterdir())) == (True, [])
        else:
            with h5py.File(folder / "a.h5") as file:
                np.testing.assert_array_equal(file["plain"], values)
                np.testing.assert_array_equal(file["chunked"], values[:2000])
    assert capfd.readouterr().err == ""


def test_ctrl_c_within_a_write_waits_until_hdf5_is_out_of_the_way(tmp_path, monkeypatch):
    write, sent = os.pwrite, []

    def interrupted(*arguments):
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))
        return write(*arguments)

    monkeypatch.setattr(os, "pwrite", interrupted)
    with pytest.raises(KeyboardInterrupt), hdf5_writing.hdf5_file(tmp_path / "a.h5") as file:
        file["values"] = np.arange(30_000)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["values"][-1] == 29_999
