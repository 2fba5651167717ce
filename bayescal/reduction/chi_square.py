"""χ² of each antenna's baselines, with the degrees of freedom that the gains leave them."""

from collections.abc import Callable

import numpy as np

from bayescal.core.data import Boolean, Integer, Real, divide_or_zero
from bayescal.core.sums import membership

# Below this, a sum of degrees of freedom is rounding in single precision.
_NO_FREEDOM = 1e-3


def antenna_misfits(
    misfits: Real,
    freedoms: Real,
    by_antenna: Callable[[Real], Real],
    per_gain: Real | float,
    unseen: float,
) -> tuple[Real, Real]:
    """Sum χ² and its expectation over each antenna's baselines. Return shape (sample, antenna).

    Args:
        misfits: Shape (baseline, sample): |residual|² over its variance.
        freedoms: The same shape: the expectation of that, if the gains were known.
        by_antenna: Sums such an array to shape (antenna, sample).
        per_gain: The complex degrees of freedom that each gain takes from a sample.
        unseen: How many complex combinations of the gains change no residual.
    """
    own = by_antenna(freedoms)
    taken = per_gain * (np.count_nonzero(own > _NO_FREEDOM, axis=0) - unseen)
    left = np.maximum(1 - divide_or_zero(taken, freedoms.sum(axis=0)), 0)
    return by_antenna(misfits).T, (own * left).T


def per_freedom(misfits: Real, freedoms: Real) -> Real:
    """Return the reduced χ², NaN where there is no freedom."""
    ratios = np.where(freedoms > _NO_FREEDOM, divide_or_zero(misfits, freedoms), np.nan)
    return ratios.astype(np.float32)


def chi_squares(
    misfits: Real,
    freedoms: Real | Boolean,
    ends: Integer,
    antennas: int,
    per_gain: float,
    unseen: float,
) -> tuple[Real, Real]:
    """Return the reduced χ² of each sample, and of each antenna in it.

    The arguments are those of `antenna_misfits`, but of shape (time, frequency, pair). `ends`, of
    shape (pair, 2), are the rows of each pair's antennas.
    """
    matrix = membership(ends[:, 0], antennas) + membership(ends[:, 1], antennas)
    flat = [each.reshape(-1, len(ends)).T.astype(np.float32) for each in (misfits, freedoms)]
    sums, expected = (
        each.reshape(*misfits.shape[:2], antennas)
        for each in antenna_misfits(flat[0], flat[1], matrix.dot, per_gain, unseen)
    )
    return per_freedom(sums.sum(axis=2), expected.sum(axis=2)), per_freedom(sums, expected)
