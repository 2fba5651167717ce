"""Locks on folders, which the system releases if their holder is killed.

The libraries for this leave their lock file behind, where it would stay among the results.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FILE = ".bayescal-lock"


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Hold a folder's lock, and yield whether its file system has locks at all.

    Raises:
        BlockingIOError: If another process or thread holds it.
        FileNotFoundError: If the folder is gone.
    """
    path = folder / FILE
    while True:
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                supported = True
            except BlockingIOError:
                raise
            except OSError:
                supported = False
            # The last holder may have removed the file between its opening and its locking here.
            if supported and not _is_at(path, file.fileno()):
                continue
            try:
                yield supported
            finally:
                with suppress(OSError):
                    path.unlink()
            return


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
