"""Work that several calibrations can share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

# Keys are searched one by one, and a value without `nbytes` escapes the byte budget. This limit
# bounds both the search and the number of such values.
_MOST_ENTRIES = 32


class Cache:
    """Results by key. Beyond the byte budget, the least recently used are forgotten.

    Keys are tuples compared by equality, because components need not be hashable.
    """

    def __init__(self, budget: float = 1.5e9) -> None:
        self._budget = budget
        self._entries: list[tuple[tuple[object, ...], Any]] = []

    def get(self, key: tuple[object, ...], compute: Callable[[], Value]) -> Value:
        """Return the stored value of `key`, computing it if there is none."""
        for position, (other, value) in enumerate(self._entries):
            if _equal(key, other):
                self._entries.append(self._entries.pop(position))
                return value
        value = compute()
        self._entries.append((key, value))
        while (
            sum(getattr(kept, "nbytes", 0) for _, kept in self._entries) > self._budget
            or len(self._entries) > _MOST_ENTRIES
        ):
            self._entries.pop(0)
        return value


def _equal(first: object, second: object) -> bool:
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    try:
        return bool(first == second)
    except ValueError:
        # A component with an array in a field has no truth value for equality.
        return False
