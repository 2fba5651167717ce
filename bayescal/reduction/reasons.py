"""Why an antenna or a sample is flagged. The numbers are stored, so they must not change."""

from enum import IntEnum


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
