"""Pairing the jumps that begin and end a transient, and marking what lies between them."""

import attrs
import numpy as np
from scipy import ndimage

from bayescal.core.data import Boolean
from bayescal.reduction.events.changes import Changes, Series
from bayescal.reduction.events.hits import Departure, hits, jumps_in

# In σ. A jump is known to be there, so few places are tried for its end and for its extent.
_LIKELY = 4.5
# RFI changes while it lasts. Jumps within this many integrations count as one transient's.
_SHORT = 4
# A change that lasts for more than this share of the block is no clear minority.
_UNDECIDED = 0.4


@attrs.frozen(kw_only=True, eq=False)
class Transient:
    """A while in which some data differ from the rest of the block.

    Attributes:
        rows: Its integrations.
        where: Shape (frequency, antenna): what it hits.
        falls: Whether the data shrink, and have not merely something added.
    """

    rows: range
    where: Boolean
    falls: bool


def transients(series: Series, changes: Changes) -> list[Transient]:
    """Find them all, the strongest first."""
    count, found = len(series.values), []
    edges = [
        (row, hit & (labels == label)[:, None])
        for row in sorted(range(1, count), key=changes.excess, reverse=True)
        for hit in [jumps_in(series, changes, row)]
        for labels, runs in [ndimage.label(hit.any(axis=1))]
        for label in range(1, runs + 1)
    ]
    while edges:
        row, where = edges[0]
        alike = {at for at, hit in edges if (hit.any(axis=1) & where.any(axis=1)).any()}
        if (end := _undoing(series, changes, row, where)) is not None:
            rows = range(min(row, end), max(row, end))
            where = where | hits(series, _both_edges(changes, rows), _LIKELY)
        elif near := [at for at in alike if 0 < abs(at - row) <= _SHORT]:
            rows = range(min(row, *near), max(row, *near))
        elif min(row, count - row) > _UNDECIDED * count:
            rows = range(count)
        else:
            rows = min(range(row), range(row, count), key=len)
        channels, left = where.any(axis=1), edges[:0]
        for at, hit in edges:
            if rows.start <= at <= rows.stop and hit[channels].any():
                where = where | hit
            else:
                left.append((at, hit))
        edges, sign = left, -1 if row == rows.stop else 1
        found.append(
            Transient(rows=rows, where=where, falls=_falls(series, changes, row, where, sign))
        )
    return found


def _undoing(series: Series, changes: Changes, row: int, where: Boolean) -> int | None:
    """Return the nearest integration whose jump takes back over half of the one at `row`."""
    touched = where[:, series.ends].any(axis=2) & (changes.weights[row] > 0)
    jumps, weights = changes.jumps[:, touched], changes.weights[:, touched]
    pulls = -(weights * jumps * jumps[row].conj()).real.sum(axis=1)
    powers = weights @ np.abs(jumps[row]) ** 2
    noise = weights @ (1 / weights[row])
    # Neighbouring jumps share a sample, whose noise enters them with opposite signs.
    pulls -= np.minimum(noise, powers) * (np.abs(np.arange(len(pulls)) - row) == 1) / 2
    rows = np.flatnonzero(pulls > np.maximum((powers - noise) / 2, _LIKELY * np.sqrt(powers / 2)))
    return int(rows[np.abs(rows - row).argmin()]) if rows.size else None


def _both_edges(changes: Changes, rows: range) -> Departure:
    on, off = rows.start, rows.stop
    # If the edges share a sample, their mean has three quarters of one's variance, not a half.
    weights = np.minimum(changes.weights[on], changes.weights[off]) * (
        2 if len(rows) > 1 else 4 / 3
    )
    gaps, rises = ((each[on] - each[off]) / 2 for each in (changes.jumps, changes.rises))
    return Departure(changes.before[on], gaps, rises, weights)


def _falls(series: Series, changes: Changes, row: int, where: Boolean, sign: int) -> bool:
    """Tell whether a transient has less power than the rest. `sign` is −1 if `row` is its end."""
    weights = changes.weights[row] * where[:, series.ends].any(axis=2)
    power = (weights * np.abs(changes.before[row]) ** 2).sum()
    return bool(sign * (weights * changes.rises[row]).sum() < -_LIKELY * np.sqrt(power / 2))
