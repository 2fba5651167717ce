"""The reflections in a smooth spectrum: peaks in delay that stand above all around them."""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bayescal.core.data import Complex, Inexact, Integer, Real
from bayescal.gains.delay_spectrum import BANDPASS
from bayescal.gains.shapes import polynomials
from bayescal.smoothing.learning import ODDS, log_bayes_factor

# This places a reflection to a sixteenth of a resolution element.
_OVERSAMPLING = 8
# The taper's main lobe reaches this many resolution elements to each side.
_LOBE = 4
# What surrounds a peak is the median of this many, of which its lobe fills a quarter.
_SURROUNDINGS = 8 * _LOBE
# The four-term taper, whose sidelobes are 92 dB down.
_BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)


@attrs.frozen(kw_only=True)
class Reflection:
    """The ripple Re(coefficient × exp(2πiν|τ|)) in ln |g|.

    Attributes:
        delay: τ in s.
        coefficient: Its size is the reflection's strength.
        log_factor: ln of its Bayes factor against the noise and the ripples around it.
    """

    delay: float
    coefficient: complex
    log_factor: float


class DelayTransform:
    """A tapered Fourier transform of spectra on some channels, given in Hz.

    Spectra have shape (spectrum, frequency).

    Attributes:
        resolution: In s.
        delays: Those of the transform, in s.
        fine: Among those that are not negative, marks the ones that are clear of the bandpass.
    """

    def __init__(self, freqs: Real) -> None:
        self._freqs = freqs
        spacing = float(np.median(np.diff(freqs))) if len(freqs) > 1 else 1.0
        self._places = np.round((freqs - freqs[0]) / spacing).astype(int)
        count = self._places[-1] + 1
        self.resolution = 1 / (count * spacing)
        self.delays = fft.fftfreq(fft.next_fast_len(_OVERSAMPLING * count), spacing)
        self._later = np.count_nonzero(self.delays >= 0)
        self.fine = self.delays[: self._later] >= max(BANDPASS, _LOBE / 2 * self.resolution)
        angles = 2 * np.pi * (self._places + 1) / (count + 1)
        taper = np.cos(np.outer(angles, range(4))) @ _BLACKMAN_HARRIS
        self._taper = taper / taper.sum()
        self._trend, roots = polynomials(freqs, 2), np.sqrt(self._taper)
        self._fit = np.linalg.pinv(self._trend * roots[:, None]) * roots

    def powers(self, values: Inexact) -> Real:
        """Return |coefficient|² of exp(2πiντ) at each delay, once a parabola is taken out.

        Real spectra get only the delays that are not negative.
        """
        rest = self._taper * (values - values @ self._fit.T @ self._trend.T)
        grid = np.zeros((len(values), len(self.delays)), rest.dtype)
        starts = np.flatnonzero(np.diff(self._places, prepend=-1))
        grid[:, self._places[starts]] = np.add.reduceat(rest, starts, axis=1)
        found = fft.fft(grid) if np.iscomplexobj(grid) else fft.rfft(grid)[:, : self._later]
        return found.real**2 + found.imag**2

    def fine_power(self, values: Real) -> float:
        """Return the total power of some amplitudes' fast ripples, in arbitrary units."""
        return float(self.powers(values)[:, self.fine].sum())

    def coefficients(self, values: Real, delays: Real | float) -> Complex:
        """Return that of a `Reflection` in each amplitude, at one delay or at one for each."""
        waves = np.exp(-2j * np.pi * np.abs(delays)[..., None] * self._freqs)
        return 2 * (self._taper * (values - (values @ self._taper)[:, None]) * waves).sum(axis=1)

    def reflections(self, log_gains: Complex, information: Real) -> list[list[Reflection]]:
        """List those of each ln g, the strongest first.

        `information` is the sum of 1/variance over all the measurements of each spectrum.
        """
        found: list[list[Reflection]] = [[] for _ in log_gains]
        powers, sides = 4 * self.powers(log_gains.real), self.powers(log_gains)
        middle, measured = powers[:, 1:-1], information[:, None] > 0
        peaks = (middle > powers[:, :-2]) & (middle >= powers[:, 2:]) & self.fine[1:-1] & measured
        rows, at = np.nonzero(peaks) + np.array([[0], [1]])
        around = _surroundings(powers, rows, at) + 2 / information[rows]
        factors = log_bayes_factor(powers[rows, at] / around, len(self._freqs))
        rows, at, factors = (each[factors > np.log(ODDS)] for each in (rows, at, factors))
        low, top, high = (np.log(powers[rows, at + step]) for step in (-1, 0, 1))
        delays = self.delays[1] * (at + (high - low) / (2 * (2 * top - low - high)))
        delays *= np.where(sides[rows, at] >= (1 - 2e-6) * sides[rows, -at], 1, -1)
        coefficients = self.coefficients(log_gains.real[rows], delays)
        for n in np.argsort(-np.abs(coefficients), kind="stable"):
            found[rows[n]].append(
                Reflection(
                    delay=float(delays[n]),
                    coefficient=complex(coefficients[n]),
                    log_factor=float(factors[n]),
                )
            )
        return found


def _surroundings(powers: Real, rows: Integer, at: Integer) -> Real:
    """Return the mean power around some places, from its median. The ends are mirrors."""
    step = _OVERSAMPLING // 2
    padded = np.pad(powers[:, ::step], [(0, 0), (_SURROUNDINGS, _SURROUNDINGS)], "reflect")
    windows = sliding_window_view(padded, 2 * _SURROUNDINGS + 1, axis=1)[rows, at // step]
    return np.sort(windows)[:, _SURROUNDINGS] / np.log(2)
