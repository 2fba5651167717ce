"""Writing HDF5 files on a disk that may fill up.

HDF5 cannot close a file after a failed write. It complains once for each open object, and then
crashes the process. So it writes through a stream that lets it finish, and that fails afterwards.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Literal

import h5py

from bayescal.formats import interrupts

_PAGE = 2**16
# 64 MB. HDF5 is stopped once this much is held, which is more than its caches flush on closing.
_MOST_PAGES = 1024


class _Stream:
    """A file whose writes go to memory once one has failed. It can also stand for its path."""

    def __init__(self, path: Path) -> None:
        self._path, self._position = path, 0
        self._size = path.stat().st_size if path.exists() else 0
        self._pages: dict[int, bytearray] = {}
        self._error: OSError | None = None
        self._stopped = False

    def __fspath__(self) -> str:
        return str(self._path)

    @cached_property
    def _descriptor(self) -> int:
        """Opened late, because pyuvdata refuses a file that exists."""
        return os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def _stored(self, start: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, start).ljust(size, b"\0")

    def _held(self, size: int) -> Iterator[memoryview]:
        """Yield the next bytes, as parts of the pages in memory."""
        end = self._position + size
        while self._position < end:
            number, start = divmod(self._position, _PAGE)
            if number not in self._pages:
                self._pages[number] = bytearray(self._stored(number * _PAGE, _PAGE))
            part = memoryview(self._pages[number])[start : start + end - self._position]
            self._position += len(part)
            yield part

    def read(self, size: int) -> bytes:
        if self._error:
            return b"".join(self._held(size))
        self._position += size
        return self._stored(self._position - size, size)

    def write(self, data: memoryview) -> None:
        rest = memoryview(data).cast("B")
        self._size = max(self._size, self._position + len(rest))
        try:
            while rest and not self._error:
                count = os.pwrite(self._descriptor, rest, self._position)
                self._position, rest = self._position + count, rest[count:]
        except OSError as error:
            self._error = error.with_traceback(None)
        for part in self._held(len(rest)):
            part[:], rest = rest[: len(part)], rest[len(part) :]
            if self._error and len(self._pages) > _MOST_PAGES and not self._stopped:
                self._stopped = True
                raise self._error

    def truncate(self, size: int) -> None:
        self._size = size
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)

    def flush(self) -> None:
        """Nothing is buffered here."""

    def close(self) -> None:
        """Raise the error of the first write that failed, if one did."""
        if "_descriptor" in vars(self):
            os.close(self._descriptor)
        self._pages.clear()
        if self._error:
            raise self._error


@contextmanager
def hdf5_stream(path: Path) -> Iterator[os.PathLike[str]]:
    """Yield what to give pyuvdata's writers of HDF5 in place of a file's name."""
    stream = _Stream(path)
    try:
        # Ctrl-C would be a failed write within the stream, and be lost within h5py's cleaning up.
        with interrupts.held_back("h5py", "weakref", __name__):
            yield stream
    finally:
        stream.close()


@contextmanager
def hdf5_file(path: Path, mode: Literal["w", "r+"] = "w") -> Iterator[h5py.File]:
    """Open a new file, or with "r+" one that exists. HDF5 takes no lock on it."""
    if mode == "w":
        path.unlink(missing_ok=True)
    with hdf5_stream(path) as stream, h5py.File(stream, mode) as file:
        yield file
