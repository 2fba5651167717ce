"""What the terminal and the report both say of a result's solutions."""

import re
from collections.abc import Sequence

from bayescal.results.solution import Solution

LEGEND = (
    "A is the amplitude that all gains share, in data units per Jy. The flux scale error comes "
    "from the model and the beam, on top of A's own. ln Z is the log of the evidence."
)

_NUMBERS = re.compile(r"\d[\d., ]*")


def flux_scale_text(solution: Solution) -> str:
    """Give the error of the flux scale. Zero means only that no check has shown one."""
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
