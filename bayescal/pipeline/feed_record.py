"""Solving for the phase between the feeds of two blocks, and keeping that with the work."""

from collections.abc import Callable

import numpy as np

from bayescal.calibration.cross_phase import CrossPhase
from bayescal.pipeline.plan import Task
from bayescal.pipeline.workspace import Workspace, outcome_of


def record_name(second: Task) -> str:
    """Return that of the record, given the block of the second feed."""
    return f"{second.name}-feeds"


def keep_solved(workspace: Workspace, second: Task, solve: Callable[[], CrossPhase]) -> None:
    """Record what `solve` finds, or why it fails."""
    try:
        found = solve()
    except Exception as error:
        keep_failure(workspace, second, outcome_of(error)["reason"])
        return
    record = {"failed": False, "note": found.note}
    if found.phase is not None and found.std is not None:
        record |= {"phase": found.phase.tolist(), "std": found.std.tolist()}
    workspace.note(record_name(second), record)


def keep_failure(workspace: Workspace, second: Task, reason: str) -> None:
    """Record that the fit has failed."""
    note = CrossPhase.unsolved(f"its fit failed ({reason})").note
    workspace.note(record_name(second), {"failed": True, "note": note})


def kept_phase(workspace: Workspace, second: Task) -> CrossPhase:
    """Read the record. There is none if the data have no cross-hands."""
    if (record := workspace.noted(record_name(second))) is None:
        return CrossPhase.without_data()
    arrays = {key: np.array(record[key]) for key in ("phase", "std") if key in record}
    return CrossPhase(note=record["note"], **arrays)
