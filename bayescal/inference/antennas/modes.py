"""The modes in time and in frequency in which the missing sky is taken to be uncorrelated."""

import attrs
import numpy as np
from scipy import linalg, ndimage

from bayescal.core.data import Complex, Inexact, Real

# Each round about halves the error of a power's logarithm, which starts at up to ten decades.
_ROUNDS = 12
# The waves are this many times denser than the resolution, so that the span's two ends are free.
_OVERSAMPLING = 2
# With more points than this, it pays to leave out the waves that hold only noise.
_MANY_POINTS = 48
# A wave is kept if it lies within this many of one whose power is so many σ above the noise's.
_MARGIN, _CLEAR = 3 * _OVERSAMPLING, 4.0
# Waves span no direction in which they are weaker than this. Single precision hides it.
_HIDDEN = 1e-7


def to_planes(values: Inexact) -> Real:
    """Put the real and the imaginary part on a first axis, so that real matrices act on both."""
    return np.stack([values.real, values.imag])


def from_planes(planes: Real | list[Real]) -> Complex:
    """Undo `to_planes`."""
    values: Complex = np.empty(planes[0].shape, np.result_type(planes[0], np.complex64))
    values.real, values.imag = planes
    return values


def _times(planes: Real, matrix: Inexact) -> Real:
    if np.iscomplexobj(matrix):
        return to_planes(from_planes(planes) @ matrix)
    return (planes.reshape(-1, len(matrix)) @ matrix.real).reshape(planes.shape)


@attrs.frozen(kw_only=True, eq=False)
class ModeBasis:
    """Products of a mode in time and a mode in frequency, for whitened visibilities.

    Attributes:
        times: Unitary, shape (time, mode), the strongest first. For one time it is 1.
        channels: Unitary, shape (frequency, mode), the strongest first. Real ones cost half.
    """

    times: Inexact
    channels: Inexact

    def in_time(self, values: Complex) -> Complex:
        """Transform the time axis alone."""
        return values if len(self.times) == 1 else self.times.conj().T @ values

    def planes(self, values: Complex) -> Real:
        """Return the coefficients of visibilities, as `to_planes` does."""
        return _times(to_planes(self.in_time(values)), self.channels.conj())

    def forward(self, values: Complex) -> Complex:
        """Return the coefficients of visibilities."""
        return from_planes(self.planes(values))

    def back(self, planes: Real) -> Complex:
        """Undo `planes`."""
        values = from_planes(_times(planes, self.channels.T))
        return values if len(self.times) == 1 else self.times @ values

    def variances(self, powers: Real) -> Real:
        """Return the variance of each sample, given that of each coefficient."""
        by_channel = _times(powers, np.abs(self.channels.T) ** 2)
        return by_channel if len(self.times) == 1 else np.abs(self.times) ** 2 @ by_channel


def measured_modes(
    residuals: Complex, noise: Real, points: tuple[Real, Real], whitening: Real
) -> ModeBasis:
    """Return the modes of one class's whitened residuals, given each baseline's noise variance.

    `points` are the times and the frequencies, and `whitening` has shape (time, frequency).
    """
    count, times, channels = residuals.shape
    flat = residuals.reshape(count, -1)
    scales = np.sqrt(np.vecdot(flat, flat).real / flat.shape[1] + noise)
    rows = residuals * (1 / scales).astype(flat.real.dtype)[:, None, None]
    level, by_time = float(np.mean(noise / scales**2)), rows.swapaxes(0, 1).reshape(times, -1)
    # The sky is as bright on one side of a baseline as on the other, so delays are symmetric.
    by_channel = to_planes(rows).reshape(-1, channels)
    in_time, in_frequency = (
        stationary_modes(products / terms, terms, along, factors, level)
        for products, terms, along, factors in (
            (by_time @ by_time.conj().T, count * channels, points[0], whitening.mean(axis=1)),
            (by_channel.T @ by_channel, count * times, points[1], whitening.mean(axis=0)),
        )
    )
    return ModeBasis(
        times=in_time.astype(residuals.dtype), channels=in_frequency.astype(by_channel.dtype)
    )


