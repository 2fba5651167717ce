"""Telling the steps that can be followed from the transients that must be flagged.

Both show as a jump between two integrations. A jump that a step in some gains explains, and that
lasts, is divided out. Any other is the beginning or the end of a transient.
"""

import attrs
import numpy as np
from numpy.typing import NDArray

from bayescal.core.data import Antennas, Axes, Boolean, Complex, Integer, Number
from bayescal.reduction.events import wording
from bayescal.reduction.events.changes import Changes, Series
from bayescal.reduction.events.hits import jumps_in
from bayescal.reduction.events.steps import Step
from bayescal.reduction.events.transients import transients
from bayescal.reduction.time_differences import Weighted, integration_starts, stopped

FEWEST_TIMES = 4
"""With fewer integrations, a jump cannot be told from the sky's own change."""

# A step in power is followed only if it holds for this many integrations on both sides, and is not
# undone. Otherwise it may be a loss of packets, which the gains did not suffer.
_LASTING = 3
# A step explains a jump if it leaves under this share of its χ².
_LEFT = 0.05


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
        """Search some cross-correlations. `ends`, shape (baseline, 2), are their antennas' rows.

        Flagged values must be zero.
        """
        shape = (*axes.shape, len(antennas.numbers))
        starts = integration_starts(data.weights, axes)
        starts = starts[np.add.reduceat(data.weights.any(axis=(1, 2)), starts) > 0]
        if len(starts) < FEWEST_TIMES:
            return cls(steps=None, flags=np.zeros(shape, dtype=bool), warnings=())
        series = Series(
            axes=axes.select(times=starts),
            values=_joined(stopped(data, axes, antennas.site.latitude), starts),
            counts=_joined(data.weights, starts),
            ends=ends,
            antennas=shape[2],
        )
        changes, factors = Changes.of(series), None
        if steps := _steps(series, changes):
            changes, factors = (
                Changes.of(series := _without(series, steps)),
                np.ones(shape, complex),
            )
            for step in steps:
                factors[starts[step.row] :] *= step.factors
        found, flags = transients(series, changes), np.zeros((len(starts), *shape[1:]), dtype=bool)
        for each in found:
            flags[each.rows] |= each.where
        warnings = [wording.of_step(each, series.axes, antennas) for each in steps]
        warnings += wording.of_transients(found, series.axes, antennas)
        rows = (np.searchsorted(starts, np.arange(shape[0]), "right") - 1).clip(0)
        return cls(steps=factors, flags=flags[rows], warnings=tuple(warnings))


def _joined(values: NDArray[Number], starts: Integer) -> NDArray[Number]:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)


def _without(series: Series, steps: list[Step]) -> Series:
    values = series.values.copy()
    for step in steps:
        values[step.row :] /= series.products(step.factors)
    return attrs.evolve(series, values=values)


def _steps(series: Series, changes: Changes) -> list[Step]:
    """Try each jump as a step, the strongest first, since one distorts its neighbours."""
    found, count = [], len(series.values)
    jumping = [row for row in range(1, count) if jumps_in(series, changes, row).any()]
    for row in sorted(jumping, key=changes.excess, reverse=True):
        if not jumps_in(series, changes, row).any():
            continue
        step = Step.fit(series, changes, row)
        brief = not _LASTING <= row <= count - _LASTING or any(
            step.undone(series, changes, at) for at in range(count)
        )
        if (step.factors == 1).all() or (brief and step.changes_power):
            continue
        trial = Changes.of(rest := _without(series, [step]))
        if trial.excess(row) < _LEFT * changes.excess(row) or not jumps_in(rest, trial, row).any():
            series, changes = rest, trial
            found.append(step)
    return sorted(found, key=lambda step: step.row)
