"""Series in time: their jumps, and their smooth course on the scale that the evidence prefers."""

from functools import cached_property

import attrs
import numpy as np
from scipy import ndimage
from scipy.special import softmax

from bayescal.core.data import Boolean, Inexact, Real
from bayescal.core.scatter import robust_variance
from bayescal.gains.shapes import band_limited

# A night has about a million steps in all its feeds, and their errors have longer tails than a
# Gaussian's. A step is judged against the median of its neighbours, of which it needs a few.
_JUMP_SIGMAS, FEWEST_STEPS, _NEIGHBOURS = 7.0, 5, 9
# In a night of 12 hours, this resolves a quarter of an hour, with about 100 modes.
_MOST_CYCLES = 48
# Variances of the drift to try, in units of the noise's over the number of samples.
_VARIANCES = np.logspace(-1, 10, 23)


def above_neighbours(steps: Real) -> Real:
    """Return each step, shape (step, component), less the median of those around it."""
    return steps - ndimage.median_filter(steps, (_NEIGHBOURS, 1), mode="mirror")


def jumps(steps: Real, least: float) -> tuple[Boolean, Real]:
    """Mark the steps that stand out from their neighbours, and give the excess of each.

    `steps` has shape (step, component). A jump must also be larger than `least`.
    """
    if len(steps) < FEWEST_STEPS:
        return np.zeros(len(steps), dtype=bool), 0 * steps
    excess = above_neighbours(steps)
    variances = (robust_variance(each, 0) for each in (excess, steps - np.median(steps, axis=0)))
    scatter = np.sqrt(np.maximum(*variances))
    # The scatter of a few steps is itself uncertain.
    limit = _JUMP_SIGMAS * (1 + 8 / len(steps)) * scatter
    return (np.abs(excess) > np.maximum(limit, least)).any(axis=1), excess


@attrs.frozen(eq=False)
class Timescales:
    """Band-limited modes of some times in s, an octave apart, of up to `most_cycles` in all."""

    seconds: Real
    most_cycles: float

    @cached_property
    def modes(self) -> dict[float, Real]:
        """Shape (time, mode), by the shortest period. Their number does not grow with the times."""
        span = max(float(np.ptp(self.seconds)), 1.0)
        cycles = _MOST_CYCLES / 2.0 ** np.arange(9)
        usable = cycles[cycles <= max(self.most_cycles, 0.4)]
        return {span / each: band_limited(self.seconds, each / span) for each in usable}


@attrs.frozen(kw_only=True, eq=False)
class Course:
    """Smooth series.

    Attributes:
        values: Shape (time, series).
        variances: The same shape: those of the change about each series' mean.
        period: The shortest in the most significant series, in s; None if none changes.
    """

    values: Inexact
    variances: Real
    period: float | None


def smooth_course(
    scales: Timescales,
    values: Inexact,
    weights: Real,
    noise_factors: tuple[float, ...],
    average: Real | None = None,
) -> Course:
    """Average over timescales, sizes of drift and levels of noise, each by its evidence.

    Args:
        scales: Of the times at which the course is wanted.
        values: Shape (datum, series), real or complex.
        weights: Shape (datum,): 1/variance, the same for all series.
        noise_factors: By which that variance may be wrong.
        average: Shape (datum, time): how each datum averages the course, unless they are alike.
    """
    share = 1.0 if np.iscomplexobj(values) else 0.5
    mean = weights @ values / weights.sum()
    white, factors = np.sqrt(weights)[:, None] * (values - mean), np.array(noise_factors)[:, None]
    total, count = (np.abs(white) ** 2).sum(axis=0), np.count_nonzero(weights)
    still = -share * (total / factors + (count - 1) * np.log(factors))
    sizes = _VARIANCES / weights.sum()
    shapes, heights, shrinkings, projections = [], [], [], []
    for modes in scales.modes.values():
        seen = modes if average is None else average @ modes
        centre = weights @ seen / weights.sum()
        seen = np.sqrt(weights)[:, None] * (seen - centre)
        powers, axes = np.linalg.eigh(seen.T @ seen)
        # Shape (size, noise factor, mode): each coefficient's posterior variance over that factor.
        ratios = (sizes[:, None] / factors.T)[..., None]
        shrinking = ratios / (1 + ratios * powers.clip(0))
        projected = axes.T @ (seen.T @ white)
        gain = shrinking @ np.abs(projected) ** 2 / factors
        heights.append(still + share * (gain + np.log(shrinking / ratios).sum(axis=2)[..., None]))
        shapes.append((modes - centre) @ axes)
        shrinkings.append(shrinking)
        projections.append(projected)
    # That nothing drifts is as likely, beforehand, as all drifts together.
    drifting = np.array(heights) - np.log(len(heights) * len(sizes))
    chances = softmax(np.r_[drifting.reshape(-1, *still.shape), still[None]], axis=(0, 1))[:-1]
    chances = chances.reshape(drifting.shape)
    course, second = np.zeros((len(scales.seconds), len(mean)), white.dtype), 0.0
    for shape, chance, shrinking, projected in zip(
        shapes, chances, shrinkings, projections, strict=True
    ):
        weight = chance.sum(axis=(0, 1))
        part = shape @ (np.einsum("vns,vnm->ms", chance, shrinking) * projected)
        course += part
        second = second + np.abs(part) ** 2 / np.maximum(weight, 1e-300)
        second = second + shape**2 @ np.einsum("vns,vnm,n->ms", chance, shrinking, factors[:, 0])
    leading = (drifting.max(axis=(0, 1, 2)) - still.max(axis=0)).argmax()
    by_scale = chances[..., leading].sum(axis=(1, 2))
    return Course(
        values=mean + course,
        variances=np.maximum(second - np.abs(course) ** 2, 0),
        period=list(scales.modes)[by_scale.argmax()] if by_scale.sum() > 0.99 else None,
    )