def stationary_modes(
    sample: Inexact, terms: int, points: Real, whitening: Real, noise: float
) -> Inexact:
    """Return the eigenvectors of the stationary covariance that best explains a measured one.

    It is Σ p_k e_k e_kᴴ + noise for waves e_k, and the powers p_k climb the Gaussian likelihood by
    multiplicative steps. The eigenvectors of `sample` itself would hold the errors of the gains.

    Args:
        sample: Shape (point, point): the mean of x xᴴ. If it is real, so are the modes.
        terms: The number of x in that mean.
        points: Times or frequencies, in any unit and with any gaps.
        whitening: Shape (point,): the factor by which x has been multiplied.
        noise: The white variance of x.
    """
    if (count := len(points)) == 1:
        return np.ones((1, 1))
    parts = whitening[:, None, None] * _waves(points, real=np.isrealobj(sample))
    # Single precision hides anything weaker than this.
    sample, floor = sample.astype(parts.dtype), max(noise, 1e-12 * np.trace(sample).real)
    if count <= _MANY_POINTS:
        return _fitted_modes(sample, parts, floor, count)
    parts = parts[..., _above_noise(sample, terms, parts, noise)]
    axes, steps, _ = linalg.qr(parts.reshape(count, -1), pivoting=True, check_finite=False)
    span = axes[:, : np.count_nonzero(np.abs(steps.diagonal()) > _HIDDEN * np.abs(steps[0, 0]))]
    sample, parts = span.conj().T @ sample @ span, np.tensordot(span.conj().T, parts, 1)
    span[:] = span @ _fitted_modes(sample, parts, floor, count)
    return axes


def _waves(points: Real, *, real: bool) -> Inexact:
    """Return shape (point, part, wave). A real wave has a cosine and a sine as its parts."""
    spacing = np.median(np.diff(points))
    count = _OVERSAMPLING * min(round(np.ptp(points) / spacing) + 1, 4 * len(points))
    rates = np.fft.fftfreq(count)
    phases = 2 * np.pi * np.outer((points - points[0]) / spacing, rates)
    if not real:
        return np.exp(1j * phases)[:, None]
    return np.stack([wave(phases[:, rates >= 0]) for wave in (np.cos, np.sin)], axis=1)


def _along(matrix: Inexact, parts: Inexact) -> Real:
    """Return eᴴ matrix e for each wave."""
    return (parts.conj() * np.tensordot(matrix, parts, 1)).real.sum(axis=(0, 1))


def _above_noise(sample: Inexact, terms: int, parts: Inexact, noise: float) -> np.ndarray:
    """Index the slowest waves, and those near any that holds more than noise."""
    # The taper keeps strong waves from showing in all the others.
    tapered = parts * np.blackman(len(parts) + 2)[1:-1, None, None]
    powers = _along(sample, tapered) / (np.abs(tapered) ** 2).sum(axis=(0, 1))
    # The stated noise may be too low. The quietest quarter of the waves shows how far.
    strong = powers > max(noise, np.quantile(powers, 0.25)) * (1 + _CLEAR / np.sqrt(terms))
    strong[0] = True
    mode = "wrap" if np.iscomplexobj(parts) else "constant"
    return np.flatnonzero(ndimage.maximum_filter1d(strong, 2 * _MARGIN + 1, mode=mode))


def _fitted_modes(sample: Inexact, parts: Inexact, floor: float, count: int) -> Inexact:
    """Fit the powers of some waves, which had `count` points before any change of axes."""
    flat, white = parts.reshape(len(parts), -1), floor * np.eye(len(parts))

    def covariance(powers: Real) -> Inexact:
        return (parts * powers).reshape(flat.shape) @ flat.conj().T

    powers = (_along(sample, parts).clip(0) + floor * count) / count**2
    for _ in range(_ROUNDS):
        solved = np.linalg.solve(covariance(powers) + white, flat).reshape(parts.shape)
        expected = (parts.conj() * solved).real.sum(axis=(0, 1))
        powers = powers * _along(sample, solved).clip(0) / expected
    return np.linalg.eigh(covariance(powers))[1][:, ::-1]
