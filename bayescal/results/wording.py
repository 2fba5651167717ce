"""What the terminal and the report both say of a result's solutions."""

import re
from collections.abc import Sequence

import numpy as np

from bayescal.core.errors import InputError
from bayescal.results.solution import Solution

_LEGEND = (
    "A is the amplitude that all gains share, in data units per Jy. The flux scale error comes "
    "from the model and the beam, on top of A's own. ln Z is the log of the evidence."
)
_BY_ANTENNA = (
    "A is the geometric mean of the antennas' |gain|², in data units per Jy. The gain error is the "
    "median stated error of one antenna's gain in one channel. ln Z is the log of the evidence."
)

_NUMBERS = re.compile(r"\d[\d., ]*")


def check_has_slopes(solution: Solution) -> None:
    """Refuse to judge the slopes of a solution that has none."""
    if solution.gain_errors is not None:
        raise InputError(
            "This solution fits each antenna, so it has no tip and tilt of its own. Compare its "
            "gains with the true ones by metrics.gain_error."
        )


def legend(*, by_antenna: bool) -> tuple[str, str]:
    """Return the heading for `error_text` in a table of solutions, and what explains the table."""
    return ("gain error", _BY_ANTENNA) if by_antenna else ("flux scale error", _LEGEND)


def error_text(solution: Solution) -> str:
    """Give a typical gain's error, or else the flux scale's, where zero means that none showed."""
    if solution.gain_errors is not None:
        return f"{np.nanmedian(solution.gain_errors):.2%}"
    error = solution.flux_scale_error
    return f"{error:.2%}" if error > 0 else "none found" if error == 0 else "not stored"


def merged_notes(blocks: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """Give each kind of note once, from the blocks' names and notes.

    Notes that differ only in their numbers are of one kind. Unless all blocks have the same
    note, the block that it comes from is named.
    """
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, notes in blocks:
        for note in notes:
            kinds.setdefault(_NUMBERS.sub("", note), []).append((name, note))
    lines: list[str] = []
    for found in kinds.values():
        (name, note), texts = found[0], dict.fromkeys(text for _, text in found)
        if len(blocks) == 1 or (len(found) == len(blocks) and len(texts) == 1):
            lines += texts
        else:
            others = f"; the like in {len(found) - 1} more" * (len(found) > 1)
            lines.append(f"{note} ({name}{others})")
    return lines
