"""The total power of each feed, with structure that its gain does not have."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from bayescal.core.data import Axes, Complex, Integer, Real
from bayescal.core.errors import InputError
from bayescal.simulation.raw import RawEffects
from bayescal.simulation.ripples import ripple
from bayescal.simulation.streams import complex_normal, stream

# Round trips in s: over 3 to 15 m between a feed and its dish, and in 20 to 100 m of cable.
_RECEIVER_DELAYS, _OWN_DELAYS = (20e-9, 100e-9), (200e-9, 1000e-9)
# Chosen, not measured: lines sparse enough to be told from a ripple, which some antennas see
# a third more strongly than others.
_LINE_SHARE, _LINE_SCATTER = 0.1, 0.3


@attrs.frozen(kw_only=True, eq=False)
class Autocorrelations:
    """P = (receiver × exp(slow ripple) + sky) × exp(fast ripple) × (1 + lines), before the gains.

    Attributes:
        effects: The sizes of the ripples and the lines.
        axes: Times and channels.
        numbers: Shape (antenna,), of the antennas with data.
        receiver: The receivers' mean power in Jy.
        sky: Given a polarisation, it returns the sky's part in Jy, shape (time, frequency,
            antenna). It is called only if the effects ask for that part.
    """

    effects: RawEffects
    axes: Axes
    numbers: Integer
    receiver: float
    sky: Callable[[str], Complex]

    def __bool__(self) -> bool:
        """Say whether they differ from `receiver` at all."""
        effects = self.effects
        return bool(
            effects.autocorrelation_sky
            or effects.autocorrelation_noise
            or effects.receiver_ripple
            or effects.autocorrelation_ripple
            or effects.faint_interference
        )

    def power(self, feed: str) -> Real:
        """Return P of the feeds "e" or "n" in Jy, shape (time, frequency, antenna)."""
        effects = self.effects
        slow = effects.receiver_ripple * self._ripples("receiver_ripple", feed, _RECEIVER_DELAYS)
        fast = effects.autocorrelation_ripple * self._ripples(
            "autocorrelation_ripple", feed, _OWN_DELAYS
        )
        total = self.receiver * np.exp(slow) + self._from_sky(2 * feed).real
        if not (total > 0).all():
            raise InputError(
                "The sky makes some autocorrelations negative. Raise the system temperature, or "
                "leave autocorrelation_sky off."
            )
        return total * np.exp(fast) * (1 + self._lines(feed))

    def measured(self, pol: str, seed: int) -> Complex:
        """Return the autocorrelations in Jy, shape (time, frequency, antenna).

        `seed` draws their noise, whose variance is the two feeds' P multiplied, over Δν τ.
        """
        parallel = pol[0] == pol[1]
        values = self.power(pol[0]) + 0j if parallel else self._from_sky(pol)
        if not self.effects.autocorrelation_noise:
            return values
        # An antenna's ne is the conjugate of its en, noise and all.
        rng = stream(seed, "autocorrelation_noise", feeds="".join(sorted(pol)))
        deviates = complex_normal(rng, *values.shape)
        if parallel:
            deviates = np.sqrt(2) * deviates.real
        samples = np.outer(self.axes.durations, self.axes.widths)[..., None]
        sigma = np.sqrt(self.power(pol[0]) * self.power(pol[1]) / samples)
        return values + sigma * (deviates.conj() if pol == "ne" else deviates)

    def _from_sky(self, pol: str) -> Complex:
        if self.effects.autocorrelation_sky:
            return self.sky(pol)
        return np.zeros((*self.axes.shape, len(self.numbers)), dtype=complex)

    def _streams(self, effect: str, feed: str) -> list[np.random.Generator]:
        return [stream(self.effects.seed, effect, n, feeds=feed) for n in self.numbers.tolist()]

    def _ripples(self, effect: str, feed: str, delays: tuple[float, float]) -> Real:
        """Return each feed's own ripple of unit RMS, shape (frequency, antenna)."""
        streams = self._streams(effect, feed)
        return np.transpose([ripple(rng, self.axes.freqs, delays).real for rng in streams])

    def _lines(self, feed: str) -> Real:
        """Return the interference as a share of the power, shape (frequency, antenna)."""
        shared, channels = stream(self.effects.seed, "faint_channels"), len(self.axes.freqs)
        spectrum = shared.exponential(self.effects.faint_interference, channels)
        spectrum[shared.permutation(channels)[math.ceil(_LINE_SHARE * channels) :]] = 0
        streams = self._streams("faint_interference", feed)
        return np.transpose(
            [spectrum * rng.lognormal(0, _LINE_SCATTER, channels) for rng in streams]
        )
