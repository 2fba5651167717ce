"""The white noise of the feeds' measurements along one axis, learned from their residuals."""

import attrs
import numpy as np
from scipy import fft

from bayescal.core.data import Real, divide_or_zero
from bayescal.core.scatter import MEDIAN_SQUARE
from bayescal.smoothing.linear import AUTO
from bayescal.smoothing.rows import alike, any_of, blurred, quantile_of

OUTLYING = 4.0
"""In σ. One Gaussian datum in 16,000 lies beyond, and is then wrongly given little weight."""
LEAST_VARIANCE = 1e-12
"""Files hold single precision, so no logarithm is known better than this."""
CAP, SHARE_LEFT = 4.0, 0.9205
"""Squares are capped, so that outliers do not raise the noise. Of a Gaussian's, that leaves 92%."""

# The level is averaged over this many degrees of freedom, which gives it to 14%.
_FREEDOM_FOR_A_LEVEL = 100
# The neighbours' level is worth this many measurements of a single point's.
_STIFFNESS = 8.0


def local_mean(sums: Real, counts: Real) -> Real:
    """Return sums over counts, both averaged along the last axis over enough points."""
    totals, count = counts.sum(axis=-1), sums.shape[-1]
    widths = divide_or_zero(_FREEDOM_FOR_A_LEVEL * np.count_nonzero(counts, axis=-1) * 1.0, totals)
    both = np.stack([sums, counts], axis=-2)
    both = blurred(both, np.clip(widths / np.sqrt(2 * np.pi), 1.5, count)[..., None]) + (
        1e-3 * both.mean(axis=-1, keepdims=True)
    )
    top, bottom = np.moveaxis(both, -2, 0)
    return np.divide(top, bottom, out=np.ones(sums.shape), where=bottom > 0)


def roughness(values: Real, variances: Real) -> Real:
    """Return the squares of second differences along the last axis, in units of their variance.

    They are NaN at the ends, and beside an infinite variance.
    """
    expected = variances[..., :-2] + 4 * variances[..., 1:-1] + variances[..., 2:]
    squares = np.full(values.shape, np.nan)
    squares[..., 1:-1] = np.where(np.isfinite(expected), np.diff(values, 2) ** 2 / expected, np.nan)
    return squares


