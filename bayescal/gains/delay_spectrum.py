"""The smoother's default prior, which learns how much power the gains have at each delay."""

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes, Complex, Integer, Real
from bayescal.gains import shapes
from bayescal.gains.base import GainModel
from bayescal.gains.basis import GainBasis
from bayescal.gains.feed import AMPLITUDE, ANY_SIZE, PHASE, FeedDrift, FeedModes, FeedPrior
from bayescal.gains.spectral import FreeGains

BANDPASS = 130e-9
"""The delay in s within which a dish and its receiver shape a gain: two round trips in HERA's."""
ALIKE = 4.0
"""The stiffness of feeds that are built alike. Sizes then follow Student's t with four degrees."""
ABSENT = 1e-8
"""The starting size of a mode that is left out until the data demand it."""

# Power changes fastest at short delays, so the ranges widen outwards.
_EDGES = 1e-9 * np.array([40, 80, 130, 200, 300, 450, 650, 900, 1200, 1600, 2200, 3000, 4000])
# Waves repeat. Their period exceeds the span of the data by a half, so that its two ends are free.
_OVERSAMPLING = 1.5
# A gain is unrelated to itself this many Hz away, so a wide band needs no greater excess.
_WIDEST_EXCESS = 25e6
# A tenth of a degree changes a receiver's gain by about this much.
_DRIFT = 1e-3
# Receivers follow the temperature, which takes minutes to change.
_SHORTEST_PERIOD, _FEWEST_CYCLES, _MOST_CYCLES = 300.0, 6, 48


def delay_waves(freqs: Real, max_delay: float) -> tuple[Complex, Real, Integer]:
    """Return exp(2πiντ), shape (frequency, mode), with each mode's τ in s and its range of |τ|."""
    spacing = float(np.median(np.diff(freqs))) if len(freqs) > 1 else 1.0
    width = np.ptp(freqs) + spacing
    step = 1 / min(_OVERSAMPLING * width, width + _WIDEST_EXCESS)
    count = int(min(max_delay, 0.5 / spacing) / step)
    delays = step * np.arange(-count, count + 1)
    angles = 2 * np.pi * step * (freqs - (freqs[0] + freqs[-1]) / 2)
    # Multiples of the rounded angles are exact, so a product of two waves is a third to 16 digits.
    later = np.exp(1j * np.outer(np.round(angles * 2**36) / 2**36, np.arange(count + 1)))
    waves = np.c_[later[:, :0:-1].conj(), later]
    return waves, delays, np.digitize(np.abs(delays), _EDGES)


def slow_courses(seconds: Real) -> FeedModes:
    """Return a straight line and waves in time, whose sizes are learned for each octave."""
    span = max(float(np.ptp(seconds)), 1.0)
    cycles = min(np.clip(span / _SHORTEST_PERIOD, _FEWEST_CYCLES, _MOST_CYCLES), len(seconds) / 4)
    turns = np.arange(1, max(int(_OVERSAMPLING * cycles), 1) + 1)
    x = (seconds - seconds[0]) / span - 0.5
    angles = 2 * np.pi * np.outer(x, turns / _OVERSAMPLING)
    # Autocorrelations show a trend far more precisely than a few waves can follow it.
    return FeedModes(
        shapes=np.c_[2 * x, np.cos(angles), np.sin(angles)],
        std=_DRIFT,
        limits=ANY_SIZE,
        ranges=np.r_[0, 1 + np.tile(np.log2(turns).astype(int), 2)],
        stiffness=ALIKE,
        delays=np.r_[0.5, np.tile(turns, 2)] / _OVERSAMPLING / span,
    )


@attrs.frozen(kw_only=True)
class DelaySpectrumGains(GainModel):
    """Each feed's ln g as waves in frequency, with their power at each delay learned from the data.

    The broad shape and the reflections may drift. This is a prior for the `Smoother`. In a
    `Calibrator` it leaves every channel free.

    Attributes:
        max_delay: Nothing that ripples faster is kept.
        cutoff: Beyond this delay, only reflections are kept.
        reflections: Whether single delays may stand far above their neighbours.
    """

    max_delay: float = fields.quantity("s", default="5 us", within=(1e-9, 1e-3))
    cutoff: float | None = fields.quantity("s", default=None, within=(1e-9, 1e-3))
    reflections: bool = fields.flag(default=True)

    def basis(self, axes: Axes) -> GainBasis:
        return FreeGains().basis(axes)

    def feed_prior(self, axes: Axes) -> FeedPrior:
        cutoff = np.inf if self.cutoff is None else self.cutoff
        waves, delays, ranges = delay_waves(
            axes.freqs, self.max_delay if self.reflections else min(self.max_delay, cutoff)
        )
        low, high = np.abs(delays) < min(BANDPASS, cutoff), np.abs(delays) >= BANDPASS
        ranges = 2 * ranges + (delays < 0)
        learned = FeedModes(shapes=waves, std=0.03, limits=ANY_SIZE, stiffness=ALIKE)
        bandpass = attrs.evolve(
            learned, shapes=waves[:, low], std=0.01, ranges=ranges[low], delays=delays[low]
        )
        ripples = FeedModes(
            shapes=waves[:, high],
            std=ABSENT,
            limits=ANY_SIZE,
            ranges=ranges[high],
            stiffness=ALIKE,
            sparse=self.reflections,
            delays=delays[high],
            cutoff=cutoff,
        )
        broad = shapes.orthonormal(shapes.polynomials(axes.freqs, 3))
        slope = attrs.evolve(learned, shapes=broad[:, 1:2], ranges=0, parts=AMPLITUDE)
        bends = attrs.evolve(
            learned, shapes=broad[:, 2:], ranges=np.arange(len(broad.T))[2:], parts=AMPLITUDE
        )
        dispersion = attrs.evolve(bends, std=learned.std / 10, parts=PHASE)
        courses = slow_courses(axes.seconds)
        drifting = broad[:, :3]
        repeated = np.repeat(courses.shapes[:, None], len(drifting.T), axis=1)
        return FeedPrior(
            spectrum=(bandpass, ripples, slope, bends, dispersion),
            drifts=tuple(
                FeedDrift(
                    spectra=drifting, courses=attrs.evolve(courses, shapes=repeated, parts=parts)
                )
                for parts in (AMPLITUDE, PHASE)
            ),
            reflection_drift=attrs.evolve(courses, parts=AMPLITUDE) if self.reflections else None,
            steps=True,
        )
