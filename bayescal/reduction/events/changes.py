"""How short baselines change from one integration to the next, beyond what the sky does."""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from bayescal.core.data import Axes, Boolean, Complex, Integer, Real, divide_or_zero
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

    def by_antenna(self, values: np.ndarray) -> np.ndarray:
        """Sum (frequency, baseline) to (antenna, frequency), conjugated at the second antenna."""
        rows, shape = np.arange(len(self.ends)), (self.antennas, len(self.ends))
        first, second = (
            sparse.csr_array((np.ones(len(rows)), (end, rows)), shape) @ values.T
            for end in self.ends.T
        )
        return first + second.conj()


@attrs.frozen(kw_only=True, eq=False)
class Changes:
    """Each sample less what the one before predicts. The shape is (time, frequency, baseline).

    Attributes:
        before: The latest earlier sample, moved on by half of the sky's drift since.
        jumps: The sample, moved back by the other half, less that.
        rises: Half of the change in |V|², which a turning fringe does not alter.
        weights: 1/⟨|jump|²⟩, as the data show it; zero if either sample is absent.
    """

    before: Complex
    jumps: Complex
    rises: Real
    weights: Real

    @classmethod
    def of(cls, series: Series) -> "Changes":
        """Measure them."""
        seen, seconds = series.counts > 0, series.axes.seconds
        rows = np.arange(len(seconds))[:, None, None]
        latest = np.maximum.accumulate(np.where(seen, rows, -1), axis=0)
        earlier = np.r_[np.full_like(latest[:1], -1), latest[:-1]]
        known, earlier = seen & (earlier >= 0), earlier.clip(0)
        before = np.take_along_axis(series.values, earlier, axis=0)
        gaps = np.where(known, seconds[rows] - seconds[earlier], 1.0)
        rates = (series.values - before) / gaps
        rate, distances = _from_neighbours(rates, known)
        known &= np.isfinite(distances)
        drift = rate * gaps * known
        jumps = np.where(known, series.values - before - drift, 0)
        spans = gaps / np.diff(seconds).min()
        shares = divide_or_zero(1.0, series.counts)
        # The noise in the drift grows with the gap over which it is carried.
        shares = (shares + np.take_along_axis(shares, earlier, axis=0)) * (3 + spans**2) / 4
        squares = np.where(known, np.abs(jumps) ** 2 / np.where(known, shares, 1), np.nan)
        by_baseline = median(squares, axis=(0, 1))
        by_channel = median(squares / np.where(by_baseline > 0, by_baseline, np.nan), axis=(0, 2))
        variances = np.where(known, shares, 0) * by_baseline * by_channel[:, None] / np.log(2)
        variances += np.abs(_UNSTEADY * before) ** 2 + np.abs(_BENDING * drift) ** 2
        # Beside gaps and the ends of the block, the rate is known from afar or from one side only.
        typical = np.nan_to_num(median(np.where(known, np.abs(rate) ** 2, np.nan), axis=(0, 1)))
        variances += np.where(known, distances + spans - 1, 0) ** 2 * typical * gaps**2
        weights = np.where(known & (variances > 0), divide_or_zero(1.0, variances), 0)
        return cls(
            before=before + drift / 2,
            jumps=jumps,
            rises=(np.abs(series.values) ** 2 - np.abs(before) ** 2) / 2,
            weights=weights,
        )

    def excess(self, row: int) -> float:
        """Return χ² of one integration's jumps, less its expectation."""
        weights = self.weights[row]
        return float((weights * np.abs(self.jumps[row]) ** 2).sum() - np.count_nonzero(weights))


def _from_neighbours(values: Complex, known: Boolean) -> tuple[Complex, Real]:
    """Return the median of each value's known neighbours in time, and how many rows off they are.

    That is on average, and is NaN without two of them.
    """
    width, rows = min(2 * _NEIGHBOURS + 1, len(values) - 1), np.arange(len(values) - 1)
    starts = (rows - _NEIGHBOURS).clip(0, len(rows) - width)
    offsets = (starts - rows)[:, None, None, None] + np.arange(width)
    used = sliding_window_view(known[1:], width, axis=0)[starts] & (offsets != 0)
    counts = used.sum(axis=-1, keepdims=True)
    middle, found = np.concatenate([(counts - 1).clip(0) // 2, counts // 2], -1), 0 * values
    for part, into in ((values.real, found.real), (values.imag, found.imag)):
        windows = np.where(used, sliding_window_view(part[1:], width, axis=0)[starts], np.nan)
        windows.sort(axis=-1)
        into[1:] = np.nan_to_num(np.take_along_axis(windows, middle, -1).mean(axis=-1))
    distances = np.full(values.shape, np.nan)
    sums = np.abs((offsets.astype(np.int8) * used).sum(axis=-1))
    np.divide(sums, counts[..., 0], out=distances[1:], where=counts[..., 0] > 1)
    return found, distances
