"""What makes a job a failure although it has written its result."""

from collections.abc import Iterable

from bayescal.core.data import Json
from bayescal.reduction.inspection import left_without_gains
from bayescal.results.solution import Solution

LOST_SHARE = "lost_share"
"""The key under which a result records the share of its gains that had data but are flagged."""

_UNCONVERGED = {"optimiser_unconverged", "parameters_unconverged"}
# Beyond this, a flagged gain is the rule and not the exception.
_MOSTLY = 0.5


def unconverged(solutions: Iterable[Solution]) -> list[str]:
    """Say so if any fit has not reached its peak."""
    failed = [bool(_UNCONVERGED.intersection(each.warning_codes)) for each in solutions]
    return [f"The fit has not converged in {sum(failed)} of {len(failed)} solutions."] * any(failed)


def mostly_flagged(record: Json) -> list[str]:
    """Say so for each polarisation that has lost most of the gains for which it had data."""
    empty = [text for text, failed in left_without_gains(record).items() if failed]
    return empty + [
        f"{share:.0%} of the {pol} gains that had unflagged data are flagged."
        for pol, share in record.get(LOST_SHARE, {}).items()
        if share > _MOSTLY and not any(text.startswith(f"No {pol} ") for text in empty)
    ]
