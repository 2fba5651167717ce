"""Phases that are straight lines in frequency."""

import attrs
import numpy as np
from scipy import fft

from bayescal.core.data import Complex, Real, divide_or_zero

# The peak is then within an eighth of a resolution element of the grid, from where it is refined.
_OVERSAMPLING = 4
# This bounds the transform when a few channels lie far closer together than the rest.
_MOST_BINS = 2**13


@attrs.frozen(kw_only=True, eq=False)
class Delays:
    """The phases 2πντ + φ of several spectra.

    Attributes:
        delays: τ in s, shape (spectrum,).
        offsets: φ in rad, likewise.
    """

    delays: Real
    offsets: Real

    @classmethod
    def fit(cls, spectra: Complex, freqs: Real) -> "Delays":
        """Maximise Re Σ spectra × exp(−i phase) for weighted spectra, (spectrum, frequency)."""
        centre = freqs.mean()
        lever, delays = 2 * np.pi * (freqs - centre), _strongest(spectra, freqs)
        sizes = np.abs(spectra)
        spread = lever - divide_or_zero(sizes @ lever, sizes.sum(axis=1))[:, None]
        for _ in range(3):
            turned = spectra * np.exp(-1j * delays[:, None] * lever)
            turned *= np.exp(-1j * np.angle(turned.sum(axis=1)))[:, None]
            curvature = (np.maximum(turned.real, 0) * spread**2).sum(axis=1)
            # One channel has no delay, but rounding may leave it some curvature.
            curvature *= np.count_nonzero(sizes, axis=1) > 1
            delays = delays + divide_or_zero((turned.imag * spread).sum(axis=1), curvature)
        middle = np.angle((spectra * np.exp(-1j * delays[:, None] * lever)).sum(axis=1))
        return cls(delays=delays, offsets=middle - 2 * np.pi * centre * delays)

    def phasors(self, freqs: Real) -> Complex:
        """Return exp(i phase), shape (spectrum, frequency)."""
        return np.exp(1j * (2 * np.pi * np.outer(self.delays, freqs) + self.offsets[:, None]))


def _strongest(spectra: Complex, freqs: Real) -> Real:
    """Return the delay at each spectrum's peak, to a fraction of the resolution."""
    if len(freqs) < 2:
        return np.zeros(len(spectra))
    step = max(float(np.median(np.diff(freqs))), np.ptp(freqs) / _MOST_BINS)
    bins = np.round((freqs - freqs[0]) / step).astype(int)
    grid = np.zeros((len(spectra), fft.next_fast_len(_OVERSAMPLING * (bins[-1] + 1))), np.complex64)
    grid[:, bins] = divide_or_zero(spectra, np.abs(spectra).max(axis=1, keepdims=True))
    return fft.fftfreq(grid.shape[1], step)[np.abs(fft.fft(grid)).argmax(axis=1)]
