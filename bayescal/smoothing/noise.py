"""The white noise of the feeds' measurements along one axis, learned from their residuals."""

import attrs
import numpy as np
from scipy import ndimage

from bayescal.core.data import Real, divide_or_zero
from bayescal.core.scatter import MEDIAN_SQUARE
from bayescal.smoothing.linear import AUTO

OUTLYING = 4.0
"""In σ. One Gaussian datum in 16,000 lies beyond, and is then wrongly given little weight."""
LEAST_VARIANCE = 1e-12
"""Files hold single precision, so no logarithm is known better than this."""

# Squares are capped here, so that outliers do not raise the noise. For a Gaussian, that leaves 92%.
_CAP, _SHARE_LEFT = 4.0, 0.9205
# The level is averaged over this many degrees of freedom, which gives it to 14%.
_FREEDOM_FOR_A_LEVEL = 100
# The neighbours' level is worth this many measurements of a single point's.
_STIFFNESS = 8.0


def local_mean(sums: Real, counts: Real) -> Real:
    """Return sums over counts, both averaged along the last axis over enough points."""
    means = np.ones(sums.shape)
    for mean, row, weights in zip(means, sums, counts, strict=True):
        if weights.sum() > 0:
            width = _FREEDOM_FOR_A_LEVEL / np.sqrt(2 * np.pi) / weights[weights > 0].mean()
            top, bottom = ndimage.gaussian_filter1d([row, weights], np.clip(width, 1.5, len(row)))
            mean[:] = (top + 1e-3 * row.mean()) / (bottom + 1e-3 * weights.mean())
    return means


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
    levels = np.zeros((*values.shape[:-1], 1))
    for row in zip(*np.nonzero(np.isfinite(variances).sum(axis=-1) > 2), strict=True):
        seen = np.isfinite(variances[row])
        bends = np.diff(values[row][seen], 2)
        taper = np.hanning(len(bends) + 2)[1:-1]
        rates = np.fft.rfftfreq(2 * len(bends))[len(bends) // 2 + 1 :]
        powers = np.abs(np.fft.rfft(taper * bends, 2 * len(bends))[-len(rates) :]) ** 2
        usual = (taper @ taper) * (2 * np.sin(np.pi * rates)) ** 4 * variances[row][seen].mean()
        levels[row] = np.median(powers / usual) / np.log(2)
    return levels


def capped(squares: Real) -> Real:
    """Limit the squares of standard normal deviates, and keep their mean."""
    return np.minimum(squares, _CAP) / _SHARE_LEFT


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
        by_feed = np.ma.median(np.ma.array(squares, mask=~known), axis=2, keepdims=True)
        # A feed that has no three neighbours is taken to be like the others.
        by_feed = (
            by_feed.filled(np.ma.median(by_feed, axis=0).filled(0)) / MEDIAN_SQUARE + LEAST_VARIANCE
        )
        for _ in range(3):
            level *= local_mean(capped(squares / by_feed / level).sum(axis=0), known.sum(axis=0))
            level = level.clip(1e-3)
        # Where the floors are measured, a strong ripple need not be taken for noise at first.
        ratios = np.ma.array(floors / relative, mask=~np.isfinite(relative) | (floors <= 0))
        lowest = np.ma.median(ratios, axis=2, keepdims=True).filled(np.inf)
        # Estimates may share their noise between times, as those of a constant gain model do.
        white = _flat_level(values, relative) * (np.arange(len(level)) != AUTO)[:, None]
        by_feed = np.minimum(by_feed, np.maximum(_CAP * lowest, white) + LEAST_VARIANCE)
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
        relative = (self.relative * self.by_point)[:, AUTO]
        flat = _flat_level(residuals[:, AUTO], relative) + LEAST_VARIANCE
        self.by_feed[:, AUTO] = np.minimum(self.by_feed[:, AUTO], flat)

    def learn(self, residuals: Real, spreads: Real, weights: Real) -> None:
        """Judge each datum by what the fit would have predicted without it.

        Args:
            residuals: Of a fit.
            spreads: The posterior variances of its model.
            weights: Those that it used.
        """
        seen, usual = weights > 0, np.nan_to_num(self.usual, posinf=1)
        left = np.maximum(1 - weights * spreads, 1e-6)
        misses, doubts = (residuals / left) ** 2 * seen, spreads / left
        # If most data stand out, it is the level that is wrong, and none of them is an outlier.
        typical = np.ma.median(np.ma.array(misses / (doubts + usual), mask=~seen), axis=2)
        shortfall = typical.filled(0)[..., None] / MEDIAN_SQUARE
        usual = usual * np.where(shortfall > _CAP, shortfall, 1)
        squares, counts = misses / (doubts + usual), seen * usual / (doubts + usual)
        self.excess = np.where(squares > OUTLYING**2, misses - doubts - usual, self.excess * ~seen)
        # A level that lies below the floors would not rise until it had passed them.
        lifted = divide_or_zero(
            usual * seen, np.nan_to_num(self.relative, posinf=0) * self.by_point
        )
        sizes = counts * capped(squares) * lifted
        self.by_feed = (sizes.sum(axis=2, keepdims=True) + self.by_feed) / (
            counts.sum(axis=2, keepdims=True) + 1
        )
        sums, totals = (sizes / self.by_feed).sum(axis=0) * self.by_point, counts.sum(axis=0)
        self.smooth = local_mean(np.minimum(sums, _CAP * totals * self.smooth), totals).clip(1e-6)
        own = (sums + _STIFFNESS * self.smooth) / (totals + _STIFFNESS)
        # A point keeps a level of its own only if that is two errors above its neighbours'.
        self.by_point = np.where(
            own > self.smooth * (1 + 2 * np.sqrt(2 / (totals + _STIFFNESS))), own, self.smooth
        )
