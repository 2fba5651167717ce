"""Measuring the modes and the powers of s and e from the residuals of a fit."""

import numpy as np
from scipy import ndimage

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas.baselines import Baselines, LengthClass
from bayescal.inference.antennas.covariance import ClassCovariance, ModeBasis

# Each round about halves the error of a power's logarithm, which starts at up to ten decades.
_ROUNDS = 12
# The waves are this many times denser than the resolution, so that the span's two ends are free.
_OVERSAMPLING = 2
# With fewer repeated baselines than this, the scatter within groups is not known to 25%.
_FEWEST_REPEATS = 16
# A power is averaged over neighbouring modes in frequency until it rests on this many numbers.
_ENOUGH = 36


def stationary_modes(sample: Complex, points: Real, whitening: Real, noise: float) -> Complex:
    """Return the eigenvectors of the stationary covariance that best explains a measured one.

    It is Σ p_k e_k e_kᴴ + noise for waves e_k, and the powers p_k climb the Gaussian likelihood by
    multiplicative steps. The eigenvectors of `sample` itself would hold the errors of the gains.

    Args:
        sample: Shape (point, point): the mean of x xᴴ. If it is real, so are the modes.
        points: Times or frequencies, in any unit and with any gaps.
        whitening: Shape (point,): the factor by which x has been multiplied.
        noise: The white variance of x.
    """
    if (count := len(points)) == 1:
        return np.ones((1, 1), complex)
    spacing, real = np.median(np.diff(points)), np.isrealobj(sample)
    rates = np.fft.fftfreq(_OVERSAMPLING * min(round(np.ptp(points) / spacing) + 1, 4 * count))
    waves = whitening[:, None] * np.exp(
        2j * np.pi * np.outer((points - points[0]) / spacing, rates[rates >= 0] if real else rates)
    )
    parts = np.stack([waves.real, waves.imag], axis=1) if real else waves[:, None]
    flat = parts.reshape(count, -1)

    def along(matrix: Complex, vectors: Complex) -> Real:
        return (vectors.conj() * (matrix @ vectors)).real.reshape(parts.shape).sum(axis=(0, 1))

    def kernel(powers: Real) -> Complex:
        return (parts * powers).reshape(count, -1) @ flat.conj().T

    # Single precision hides anything weaker than this.
    floor = max(noise, 1e-12 * np.trace(sample).real) * np.eye(count)
    powers = (along(sample, flat).clip(0) + noise * count) / count**2
    for _ in range(_ROUNDS):
        solved = np.linalg.solve(kernel(powers) + floor, flat)
        expected = (flat.conj() * solved).real.reshape(parts.shape).sum(axis=(0, 1))
        powers = powers * along(sample, solved).clip(0) / expected
    return np.linalg.eigh(kernel(powers))[1][:, ::-1].astype(complex)


def measured_modes(
    residuals: Complex, noise: Real, points: tuple[Real, Real], whitening: Real
) -> ModeBasis:
    """Return the modes of one class's whitened residuals, given each baseline's noise variance.

    `points` are the times and the frequencies, and `whitening` has shape (time, frequency).
    """
    scales = np.sqrt(np.mean(np.abs(residuals) ** 2, axis=(1, 2)) + noise)
    rows, level = residuals / scales[:, None, None], float(np.mean(noise / scales**2))
    by_time = rows.swapaxes(0, 1).reshape(rows.shape[1], -1)
    by_channel = rows.reshape(-1, rows.shape[2])
    in_time = by_time @ by_time.conj().T / by_time.shape[1]
    # The sky is as bright on one side of a baseline as on the other, so delays are symmetric.
    in_frequency = (by_channel.T @ by_channel.conj()).real / len(by_channel)
    times = stationary_modes(in_time, points[0], whitening.mean(axis=1), level)
    channels = stationary_modes(in_frequency, points[1], whitening.mean(axis=0), level)
    return ModeBasis(times=times.astype(residuals.dtype), channels=channels.astype(residuals.dtype))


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
        own, shared = _departure_power(values, level, members), nothing
        if sizes and own is None:
            # s and e cannot be told apart. To call it all e assumes the least.
            own = factor * _power(np.abs(values) ** 2, np.ones(len(level)), level, len(level))
        elif sizes and own is not None:
            shared = factor * _sky_power(values, level, members, own)
        own = nothing if own is None else own / (1 - absorbed)
        found.append(
            ClassCovariance(members=members, modes=modes, noise=level, own=own, shared=shared)
        )
    return found


def _departure_power(coefficients: Complex, noise: Real, members: LengthClass) -> Real | None:
    """Return the power of e in each mode, or None if too few baselines are repeated to show it."""
    if members.repeats < _FEWEST_REPEATS:
        return None
    weights = 1 / noise
    shares = weights / members.total(weights)[members.groups]
    mean = members.total(shares[:, None, None] * coefficients)[members.groups]
    # What is left of each baseline's own e, and what it gains of its partners'.
    left = 1 - 2 * shares + members.total(shares**2)[members.groups]
    squares = np.abs(coefficients - mean) ** 2
    return _power(squares, left, (1 - shares) * noise, members.repeats)


def _sky_power(coefficients: Complex, noise: Real, members: LengthClass, own: Real) -> Real:
    """Return the power of s in each mode, given that of e."""
    weights = 1 / noise
    shares = weights / members.total(weights)[members.groups]
    squares = np.abs(members.total(shares[:, None, None] * coefficients)) ** 2
    rest = members.total(shares**2)[:, None, None] * own + 1 / members.total(weights)[:, None, None]
    return _power(squares, np.ones(len(squares)), rest, len(squares))


def _power(squares: Real, factors: Real, rest: Real, count: int) -> Real:
    """Fit ⟨squares⟩ = factors × power + rest along the first axis, which holds `count` numbers."""
    factors, rest = factors[:, None, None], np.reshape(rest, (*rest.shape, 1, 1)[:3])
    width = 2 * int(_ENOUGH / count / 2 + 0.5) + 1 if count > _ENOUGH / 9 else 9
    excess = squares - rest
    weights: Real = np.ones(1)
    power: Real
    # The second round gives noisy baselines less weight where the noise matters.
    for _ in range(2):
        weights = np.broadcast_to(weights, squares.shape)
        power = ((weights * excess).sum(axis=0) / (weights * factors).sum(axis=0)).clip(0)
        power = ndimage.uniform_filter1d(power, width, axis=1, mode="nearest").clip(0)
        weights = factors / np.maximum(factors * power + rest, 1e-150) ** 2
    return power
