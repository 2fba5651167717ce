"""Measuring the powers of s and e from the residuals of a fit."""

import numpy as np
from scipy import ndimage

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas import kernels
from bayescal.inference.antennas.baselines import Baselines, LengthClass
from bayescal.inference.antennas.covariance import ClassCovariance
from bayescal.inference.antennas.modes import ModeBasis

# With fewer repeated baselines than this, the scatter within groups is not known to 25%.
_FEWEST_REPEATS = 16
# A power is averaged over neighbouring modes in frequency until it rests on this many numbers.
_ENOUGH = 36


def measured_covariances(
    baselines: Baselines,
    bases: list[ModeBasis],
    coefficients: list[Complex],
    noise: Real,
    sizes: list[float],
) -> list[ClassCovariance]:
    """Measure e in each class, and s as well if any `sizes` are given.

    Args:
        baselines: With their classes of length.
        bases: The modes of each class.
        coefficients: Of each class's residuals in those modes.
        noise: Each baseline's variance.
        sizes: Each adds the measured s, with its amplitude times this.
    """
    antennas, repeats = len(baselines.positions), sum(each.repeats for each in baselines.classes)
    # The gains have absorbed one part of the residuals for each antenna.
    absorbed = (antennas - 0.5) / (repeats if repeats > 2 * antennas else len(noise))
    factor, found = sum(size**2 for size in sizes), []
    for members, modes, values in zip(baselines.classes, bases, coefficients, strict=True):
        level = noise[members.rows]
        nothing: Real = np.zeros(values.shape[1:])
        own, shared = None, nothing
        if members.repeats >= _FEWEST_REPEATS:
            own, shared = _departure_and_sky(values, level, members)
        if sizes and own is None:
            # s and e cannot be told apart. To call it all e assumes the least.
            own = factor * _power(np.abs(values) ** 2, np.ones(len(level)), level, len(level))
        own = nothing if own is None else own / (1 - absorbed)
        found.append(
            ClassCovariance(
                members=members, modes=modes, noise=level, own=own, shared=factor * shared
            )
        )
    return found


def _departure_and_sky(
    coefficients: Complex, noise: Real, members: LengthClass
) -> tuple[Real, Real]:
    """Return the powers of e and of s in each mode."""
    totals = members.total(1 / noise)
    shares = 1 / noise / totals[members.groups]
    means = members.total(shares.astype(coefficients.real.dtype)[:, None, None] * coefficients)
    # What is left of each baseline's own e, and what it gains of its partners'.
    in_mean = members.total(shares**2)
    left = 1 - 2 * shares + in_mean[members.groups]
    squares = np.abs(coefficients - means[members.groups]) ** 2
    own = _power(squares, left, (1 - shares) * noise, members.repeats)
    return own, _power(
        np.abs(means) ** 2, np.ones(len(means)), 1 / totals, len(means), in_mean, own
    )


def _power(
    squares: Real,
    factors: Real,
    rest: Real,
    count: int,
    scales: Real | float = 0.0,
    other: Real | float = 0.0,
) -> Real:
    """Fit ⟨squares⟩ = factors × power + rest + scales × other, for the power in each mode.

    The first axis holds `count` independent numbers. `other` is a known power in each mode.
    """
    width = 2 * int(_ENOUGH / count / 2 + 0.5) + 1 if count > _ENOUGH / 9 else 9

    def smoothed(power: Real) -> Real:
        return ndimage.uniform_filter1d(power.clip(0), width, axis=1, mode="nearest").clip(0)

    scales, sums = scales + 0 * rest, np.zeros((2, squares[0].size))
    excess = squares.sum(axis=0).astype(float) - rest.sum() - scales.sum() * other
    powers = np.array([first := smoothed(excess / factors.sum()), other + 0 * first])
    # The second round gives noisy baselines less weight where the noise matters.
    flat = squares.reshape(len(squares), -1)
    kernels.weighted_excess(flat, factors, rest, scales, powers.reshape(2, -1), sums)
    return smoothed((sums[0] / sums[1]).reshape(first.shape))
