"""What the headers tell of a block: what it reads, how far it is averaged, and its memory."""

from collections.abc import Callable, Mapping

import numpy as np

from bayescal.calibration import averaging
from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.settings import Settings
from bayescal.core.data import Axes, Integer
from bayescal.formats.dataset import Dataset
from bayescal.instrument.arrays import placed
from bayescal.pipeline.selection import Selection, even_runs
from bayescal.reduction.runs import run_axes

# What reading takes beside the fit: the short baselines, and the sums of each polarisation.
_BYTES_OF_A_STREAM, _BYTES_OF_A_SUM = 2e8, 20


def pairs_read(dataset: Dataset, calibrator: Calibrator) -> tuple[Integer, float]:
    """Return the pairs that a calibrator may need, and the length that they are within."""
    # Members of a group may be longer than its mean.
    longest = (calibrator.max_baseline or np.inf) + 2 * calibrator.tolerance
    return dataset.pairs_within(longest, placed(calibrator.array, dataset.files.antennas)), longest


def longest_average(
    selection: Selection, calibrators: Mapping[str, Calibrator], axes: Axes
) -> float:
    """Return the time in s over which raw data may be averaged. Competing models see them whole."""
    (calibrator, *others), dataset = calibrators.values(), selection.dataset
    if others or not selection.relative or calibrator.solver.uses_redundancy:
        return 0.0
    antennas, pairs = (
        placed(calibrator.array, dataset.files.antennas),
        pairs_read(dataset, calibrator)[0],
    )
    return calibrator.solver.longest_average(calibrator, antennas, pairs, axes)


def runs_of(axes: Axes, longest: float, pairs: int) -> Integer | None:
    """Cut a block into even runs, unless it is small or no integrations could be joined."""
    if not longest or np.prod(axes.shape, dtype=float) * pairs <= averaging.KEPT_VISIBILITIES:
        return None
    seconds = axes.seconds
    lengths = list(map(len, even_runs(seconds, longest, len(seconds))))
    return np.repeat(np.arange(len(lengths)), lengths) if max(lengths) > 1 else None


def memory_of(
    selection: Selection,
    calibrators: Mapping[str, Calibrator],
    blocks: list[Axes],
    unit: Callable[[Calibrator], float],
) -> float:
    """Return the most that any model needs for any of some blocks, in a `unit` of its own."""
    pairs = len(pairs_read(selection.dataset, next(iter(calibrators.values())))[0])
    solved, streamed = [], 0.0
    for axes in blocks:
        if (
            runs := runs_of(axes, longest_average(selection, calibrators, axes), pairs)
        ) is not None:
            axes = run_axes(axes, averaging.kept_runs(runs))
            sums = len(selection.options.pols) * pairs * np.prod(axes.shape, dtype=float)
            streamed = max(streamed, _BYTES_OF_A_STREAM + _BYTES_OF_A_SUM * sums)
        solved.append(axes)
    return max(
        (settings_of(selection, each, solved).memory + streamed) / unit(each)
        for each in calibrators.values()
    )


def settings_of(selection: Selection, calibrator: Calibrator, blocks: list[Axes]) -> Settings:
    """Have the solver fill in its defaults."""
    files, solver = selection.dataset.files, calibrator.solver
    raw = selection.raw if solver.uses_redundancy else None
    pairs = raw.representatives if raw else files.pairs
    return solver.settings_for(calibrator, placed(calibrator.array, files.antennas), pairs, blocks)
