"""The gains' changes from one integration to the next, as the data show them without any model.

These include the sky's own change, which is smooth. So a real jump stands out in them, and one
that only a poor model has made does not.
"""

import numpy as np

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.core.scatter import robust_variance
from bayescal.smoothing.series import above_neighbours

# In σ: a chance of 1 in 370 that a real jump is denied for its noise.
_CHANCE = 3.0


def data_steps(data: Complex, arms: Real) -> Real:
    """Return the changes of ln A and the phase terms, shape (time − 1, frequency, term).

    `data` has shape (time, frequency, group), with NaN where flagged, and `arms` (group, term − 1).
    """
    products = np.nan_to_num(data[1:] * data[:-1].conj())
    sizes = np.abs(products)
    before, after = (
        np.sum(np.abs(each) ** 2, axis=2, where=sizes > 0) for each in (data[:-1], data[1:])
    )
    normal = np.einsum("tfg,gi,gj->tfij", sizes, arms, arms, optimize=True)
    pull = (sizes * np.angle(products)) @ arms
    phases = -(np.linalg.pinv(normal, hermitian=True) @ pull[..., None])[..., 0]
    ratio = divide_or_zero(after, before)
    found = np.dstack([np.log(ratio.clip(1e-30)) / 2, phases])
    return np.where(ratio[..., None] > 0, found, np.nan)


def denied(sizes: Real, steps: Real) -> Boolean:
    """Mark the jumps of which the data's `steps` show under half. Both are (step, term)."""
    excess = above_neighbours(steps)
    lengths = np.linalg.norm(sizes, axis=1)
    directions = divide_or_zero(sizes, lengths[:, None])
    errors = np.sqrt(directions**2 @ robust_variance(excess, 0))
    return lengths - (directions * excess).sum(axis=1) > np.maximum(lengths / 2, _CHANCE * errors)
