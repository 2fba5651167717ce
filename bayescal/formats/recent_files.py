"""What has been learned of the last few files, since each block of a job asks for it again."""

import threading
import time
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData

_Parsed = TypeVar("_Parsed", "UVCal", "UVData")
_Facts = TypeVar("_Facts")

MOST_BYTES = 16e6
"""What is larger is not kept. Its arrays then take longer to read than its header does to parse."""

# The data and the model of a block of 11 minutes are 70 of HERA's files, whose headers fit in this.
_MOST_FILES, _BYTES_IN_ALL = 100, 1.5e8
# In s. The coarsest file systems keep times to this, so a younger file could change unnoticed.
_SETTLED = 2.0

_kept: dict[Hashable, tuple[Any, int]] = {}
_lock = threading.Lock()


def _stamp(path: Path) -> tuple[Hashable, bool]:
    """Return what any change of a file would change, and whether that can be relied on yet."""
    status = path.stat()
    stamp = (path.resolve(), status.st_ino, status.st_size, status.st_ctime_ns)
    return stamp, time.time() - status.st_ctime > _SETTLED


def remembered_facts(path: Path, find: Callable[[Path], _Facts]) -> _Facts:
    """Return `find(path)`, which is small and never changed, or what it gave for the same file."""
    stamp, settled = _stamp(path)
    return _found(find, path, stamp) if settled else find(path)


@lru_cache(_MOST_FILES)
def _found(find: Callable[[Path], Any], path: Path, stamp: Hashable) -> Any:
    return find(path)


def remembered(path: Path, manner: Hashable, parse: Callable[[], _Parsed]) -> _Parsed:
    """Return `parse()`, or a copy of what it gave for the same unchanged file and `manner`."""
    if not path.is_file():
        return parse()
    stamp, settled = _stamp(path)
    key = (stamp, manner)
    with _lock:
        parsed, size = _kept.pop(key, (None, 0))
    if parsed is None:
        parsed = parse()
        size = sum(getattr(getattr(parsed, name).value, "nbytes", 0) for name in parsed)
        if size > MOST_BYTES or not settled:
            return parsed
    with _lock:
        _kept[key] = parsed, size
        while len(_kept) > _MOST_FILES or sum(each for _, each in _kept.values()) > _BYTES_IN_ALL:
            del _kept[next(iter(_kept))]
    return parsed.copy()
