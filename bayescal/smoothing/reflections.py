"""The reflections in a smooth spectrum: peaks in delay that stand above all around them."""

import attrs
import numpy as np
from scipy import fft

from bayescal.core.data import Complex, Inexact, Real
from bayescal.gains.delay_spectrum import BANDPASS
from bayescal.gains.shapes import polynomials
from bayescal.reduction.flagging.interference import running_median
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

    Attributes:
        resolution: In s.
        delays: Those of the transform, in s.
        fine: Marks those that are clear of the bandpass and positive.
    """

    def __init__(self, freqs: Real) -> None:
        self._freqs = freqs
        spacing = float(np.median(np.diff(freqs))) if len(freqs) > 1 else 1.0
        self._places = np.round((freqs - freqs[0]) / spacing).astype(int)
        count = self._places[-1] + 1
        self.resolution = 1 / (count * spacing)
        self.delays = fft.fftfreq(fft.next_fast_len(_OVERSAMPLING * count), spacing)
        self.fine = self.delays >= max(BANDPASS, _LOBE / 2 * self.resolution)
        angles = 2 * np.pi * (self._places + 1) / (count + 1)
        taper = np.cos(np.outer(angles, range(4))) @ _BLACKMAN_HARRIS
        self._taper = taper / taper.sum()

    def __call__(self, values: Inexact) -> Complex:
        """Return the coefficient of exp(2πiντ) at each delay, once a parabola is taken out."""
        trend, roots = polynomials(self._freqs, 2), np.sqrt(self._taper)
        rest = values - trend @ np.linalg.lstsq(trend * roots[:, None], values * roots)[0]
        grid = np.zeros(len(self.delays), dtype=complex)
        np.add.at(grid, self._places, self._taper * rest)
        return fft.fft(grid) * np.exp(-2j * np.pi * self._freqs[0] * self.delays)

    def fine_power(self, values: Real) -> float:
        """Return the power of an amplitude's fast ripples, in arbitrary units."""
        return float((np.abs(self(values)[self.fine]) ** 2).sum())

    def coefficient(self, values: Real, delay: float) -> complex:
        """Return that of a `Reflection` in an amplitude, at any delay."""
        wave = np.exp(-2j * np.pi * self._freqs * abs(delay))
        return complex(2 * (self._taper * (values - self._taper @ values)) @ wave)

    def reflections(self, log_gain: Complex, information: float) -> list[Reflection]:
        """List those of ln g, the strongest first.

        `information` is the sum of 1/variance over all the measurements of that spectrum.
        """
        powers = np.abs(2 * self(log_gain.real)[self.delays >= 0]) ** 2
        if not information or len(powers) < 3:
            return []
        coarse = running_median(powers[:: _OVERSAMPLING // 2], 2 * _SURROUNDINGS + 1) / np.log(2)
        around = np.repeat(coarse, _OVERSAMPLING // 2)[: len(powers)]
        factors = log_bayes_factor(powers / (around + 2 / information), len(self._freqs))
        peaks = np.r_[False, (powers[1:-1] > powers[:-2]) & (powers[1:-1] >= powers[2:]), False]
        sides, found = np.abs(self(log_gain)), []
        for at in np.flatnonzero(peaks & (factors > np.log(ODDS)) & self.fine[: len(powers)]):
            low, top, high = np.log(powers[at - 1 : at + 2])
            delay = self.delays[1] * (at + (high - low) / (2 * (2 * top - low - high)))
            found.append(
                Reflection(
                    delay=float(delay if sides[at] >= (1 - 1e-6) * sides[-at] else -delay),
                    coefficient=self.coefficient(log_gain.real, delay),
                    log_factor=float(factors[at]),
                )
            )
        return sorted(found, key=lambda each: -abs(each.coefficient))
