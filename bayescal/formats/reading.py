"""The conditions under which every foreign file is read."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayescal.core.errors import BayescalError, InputError
from bayescal.formats.earth_orientation import bundled_table


@contextmanager
def offline() -> Iterator[None]:
    """Keep astropy off the network, and the libraries' routine warnings away from the user.

    Beyond the bundled IERS table, UT1 − UTC is held at its last value, which is off by under 2 s.
    """
    from astropy.utils import data, iers

    logger = logging.getLogger("astropy")
    level = logger.level
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        iers.earth_orientation_table.set(bundled_table()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            logger.setLevel(level)


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Work offline, and turn any failure of a library's reader into one clear error."""
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty; expected {what}.")
    try:
        with offline():
            yield
    except (BayescalError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        # Other errors also arise for valid files that a library does not support.
        broken = isinstance(error, OSError | KeyError | EOFError)
        guess = " It may be damaged or of another type." if broken else ""
        raise InputError(f"{path} cannot be read as {what} ({cause}).{guess}") from error


def container_of(path: Path) -> str:
    """Tell from its content whether a path is hdf5, fits, ecsv, xml, folder or other."""
    if path.is_dir():
        return "folder"
    with path.open("rb") as stream:
        start = stream.read(512)
    if start.startswith(b"\x89HDF"):
        import hdf5plugin  # noqa: F401  Correlators compress their files with its filters.

        return "hdf5"
    if start.startswith(b"SIMPLE  ="):
        return "fits"
    if b"# %ECSV" in start[:16]:
        return "ecsv"
    return "xml" if b"<?xml" in start or b"<VOTABLE" in start else "other"
