"""Polynomial interpolation: on Chebyshev nodes, and through samples with holes in them."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from bayescal.core.data import Integer, Number, Real

# The error of interpolating a fringe, as a fraction of its amplitude. It stays below the noise up
# to a signal-to-noise ratio of 10⁵.
_NODE_ACCURACY = 1e-5
# Midway between even samples, six of them interpolate a fringe to 0.4% if it turns by 1 rad from
# one sample to the next, and to 4% if it turns by 1.5 rad.
_STENCIL = 6
# The largest sum of |weights|, which bounds how much the samples' errors grow. Six even samples
# give at most 3.1 between their ends, but 7.2 only a quarter of a step beyond them.
_MOST_AMPLIFICATION = 5.0


def smooth_nodes(points: Real, rate: float) -> tuple[Real, Real]:
    """Choose a few nodes from which any exp(iωx) with |ω| ≤ `rate` follows at `points`.

    The error of n Chebyshev nodes on a half-span h is at most 2 (ωh/2)ⁿ / n!.

    Returns:
        The ascending nodes, and the matrix of shape (point, node) that interpolates from them.
        If the nodes would be no fewer than the points, they are the points.
    """
    centre, half = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    count, error = 1, rate * half
    while error > _NODE_ACCURACY and count < len(points):
        count += 1
        error *= rate * half / 2 / count
    if count >= len(points):
        return points, np.eye(len(points))
    unit = chebyshev.chebpts1(count)
    at_points = chebyshev.chebvander((points - centre) / half, count - 1)
    return centre + half * unit, at_points @ np.linalg.inv(chebyshev.chebvander(unit, count - 1))


def stencil(offsets: Real, half_width: float) -> Integer:
    """Index the samples from which to interpolate to zero: the nearest ones within `half_width`."""
    nearest = np.argsort(np.abs(offsets))[:_STENCIL]
    return nearest[np.abs(offsets[nearest]) <= half_width]


def interpolate_to_zero(
    offsets: Real, values: NDArray[Number], margin: float, longest_gap: float
) -> tuple[NDArray[Number], Real]:
    """Evaluate at zero the polynomial through the samples that are not NaN.

    Args:
        offsets: Shape (sample,), distinct.
        values: Shape (sample, ...).
        margin: How far to go beyond the last good sample.
        longest_gap: The widest interval between two good samples to bridge.

    Returns:
        The values, shape (...), NaN where the good samples do not determine them. And their errors
        per unit rate at which the samples turn, from the last term of Newton's series.
    """
    x = offsets.reshape(-1, *[1] * (values.ndim - 1))
    good = np.isfinite(values)
    before = np.where(good & (x <= 0), -x, np.inf).min(axis=0, initial=np.inf)
    after = np.where(good & (x >= 0), x, np.inf).min(axis=0, initial=np.inf)
    pending = (before + after <= longest_gap) | (np.minimum(before, after) <= margin)
    result = np.full(values.shape[1:], np.nan, dtype=values.dtype)
    error, values = np.zeros(result.shape), np.where(good, values, 0)
    # Beside a hole or an end, a high order amplifies noise: drop far samples until it does not.
    for count in range(len(offsets), 0, -1):
        weights = good[:count].astype(float)
        for j in range(count):
            for k in set(range(count)) - {j}:
                weights[j] *= np.where(good[k], offsets[k] / (offsets[k] - offsets[j]), 1)
        size = np.abs(weights).sum(axis=0)
        done = pending & (size > 0) & (size <= _MOST_AMPLIFICATION)
        terms = weights * values[:count]
        result[done] = terms.sum(axis=0)[done]
        error[done] = np.abs((terms * x[:count]).sum(axis=0)[done]) / good[:count].sum(axis=0)[done]
        pending &= ~done
        if not pending.any():
            break
    return result, error
