"""Functions of frequency or time that the gain models and the smoother share."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_legendre

from bayescal.core.data import Real

# Modes below this fraction of the strongest one's amplitude are dropped. Their power is then 10⁻¹⁰
# of its power, so those that are kept lie far above the rounding of an eigenvalue.
_WEAKEST_MODE = 1e-5


def polynomials(x: Real, degree: int) -> Real:
    """Return Legendre's polynomials across the range of x, shape (point, degree + 1)."""
    return legendre.legvander((2 * x - x.min() - x.max()) / (np.ptp(x) or 1.0), degree)


def band_limited(x: Real, limit: float) -> Real:
    """Return the modes of white noise that turns at most `limit` times in a unit of x.

    They are the prolate spheroidal functions on these points, shape (point, mode), scaled so that
    coefficients of unit variance give a function of unit variance.
    """
    nodes, weights = roots_legendre(2 * int(np.pi / 2 * limit * np.ptp(x) + 5))
    angles = 2 * np.pi * limit * np.outer(x - (x.min() + x.max()) / 2, nodes[nodes > 0])
    waves = np.c_[np.cos(angles), np.sin(angles)] * np.tile(np.sqrt(weights[nodes > 0]), 2)
    powers, axes = np.linalg.eigh(waves.T @ waves)
    return waves @ axes[:, powers > _WEAKEST_MODE**2 * powers[-1]][:, ::-1]


def waves(freqs: Real, delay: float) -> Real:
    """Return the cosine and the sine of 2πντ, shape (frequency, 2)."""
    return np.c_[np.cos(2 * np.pi * delay * freqs), np.sin(2 * np.pi * delay * freqs)]


def orthonormal(columns: Real) -> Real:
    """Make each function orthogonal to those before it, with unit RMS. Drop any that they span."""
    kept = np.empty((len(columns), 0))
    for column in columns.T:
        rest = column - kept @ (kept.T @ column) / len(columns)
        rest -= kept @ (kept.T @ rest) / len(columns)
        if (size := np.linalg.norm(rest)) > _WEAKEST_MODE * np.linalg.norm(column):
            kept = np.c_[kept, rest / size * np.sqrt(len(columns))]
    return kept
