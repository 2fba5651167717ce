"""One measurement of some feeds as z(t, ν) = mean(ν) + Σ_k series_k(t) spectrum_k(ν) + noise.

The series have zero mean. Arrays have shape (feed, time, frequency), unless they say otherwise.
"""

import attrs
import numpy as np

from bayescal.core.compiled import kernel
from bayescal.core.data import Boolean, Real, divide_or_zero
from bayescal.core.scatter import MEDIAN_SQUARE
from bayescal.smoothing.noise import CAP, LEAST_VARIANCE, SHARE_LEFT, local_mean
from bayescal.smoothing.rows import Gaps, any_of, quantile_of

# A single sample is dropped beyond this many σ: by chance, one in two million.
_OUTLYING = 5.0
# A feed is done if its second step drops no sample, and moves no series by this many σ.
_SETTLED = 0.5
# These give each channel's noise to 10%.
_TIMES_FOR_THE_NOISE = 64


@attrs.frozen(kw_only=True, eq=False)
class Separated:
    """The mean and the series.

    Attributes:
        mean: Shape (feed, frequency), as are the next three.
        counts: The number of samples in it.
        noise: The white variance of one. It is zero if there is only one time.
        change: What is left of half the difference between the later and the earlier mean. It is
            NaN where either is unknown.
        series: Shape (feed, time, spectrum).
        errors: The same shape: their variances, which are infinite where there is no datum.
    """

    mean: Real
    counts: Real
    noise: Real
    change: Real
    series: Real
    errors: Real

    @classmethod
    def of(cls, values: Real, seen: Boolean, spectra: Real) -> "Separated":
        """Fit some values. `spectra` have shape (feed or 1, frequency, spectrum)."""
        values, seen = np.ascontiguousarray(values), np.ascontiguousarray(seen)
        series = np.zeros((*values.shape[:2], spectra.shape[2]))
        errors, kept = np.full(series.shape, np.inf), seen
        residuals = values.copy()
        mean, counts = _take_out_mean(residuals, kept)
        repeated, pairs = any_of(counts > 1)[:, None], _pairs(spectra)
        noise, moving = np.ones(mean.shape), repeated
        # Each step refits the series. The first three refine the noise, and two drop outliers.
        for step in range(4):
            if not moving.any():
                break
            if step < 3:
                noise = np.where(moving, _white_noise(residuals, kept, counts), noise)
                kept = _without_outliers(residuals, seen, noise, moving) if step else seen
                precisions = kept * (1 / noise)[:, None]
                inverse, times = _covariances(precisions @ pairs), any_of(kept) & repeated
            errors[times] = np.diagonal(inverse, axis1=2, axis2=3)[times]
            steps = (inverse @ ((precisions * residuals) @ spectra)[..., None])[..., 0]
            series += steps * moving[..., None]
            shares = divide_or_zero(times * 1.0, times.sum(axis=1, keepdims=True))
            series -= times[..., None] * (shares[:, None] @ series)
            np.subtract(values, series @ spectra.swapaxes(1, 2), out=residuals)
            before, (mean, counts) = counts, _take_out_mean(residuals, kept)
            if step == 1:
                far = (steps**2 > _SETTLED**2 * errors).reshape(len(steps), -1)
                moving = moving & (any_of(far) | any_of(counts < before))[:, None]
        return cls(
            mean=mean,
            counts=counts,
            noise=noise * repeated,
            change=_change(residuals, kept),
            series=series,
            errors=errors,
        )


@kernel
def _take_out_mean(values: Real, kept: Boolean) -> tuple[Real, Real]:
    """Subtract the mean over the kept times, in place. Return it, and the number of those times."""
    feeds, times, channels = values.shape
    means, counts = np.zeros((feeds, channels)), np.zeros((feeds, channels))
    for feed in range(feeds):
        mean, count = means[feed], counts[feed]
        for time in range(times):
            for channel in range(channels):
                mean[channel] += values[feed, time, channel] * kept[feed, time, channel]
                count[channel] += kept[feed, time, channel]
        for channel in range(channels):
            mean[channel] /= max(count[channel], 1.0)
        for time in range(times):
            for channel in range(channels):
                values[feed, time, channel] -= mean[channel]
    return means, counts


def _pairs(spectra: Real) -> Real:
    """Return the products of two spectra, in the order of `np.triu_indices`, on the last axis."""
    rows = np.ascontiguousarray(spectra.swapaxes(1, 2))
    products = [rows[:, first:] * rows[:, [first]] for first in range(rows.shape[1])]
    return np.concatenate(products, axis=1).swapaxes(1, 2)


