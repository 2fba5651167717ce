"""Telling the steps that can be followed from the transients that must be flagged.

Both show as a jump between two integrations. A jump that a step in some gains explains, and that
lasts, is divided out. After any other, the data differ from most of the block until a further jump
undoes it.
"""

from itertools import pairwise

import attrs
import numpy as np
from scipy import ndimage

from bayescal.core.data import Antennas, Axes, Boolean, Complex, Integer, Real, divide_or_zero
from bayescal.reduction.events import wording
from bayescal.reduction.events.changes import Changes, Series
from bayescal.reduction.events.hits import hits
from bayescal.reduction.events.steps import Step
from bayescal.reduction.time_differences import Weighted, stopped

FEWEST_TIMES = 4
"""With fewer integrations, a jump cannot be told from the sky's own change."""

# In σ: for a jump anywhere in a night, which has about 1e8 places for one, and for the few
# stretches between jumps.
_JUMP, _STRETCH = 7.0, 5.0
# A step is followed if the gains hold for this many integrations on both sides. Anything shorter
# may be a loss of packets, which the gains did not suffer.
_LASTING = 3
# A step explains a jump if it leaves under this share of its χ².
_LEFT = 0.05
# A change that lasts for more than this share of the block is no clear minority.
_UNDECIDED = 0.4


@attrs.frozen(kw_only=True, eq=False)
class Events:
    """What has happened in one polarisation of a block.

    Attributes:
        steps: Shape (time, frequency, antenna): how the gains have stepped. None if they have not.
        flags: The same shape: marks what transients have hit.
        warnings: One for each event.
    """

    steps: Complex | None
    flags: Boolean
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, data: Weighted, ends: Integer, antennas: Antennas, axes: Axes) -> "Events":
        """Search some cross-correlations. `ends`, shape (baseline, 2), are their antennas' rows."""
        shape = (*axes.shape, len(antennas.numbers))
        times = np.flatnonzero(data.weights.any(axis=(1, 2)))
        if len(times) < FEWEST_TIMES:
            return cls(steps=None, flags=np.zeros(shape, dtype=bool), warnings=())
        series = Series(
            axes=axes.select(times=times),
            values=stopped(data, axes, antennas.site.latitude)[times],
            counts=data.weights[times],
            ends=ends,
            antennas=shape[2],
        )
        changes = Changes.of(series)
        steps = _lasting(_steps(series, changes), len(times))
        if steps:
            changes = Changes.of(series := _without(series, steps))
        factors, flags = np.ones(shape, complex) if steps else None, np.zeros(shape, dtype=bool)
        flags[times], falls = _transients(series, changes)
        warnings = [wording.of_step(each, series.axes, antennas) for each in steps]
        for step in steps if factors is not None else ():
            factors[times[step.row] :] *= step.factors
        warnings += wording.of_transients(flags[times], falls, series.axes, antennas)
        return cls(steps=factors, flags=flags, warnings=tuple(warnings))


def _jumps_in(series: Series, changes: Changes, row: int) -> Boolean:
    return hits(series, changes.predicted[row], changes.jumps[row], changes.weights[row], _JUMP)


def _without(series: Series, steps: list[Step]) -> Series:
    values = series.values.copy()
    for step in steps:
        values[step.row :] /= series.products(step.factors)
    return attrs.evolve(series, values=values)


def _steps(series: Series, changes: Changes) -> list[Step]:
    """Try each jump as a step, the strongest first, since one distorts its neighbours."""
    found, untried = [], list(range(1, len(series.values)))
    while untried := [row for row in untried if _jumps_in(series, changes, row).any()]:
        untried.remove(row := max(untried, key=changes.excess))
        step = Step.fit(series, changes, row)
        if (step.factors == 1).all():
            continue
        trial = Changes.of(rest := _without(series, [step]))
        if trial.excess(row) < _LEFT * changes.excess(row) or not _jumps_in(rest, trial, row).any():
            series, changes = rest, trial
            found.append(step)
    return sorted(found, key=lambda step: step.row)


def _lasting(steps: list[Step], times: int) -> list[Step]:
    return [
        step
        for step in steps
        if _LASTING <= step.row <= times - _LASTING
        and not any(step.undoes(other) for other in steps if other is not step)
    ]


def _transients(series: Series, changes: Changes) -> tuple[Boolean, Boolean]:
    """Return what is hit, (time, frequency, antenna), and the times at which power is lost."""
    count, channels, _ = series.values.shape
    flags, falls = np.zeros((count, channels, series.antennas), dtype=bool), np.zeros(count, bool)
    edges = {row: hit for row in range(1, count) if (hit := _jumps_in(series, changes, row)).any()}
    if not edges:
        return flags, falls
    # Both edges of a transient count wherever either shows.
    touched = np.any(list(edges.values()), axis=0)[:, series.ends].any(axis=2)
    rows, bounds = list(edges), [0, *edges, count]
    offsets, variances = (
        np.cumsum(np.insert(each * touched, 0, 0, axis=0), axis=0)
        for each in (changes.jumps[rows], divide_or_zero(1.0, changes.weights[rows]))
    )
    sound = _sound_stretch(offsets, variances, np.diff(bounds)), np.arange(channels)
    for (start, stop), offset, variance in zip(pairwise(bounds), offsets, variances, strict=True):
        seen, gaps = series.counts[start:stop] > 0, offset - offsets[sound]
        mean = divide_or_zero((series.values[start:stop] * seen).sum(axis=0), seen.sum(axis=0))
        weights = divide_or_zero(1.0 * seen.any(axis=0), np.abs(variance - variances[sound]))
        flags[start:stop] = hit = hits(series, expected := mean - gaps, gaps, weights, _STRETCH)
        weights *= hit[:, series.ends].any(axis=2)
        pull, power, size = (
            (weights * one * other.conj()).real.sum()
            for one, other in ((gaps, expected), (gaps, gaps), (expected, expected))
        )
        falls[start:stop] = pull < -np.sqrt(power * size) / 2
    # If the data never return, and neither side is much the longer, either may be the bad one.
    return flags | ((flags[0] | flags[-1]) & (flags.mean(axis=0) > _UNDECIDED)), falls


def _sound_stretch(offsets: Complex, variances: Real, lengths: Integer) -> Integer:
    """Choose for each channel the stretch between jumps that is most like the rest of the block.

    The first two arguments add up the jumps, and have shape (stretch, frequency, baseline).
    """
    votes = lengths.astype(float)
    # If the block ends as it began, that is its sound state, however long the transient was.
    votes[[0, -1]] += lengths.sum() / 2
    units, costs = divide_or_zero(1.0, variances[-1]), []
    for offset, variance in zip(offsets, variances, strict=True):
        excess = ((np.abs(offsets - offset) ** 2 - np.abs(variances - variance)) * units).sum(
            axis=2
        )
        costs.append(votes @ np.sqrt(ndimage.uniform_filter1d(excess, 3, axis=1).clip(0)))
    return np.argmin(costs, axis=0)
