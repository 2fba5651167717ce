"""The level of white noise in data that also hold a smooth signal and outliers."""

import numpy as np
from numpy.typing import NDArray

from bayescal.core.data import Number, Real

MEDIAN_SQUARE = 0.455
"""The median of the square of a standard normal deviate, which is 0.6745²."""


def robust_variance(deviates: Real, axis: int | None = None) -> Real:
    """Return the variance of Gaussian deviates about zero, from their median square."""
    return np.median(np.square(deviates), axis=axis) / MEDIAN_SQUARE


def curvatures(values: NDArray[Number]) -> NDArray[Number]:
    """Return second differences along the last axis, with the variance of the white noise."""
    return np.diff(values, 2) / np.sqrt(6)
