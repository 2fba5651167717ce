"""The fitted sky as a few independent Gaussian modes: K ≈ U diag(variance) Uᵀ."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Real

FAINTEST_MODE = 1e-3
"""Modes whose power is below this fraction of the noise are dropped. Each one that is dropped
lowers the expected ln L by at most a quarter of the square of this."""


@attrs.frozen(kw_only=True, eq=False)
class SharedModes:
    """Modes in which one or two covariances are both diagonal.

    Attributes:
        shapes: Shape (datum, mode), complex. The modes' coefficients are real.
        shares: Shape (term, mode). Term k alone gives the modes the variances rms² × shares[k].
    """

    shapes: Complex
    shares: Real


def shared_modes(
    covariances: Sequence[Real], amplitudes: Sequence[float], weights: Real
) -> SharedModes:
    """Factor one or two covariances, dropping what stays far below the noise.

    Two terms span nearly the same space, so sharing modes halves the rank. Their amplitudes then
    only change the modes' variances, and the factorisation serves any trial amplitudes.

    Args:
        covariances: Of shape (2 datum, 2 datum), real parts first. The last is overwritten.
        amplitudes: For each, an upper estimate of its rms.
        weights: Shape (datum,): roughly 1/σ² in the units of the covariances.
    """
    root = np.tile(np.sqrt(np.maximum(weights, 1e-6 * weights.max())), 2)
    total, scale = covariances[-1], amplitudes[0] * root
    if len(covariances) == 2:
        total *= (amplitudes[1] / amplitudes[0]) ** 2
        total += covariances[0]
    total *= scale
    total *= scale[:, None]
    # Below 10⁻¹⁴ of the total power, double precision cannot tell a mode from rounding.
    floor = max(FAINTEST_MODE, 1e-14 * np.trace(total))

    # Pivoted Cholesky costs size² × rank where an eigendecomposition would cost size³.
    packed, pivots, rank, _ = linalg.lapack.dpstrf(total.T, tol=floor / 100, lower=1, overwrite_a=1)
    factor = np.tril(packed[:, :rank])[np.argsort(pivots)]
    powers, turn = np.linalg.eigh(factor.T @ factor)
    strong = powers > floor
    factor, powers = factor @ turn[:, strong], powers[strong]
    shares = np.ones((1, len(powers)))
    if len(covariances) == 2:
        dual = scale[:, None] * factor / powers
        first, turn = np.linalg.eigh(dual.T @ covariances[0] @ dual)
        first = np.clip(first, 1e-9, 1 - 1e-9)
        factor, shares = factor @ turn, np.array([first, 1 - first])
    real, imaginary = np.split(factor / root[:, None], 2)
    return SharedModes(shapes=real + 1j * imaginary, shares=shares / np.square(amplitudes)[:, None])


def best_filtered(values: Complex, weights: Real, modes: Complex, variance: Real) -> Complex:
    """Return the posterior mean of a sum of modes, with the likeliest factor on their variances.

    Args:
        values: Of any shape.
        weights: The same shape, 1/σ².
        modes: That shape, then mode. Their coefficients are real.
        variance: Shape (mode,).
    """
    root = np.sqrt(weights).ravel()
    design = modes.reshape(len(root), -1) * root[:, None] * np.sqrt(variance)
    strengths, turn = np.linalg.eigh(design.real.T @ design.real + design.imag.T @ design.imag)
    projections = ((root * values.ravel()).conj() @ design).real @ turn
    factors = np.logspace(-4, 8, 49)[:, None]
    totals = 1 + factors * np.maximum(strengths, 0)
    best = (factors * projections**2 / totals - np.log(totals)).sum(axis=1).argmax()
    return modes @ (np.sqrt(variance) * (turn @ (projections * factors[best] / totals[best])))
