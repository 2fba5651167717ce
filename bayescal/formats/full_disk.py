"""Recognising a full disk, whichever library has met it."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayescal.core.errors import BayescalError, DiskFullError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MEGABYTE = 2**20


def as_full_disk(error: BaseException | None, folder: Path | None = None) -> DiskFullError | None:
    """Reword an error if a lack of space has caused it, directly or not."""
    while error is not None:
        if isinstance(error, DiskFullError):
            return error
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            place = folder or error.filename
            where = f" in {place}" if place else ""
            return DiskFullError(f"The disk is full{where} ({error.strerror}). Free some space.")
        error = error.__cause__ or error.__context__
    return None


def check_room(folder: Path, size: int) -> None:
    """Raise the system's own error unless this many bytes can be written, quotas included."""
    with tempfile.TemporaryFile(dir=folder) as file:
        for _ in range(-(-size // _MEGABYTE)):
            file.write(bytes(_MEGABYTE))


@contextmanager
def naming_a_full_disk(folder: Path, scratch: Path | None = None) -> Iterator[None]:
    """Turn what fails for lack of space in `folder` into a `DiskFullError`.

    numpy and astropy report a short write without its cause. So after any such error, a file a
    little larger than the largest in `scratch` is tried.
    """
    try:
        try:
            yield
        except OSError as error:
            if scratch and error.errno is None and not isinstance(error, BayescalError):
                sizes = [path.stat().st_size for path in scratch.rglob("*")]
                check_room(scratch, max(sizes, default=0) + _MEGABYTE)
            raise
    except Exception as error:
        if full := as_full_disk(error, folder):
            raise full from None
        raise
