"""Working on many feeds at once: enough that Python costs little, and few enough for the caches."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import attrs
import numpy as np

from bayescal.core.data import Axes, Index, Integer

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Does what `map` does, perhaps on several cores."""

# An array of a batch has about this many numbers, which is half a megabyte.
_NUMBERS = 2**16

_Record = TypeVar("_Record")


def batches(count: int, size: int) -> list[slice]:
    """Cut some feeds, each with `size` numbers, into runs. The number of cores has no say."""
    step = max(_NUMBERS // size, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def in_batches(feeds: Integer, axes: Axes) -> list[Integer]:
    """Cut some feeds into those whose samples are read and worked on at once."""
    return [feeds[run] for run in batches(len(feeds), len(axes.times) * len(axes.freqs))]


def joined(records: Iterable[_Record]) -> _Record:
    """Put the feeds of some records together. Each is an array, or has records as attributes."""
    return _combined(list(records), np.concatenate)


def selected(record: _Record, feeds: Index) -> _Record:
    """Keep some feeds of such a record."""
    return _combined([record], lambda arrays: arrays[0][feeds])


def _combined(records: list[Any], combine: Callable[[list[np.ndarray]], np.ndarray]) -> Any:
    if not attrs.has(kind := type(records[0])):
        return combine(records)
    by_name = {name: [getattr(each, name) for each in records] for name in attrs.fields_dict(kind)}
    return kind(**{name: _combined(each, combine) for name, each in by_name.items()})
