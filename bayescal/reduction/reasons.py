"""Why an antenna or a sample is flagged. The numbers are stored, so they must not change."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from bayescal.core.data import Integer
from bayescal.core.errors import InputError


class Reason(IntEnum):
    """A cause of a flag. docs/raw-data.md gives the limits."""

    NONE = 0
    USER = 1
    DEAD = 2
    UNCORRELATED = 3
    CROSS_POLARISED = 4
    NON_REDUNDANT = 5
    UNTIED = 6
    NO_DATA = 7
    INTERFERENCE = 8
    POOR_FIT = 9
    NO_SIGNAL = 10

    @property
    def text(self) -> str:
        """The name in reports."""
        return self.name.lower().replace("_", "-" if self in _HYPHENATED else " ")


_HYPHENATED = (Reason.CROSS_POLARISED, Reason.NON_REDUNDANT)

MOST_REASONS = 32
"""The built-in reasons, and room for a few of each flagger that a user may add."""


class ReasonTable:
    """Numbers the reasons by their names. The first are the built-in ones."""

    def __init__(self) -> None:
        self.names = [reason.text for reason in Reason]

    def number(self, name: str) -> int:
        """Return that of a reason, which is added if it is new."""
        if name not in self.names:
            if len(self.names) == MOST_REASONS:
                raise InputError(
                    f"The flaggers give over {MOST_REASONS} different reasons, such as '{name}'. A "
                    "reason is a short name for a cause, without figures."
                )
            self.names.append(name)
        return self.names.index(name)

    def numbers(self, names: Iterable[str]) -> Integer:
        """Return the lookup that turns another table's numbers into this one's."""
        return np.array([self.number(name) for name in names], dtype=np.uint8)
