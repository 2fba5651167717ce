"""How short baselines change from one integration to the next, beyond what the sky does."""

from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from bayescal.core.compiled import kernel
from bayescal.core.data import Axes, Boolean, Complex, Integer, Real
from bayescal.core.sums import membership
from bayescal.reduction.relative.antenna_fit import median

# Short baselines have the slowest fringes. Each antenna gives its nearest few, and the whole array
# its shortest few hundred, which bounds the cost.
_NEAREST, _SHORTEST = 8, 500
# The sky's change is the median of this many other changes on either side. Two of them may be the
# edges of a transient.
_NEIGHBOURS = 2
# No visibility is steadier than this share of itself, even in a simulation without noise.
_UNSTEADY = 1e-3
# The sky's change is known to about this share of itself, if integrations do not smear its fringes.
_BENDING = 0.5


def watched(ends: Integer, lengths: Real) -> Integer:
    """Index the baselines to watch. `ends`, shape (baseline, 2), are the rows of their antennas."""
    order = np.argsort(lengths, kind="stable")
    chosen, antennas = np.arange(len(order)) < _SHORTEST, ends[order].ravel()
    by_antenna = np.argsort(antennas, kind="stable")
    ranks = np.arange(len(antennas)) - np.searchsorted(antennas[by_antenna], antennas[by_antenna])
    chosen[by_antenna[ranks < _NEAREST] // 2] = True
    return order[chosen]


@attrs.frozen(kw_only=True, eq=False)
class Series:
    """Cross-correlations whose fringes are stopped, of shape (time, frequency, baseline).

    Attributes:
        axes: Their times and channels.
        values: In any unit.
        counts: Proportional to 1/σ² along each baseline; zero means flagged.
        ends: Shape (baseline, 2): the rows of their antennas.
        antennas: How many rows there are.
    """

    axes: Axes
    values: Complex
    counts: Real
    ends: Integer
    antennas: int

    def products(self, gains: Complex) -> Complex:
        """Return g_p g_q* for gains with the antennas on their last axis."""
        return gains[..., self.ends[:, 0]] * gains[..., self.ends[:, 1]].conj()

    @cached_property
    def _members(self) -> list[sparse.csr_array]:
        return [membership(end, self.antennas) for end in self.ends.T]

    def by_antenna(self, values: np.ndarray) -> np.ndarray:
        """Sum (frequency, baseline) to (antenna, frequency), conjugated at the second antenna."""
        (first, second), flat = self._members, np.ascontiguousarray(values.T)
        return first @ flat + (second @ flat).conj()


@attrs.frozen(kw_only=True, eq=False)
class Changes:
    """Each sample less what the one before predicts. The shape is (time, frequency, baseline).

    Attributes:
        before: The latest earlier sample, moved on by half of the sky's drift since.
        jumps: The sample, moved back by the other half, less that.
        rises: Half of the change in |V|², which a turning fringe does not alter.
        weights: 1/⟨|jump|²⟩, as the data show it; zero if either sample is absent.
        marks: Where the integrations that have been judged so far clearly jump.
    """

    before: Complex
    jumps: Complex
    rises: Real
    weights: Real
    marks: dict[int, Boolean] = attrs.field(factory=dict)

    @classmethod
    def of(cls, series: Series) -> "Changes":
        """Measure them."""
        values, counts = (
            np.ascontiguousarray(each.transpose(2, 0, 1), dtype)
            for each, dtype in ((series.values, complex), (series.counts, float))
        )
        before, jumps = np.empty_like(values), np.empty_like(values)
        rises, shares, squares, rates, floors, doubts = (np.empty_like(counts) for _ in range(6))
        found = (rises, shares, squares, rates, floors, doubts)
        _measure(values, counts, series.axes.seconds, before, jumps, found)
        by_baseline = median(squares, axis=(1, 2))[:, None, None]
        squares /= np.where(by_baseline > 0, by_baseline, np.nan)
        shares *= by_baseline / np.log(2)
        shares *= median(squares, axis=(0, 1))
        doubts *= np.nan_to_num(median(rates, axis=(1, 2)))[:, None, None]
        variances = shares + floors + doubts
        weights = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
        parts = {"before": before, "jumps": jumps, "rises": rises, "weights": weights}
        return cls(**{name: each.transpose(1, 2, 0) for name, each in parts.items()})

    def excess(self, row: int) -> float:
        """Return χ² of one integration's jumps, less its expectation."""
        weights = self.weights[row]
        return float((weights * np.abs(self.jumps[row]) ** 2).sum() - np.count_nonzero(weights))


@kernel
def _measure(
    values: Complex,
    counts: Real,
    seconds: Real,
    before: Complex,
    jumps: Complex,
    found: tuple[Real, Real, Real, Real, Real, Real],
) -> None:
    """Fill in the arrays, which have shape (baseline, time, frequency).

    A jump's variance is `shares` of the noise's, plus `floors`, plus `doubts` times the usual
    square of the rate. `squares` are its own over its share, and `rates` are the squares of the
    sky's rate. Both are NaN where the jump is unknown.
    """
    rises, shares, squares, rates, floors, doubts = found
    times, step = len(seconds), np.diff(seconds).min()
    width, earlier = min(2 * _NEIGHBOURS + 1, times - 1), np.empty(times, np.int64)
    slopes, near = np.empty((2, times)), np.empty((2, 2 * _NEIGHBOURS + 1))
    for row, at in np.ndindex(len(values), values.shape[2]):
        own, seen, latest = values[row, :, at], counts[row, :, at], -1
        for time in range(times):
            earlier[time] = latest if seen[time] > 0 else -1
            before[row, time, at] = own[max(latest, 0)]
            change, gap = own[time] - own[max(latest, 0)], seconds[time] - seconds[max(latest, 0)]
            slopes[0, time], slopes[1, time] = change.real / gap, change.imag / gap
            latest = time if seen[time] > 0 else latest
        for time in range(times):
            # The rate is the median of the neighbours', which are sorted as they are met.
            first, count, offset = 1 + min(max(time - 1 - _NEIGHBOURS, 0), times - 1 - width), 0, 0
            for other in range(first, first + width):
                if other != time and earlier[other] >= 0:
                    for part in range(2):
                        value = slopes[part, other]
                        for place in range(count):
                            kept = near[part, place]
                            near[part, place], value = min(kept, value), max(kept, value)
                        near[part, count] = value
                    count, offset = count + 1, offset + other - time
            where, now, then = (row, time, at), own[time], before[row, time, at]
            power = then.real**2 + then.imag**2
            rises[where] = (now.real**2 + now.imag**2 - power) / 2
            if earlier[time] < 0 or count < 2:
                jumps[where], shares[where], floors[where], doubts[where] = 0, 0, 0, 0
                squares[where], rates[where] = np.nan, np.nan
                continue
            low, high, gap = (count - 1) // 2, count // 2, seconds[time] - seconds[earlier[time]]
            rate = complex(near[0, low] + near[0, high], near[1, low] + near[1, high]) * 0.5
            jump, span = now - then - rate * gap, gap / step
            before[where], jumps[where] = then + rate * (gap / 2), jump
            # The noise in the drift grows with the gap over which it is carried.
            shares[where] = (1 / seen[time] + 1 / seen[earlier[time]]) * (3 + span**2) / 4
            squares[where] = (jump.real**2 + jump.imag**2) / shares[where]
            rates[where] = rate.real**2 + rate.imag**2
            floors[where] = _UNSTEADY**2 * power + (_BENDING * gap) ** 2 * rates[where]
            # Beside gaps and the ends of the block, the rate is known from afar or from one side.
            doubts[where] = ((abs(offset) / count + span - 1) * gap) ** 2