def _covariances(sums: Real) -> Real:
    """Return the series', (feed, time, spectrum, spectrum), from the weighted sums of `_pairs`."""
    count = int(np.sqrt(2 * sums.shape[2]))
    (first, second), normal = np.triu_indices(count), np.empty((*sums.shape[:2], count, count))
    normal[..., first, second] = normal[..., second, first] = sums
    # Where the channels cannot tell the spectra apart, the first ones take precedence.
    ridge, scales = np.diag([1e-12] + [1e-6] * (count - 1)), normal[..., 0, 0].max(axis=1)
    return np.linalg.inv(normal + np.where(scales > 0, scales, 1)[:, None, None, None] * ridge)


def _change(residuals: Real, kept: Boolean) -> Real:
    counts = np.count_nonzero(kept, axis=2)
    early = 2 * (counts.cumsum(axis=1) - counts) < counts.sum(axis=1, keepdims=True)
    halves = np.stack([early, ~early], axis=1) * 1.0
    with np.errstate(invalid="ignore"):
        means = halves @ (residuals * kept) / (halves @ (kept * 1.0))
    return (means[:, 1] - means[:, 0]) / 2


def _some_times(values: Real, seen: Boolean) -> tuple[Real, Boolean]:
    """Keep enough of each feed's times to measure the noise. A night has far more."""
    if seen.shape[1] < _TIMES_FOR_THE_NOISE:
        return values, seen
    times = seen.any(axis=2)
    strides = times.sum(axis=1, keepdims=True) // _TIMES_FOR_THE_NOISE + 1
    times &= (times.cumsum(axis=1) - 1) % strides == 0
    at = np.arange(len(seen))[:, None], np.argsort(~times, kind="stable")[:, :_TIMES_FOR_THE_NOISE]
    return values[at], seen[at] & times[at][..., None]


def _robust_variances(squares: Real, seen: Boolean) -> Real:
    """Return that of each feed, shape (feed, 1)."""
    # Single precision sorts twice as fast.
    medians = quantile_of(
        squares.reshape(len(seen), -1).astype(np.float32), seen.reshape(len(seen), -1)
    )
    return medians[:, None] / MEDIAN_SQUARE


@kernel
def _differences(residuals: Real, kept: Boolean, counts: Real) -> tuple[Real, Boolean]:
    """Return half the square of the step to the next channel that has two times, and mark those.

    A feed that has only one such channel gets that channel's own squares.
    """
    squares, known = np.zeros(residuals.shape), np.zeros(residuals.shape, np.bool_)
    channels, scales = np.empty(counts.shape[1], np.uint64), np.empty(counts.shape[1])
    for feed in range(len(residuals)):
        found = 0
        for channel, count in enumerate(counts[feed]):
            if count > 1:
                channels[found], scales[found] = channel, np.sqrt(count / (count - 1))
                found += 1
        for time in range(residuals.shape[1]):
            values, marks = residuals[feed, time], kept[feed, time]
            for place in range(found - 1):
                left, right = channels[place], channels[place + 1]
                step = values[right] * scales[place + 1] - values[left] * scales[place]
                known[feed, time, left] = both = marks[left] & marks[right]
                squares[feed, time, left] = both * step * step / 2
            if found == 1 and marks[channels[0]]:
                known[feed, time, channels[0]] = True
                squares[feed, time, channels[0]] = (values[channels[0]] * scales[0]) ** 2
    return squares, known


def _white_noise(residuals: Real, kept: Boolean, counts: Real) -> Real:
    """Return a sample's variance in each channel, from the differences between channels."""
    squares, known = _differences(*_some_times(residuals, kept), counts)
    level, totals = _robust_variances(squares, known), known.sum(axis=1, dtype=np.uint8) * 1.0
    for _ in range(3):
        level = level.clip(LEAST_VARIANCE)
        sums = np.minimum(squares, CAP * level[:, None]).sum(axis=1) / (SHARE_LEFT * level)
        level = level * local_mean(sums, totals)
    level = Gaps.of(totals > 0).filled(level)
    # Each difference lies between two channels.
    level[:, 1:] = (level[:, 1:] + level[:, :-1]) / 2
    return level.clip(LEAST_VARIANCE)


def _without_outliers(residuals: Real, seen: Boolean, noise: Real, moving: Boolean) -> Boolean:
    """Drop the samples that stand out, in the `moving` feeds and channels that have enough."""
    squares = residuals**2 * (1 / noise)[:, None]
    suspects = seen & (squares >= _OUTLYING**2) & moving[..., None]
    if not suspects.any():
        return seen
    level = _robust_variances(*_some_times(squares, seen))
    outlying = suspects & (squares >= _OUTLYING**2 * level[..., None])
    return seen & ~(outlying & (2 * outlying.sum(axis=1) < seen.sum(axis=1))[:, None])