def _flat_level(values: Real, variances: Real) -> Real:
    """Return the median power of the faster waves along the last axis, in units of `variances`.

    A few strong ripples do not raise it, as they do the differences between neighbours.
    """
    shape = values.shape
    values, variances = (each.reshape(-1, shape[-1]) for each in (values, variances))
    seen, levels = np.isfinite(variances), np.zeros(len(values))
    counts = seen.sum(axis=1)
    for rows in (each for each in alike(counts) if counts[each[0]] > 2):
        known, expected = (x[rows][seen[rows]].reshape(len(rows), -1) for x in (values, variances))
        bends, count = np.diff(known, 2), counts[rows[0]] - 2
        taper, rates = np.hanning(count + 2)[1:-1], fft.rfftfreq(2 * count)[count // 2 + 1 :]
        powers = np.abs(fft.rfft(taper * bends, 2 * count)[:, -len(rates) :]) ** 2
        usual = (taper @ taper) * (2 * np.sin(np.pi * rates)) ** 4
        levels[rows] = np.median(powers / usual, axis=1) / expected.mean(axis=1) / np.log(2)
    return levels.reshape(*shape[:-1], 1)


def capped(squares: Real) -> Real:
    """Limit the squares of standard normal deviates, and keep their mean."""
    return np.minimum(squares, CAP) / SHARE_LEFT


@attrs.define(kw_only=True, eq=False)
class Noise:
    """A level for each feed, times one for each point that all feeds share, and outliers.

    Arrays broadcast to shape (feed, measurement, point).

    Attributes:
        relative: The variances but for those levels. Infinity means no datum.
        floors: No variance is less.
        by_feed: The feeds' levels.
        by_point: The points' levels.
        smooth: The same, averaged over neighbours.
        excess: The variance that is added to outliers.
    """

    relative: Real
    floors: Real
    by_feed: Real
    by_point: Real
    smooth: Real
    excess: Real

    @classmethod
    def of(cls, values: Real, relative: Real, floors: Real) -> "Noise":
        """Start from the differences between neighbours, which count any ripple as noise."""
        squares = roughness(values, relative)
        known, level = np.isfinite(squares), np.ones(values.shape[1:])
        squares = np.nan_to_num(squares)
        medians, measured = quantile_of(squares, known), any_of(known)
        # A feed that has no three neighbours is taken to be like the others.
        medians = np.where(measured, medians, quantile_of(medians.T, measured.T))
        by_feed = medians[..., None] / MEDIAN_SQUARE + LEAST_VARIANCE
        for _ in range(3):
            level *= local_mean(capped(squares / by_feed / level).sum(axis=0), known.sum(axis=0))
            level = level.clip(1e-3)
        # Where the floors are measured, a strong ripple need not be taken for noise at first.
        floored = np.isfinite(relative) & (floors > 0)
        lowest = quantile_of(floors / relative, floored, empty=np.inf)[..., None]
        # Estimates may share their noise between times, as those of a constant gain model do.
        white = _flat_level(values, relative) * (np.arange(len(level)) != AUTO)[:, None]
        by_feed = np.minimum(by_feed, np.maximum(CAP * lowest, white) + LEAST_VARIANCE)
        return cls(
            relative=relative,
            floors=np.maximum(floors, LEAST_VARIANCE),
            by_feed=by_feed,
            by_point=level,
            smooth=level,
            excess=np.zeros(values.shape),
        )

    @property
    def usual(self) -> Real:
        """The variances without the outliers' excess."""
        return np.maximum(self.relative * self.by_feed * self.by_point, self.floors)

    @property
    def weights(self) -> Real:
        """1/variance."""
        return 1 / (self.usual + self.excess)

    def lower(self, residuals: Real) -> None:
        """Drop each autocorrelation's level to the flat part of its residuals' spectrum.

        `learn` counts a ripple that is not yet fitted as noise, which hides it for many rounds.
        """
        relative = self.relative[:, AUTO] * self.by_point[AUTO]
        flat = _flat_level(residuals[:, AUTO], relative) + LEAST_VARIANCE
        self.by_feed[:, AUTO] = np.minimum(self.by_feed[:, AUTO], flat)

    def learn(self, residuals: Real, spreads: Real, weights: Real) -> None:
        """Judge each datum by what the fit would have predicted without it.

        Args:
            residuals: Of a fit.
            spreads: The posterior variances of its model.
            weights: Those that it used.
        """
        seen, usual = weights > 0, np.where(weights > 0, self.usual, 1)
        left = np.maximum(1 - weights * spreads, 1e-6)
        misses, doubts = (residuals / left) ** 2 * seen, spreads / left
        # If most data stand out, it is the level that is wrong, and none of them is an outlier.
        shortfall = quantile_of(misses / (doubts + usual), seen)[..., None] / MEDIAN_SQUARE
        usual = usual * np.where(shortfall > CAP, shortfall, 1)
        squares, counts = misses / (doubts + usual), seen * usual / (doubts + usual)
        self.excess = np.where(squares > OUTLYING**2, misses - doubts - usual, self.excess * ~seen)
        # A level that lies below the floors would not rise until it had passed them.
        lifted = usual / (self.relative * self.by_point)
        sizes = counts * capped(squares) * lifted
        self.by_feed = (sizes.sum(axis=2, keepdims=True) + self.by_feed) / (
            counts.sum(axis=2, keepdims=True) + 1
        )
        sums, totals = (sizes / self.by_feed).sum(axis=0) * self.by_point, counts.sum(axis=0)
        self.smooth = local_mean(np.minimum(sums, CAP * totals * self.smooth), totals).clip(1e-6)
        own = (sums + _STIFFNESS * self.smooth) / (totals + _STIFFNESS)
        # A point keeps a level of its own only if that is two errors above its neighbours'.
        self.by_point = np.where(
            own > self.smooth * (1 + 2 * np.sqrt(2 / (totals + _STIFFNESS))), own, self.smooth
        )
