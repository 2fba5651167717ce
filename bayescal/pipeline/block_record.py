"""The record of antennas and flags, for data that had no redundant reduction to keep one."""

import numpy as np

from bayescal.core.data import Json, usable
from bayescal.pipeline.block_stage import BlockStage
from bayescal.reduction.flagging.record import BlockFlags
from bayescal.reduction.inspection import Inspection
from bayescal.reduction.reasons import Reason
from bayescal.results.solution import Solution


def inspection_of(blocks: BlockStage) -> Json:
    """Join what the flaggers found in each block with what its solver made of the rest."""
    plan, solved = blocks.plan, set(blocks.solved)
    inspection, dataset = Inspection(plan.antennas), plan.dataset
    lost = {str(path): reason for path, reason in dataset.files.unreadable.items()}
    for task in blocks.items:
        axes, flags = plan.axes(task), blocks.flags(task)
        solution = blocks.solution(task) if task in solved else None
        if solution is not None and solution.antenna_chi2 is None:
            return {}
        if flags is None and solution is not None:
            by_user = dataset.flags.antennas(axes, task.pol[0], plan.antennas.numbers)
            flags = BlockFlags.by_user(by_user, solution.sky.weights.sum(axis=2) > 0)
        if flags is not None:
            lost |= flags.lost_files
            _count(inspection, flags.renumbered(inspection.table), solution, task.pol, axes.freqs)
    return inspection.record() | ({"lost_files": lost} if lost else {})


def _count(
    inspection: Inspection,
    flags: BlockFlags,
    solution: Solution | None,
    pol: str,
    freqs: np.ndarray,
) -> None:
    """Whatever has no gain, and no other reason for that, was left out by the solver."""
    gains = np.zeros((*flags.samples.shape, len(flags.antennas)), dtype=bool)
    chi2, cause = np.full(len(flags.antennas), np.nan), Reason.NO_DATA
    if solution is not None and solution.antenna_chi2 is not None:
        gains, counts = usable(solution.antenna_gains()), np.isfinite(solution.antenna_chi2)
        counts = counts.sum(axis=(0, 1))
        chi2 = np.nansum(solution.antenna_chi2, axis=(0, 1)) / np.where(counts, counts, np.nan)
        cause = Reason.NO_DATA if solution.gain_errors is None else Reason.POOR_FIT
    poor = inspection.table.number("unsolved block") if solution is None else Reason.POOR_FIT
    samples = np.where(flags.samples, flags.samples, poor * ~gains.any(axis=2))
    # A block without any gain says nothing of its antennas.
    lost = ~gains.any(axis=(0, 1)) & gains.any()
    antennas = np.where(flags.antennas, flags.antennas, cause * lost)
    if solution is not None:
        for reason, numbers in solution.flagged_antennas.items():
            antennas[solution.antennas.index(numbers)] = inspection.table.number(reason)
    inspection.add(pol, freqs, samples, antennas, chi2)
    inspection.add_partial(pol, flags.partial * (antennas == Reason.NONE)[:, None])
