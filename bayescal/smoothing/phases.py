"""Unwrapping the feeds' phases, and finding the one that they share, which is arbitrary."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from bayescal.core.data import Complex, Integer, Real
from bayescal.reduction.relative.delays import Delays
from bayescal.smoothing.batches import Mapper
from bayescal.smoothing.rows import Gaps, blurred, mean_of, quantile_of

# A phase is unwrapped about its means over these shares of the band.
_WIDE, _NARROW = 1 / 12, 1 / 48


def unit(values: Complex) -> Complex:
    """Return finite values over their sizes, and zero where they are zero."""
    sizes = np.abs(values)
    return values * np.divide(1, sizes, out=sizes, where=sizes > 0)


@attrs.frozen(kw_only=True, eq=False)
class RoughPhase:
    """Unwrapped phases whose sum is near that of some feeds' gains.

    Attributes:
        course: Shape (feed, time).
        cable: Shape (feed, frequency): a delay and an offset.
        rest: The same shape: a smooth rest of the spectrum.
    """

    course: Real
    cable: Real
    rest: Real

    @classmethod
    def of(cls, phasors: Complex, freqs: Real) -> "RoughPhase":
        """Follow some of shape (feed, time, frequency). Their sizes are 1, or 0 where flagged."""
        spectrum = phasors[np.arange(len(phasors)), (phasors != 0).sum(axis=2).argmax(axis=1)]
        for _ in range(2):
            levels = unit((phasors @ spectrum.conj()[..., None])[..., 0])
            spectrum = (levels.conj()[:, None] @ phasors)[:, 0]
        course = Gaps.of(levels != 0).unwrapped(np.angle(levels))
        middle = mean_of(course, levels != 0)[:, None]
        spectrum = spectrum * np.exp(1j * middle)
        cable = Delays.fit(spectrum, freqs)
        line = 2 * np.pi * np.outer(cable.delays, freqs) + cable.offsets[:, None]
        seen, spectrum = spectrum != 0, spectrum * np.exp(-1j * line)

        def smoothed(values: Complex, share: float) -> Real:
            parts = blurred(np.array([values.imag, values.real]), max(share * len(freqs), 1.0))
            return np.arctan2(*parts)

        # Only the wide mean is unwrapped, so that a run of bad channels cannot slip a whole turn.
        gaps = Gaps.of(seen)
        rest = gaps.unwrapped(smoothed(spectrum, _WIDE))
        rest = gaps.filled(rest + smoothed(spectrum * np.exp(-1j * rest), _NARROW))
        rest -= 2 * np.pi * np.round(quantile_of(rest, seen) / (2 * np.pi))[:, None]
        return cls(course=course - middle, cable=line, rest=rest)

    def taken_from(self, values: Complex) -> Complex:
        """Turn some values, shape (feed, time, frequency), back by these phases."""
        turned = values * np.exp(-1j * (self.cable + self.rest))[:, None]
        turned *= np.exp(-1j * self.course)[..., None]
        return turned


def common_phase(
    read: Callable[[Integer], Complex],
    batches: Sequence[Integer],
    reference: int,
    freqs: Real,
    mapper: Mapper,
) -> Complex:
    """Return phasors, shape (time, frequency), that leave each feed's phase smooth.

    They are zero where no feed has a gain.

    Args:
        read: Gives some feeds' gains by their rows, zero where flagged.
        batches: The rows of the feeds that have gains.
        reference: That of the feed that has the most.
        freqs: In Hz.
        mapper: Runs the batches.
    """
    phase = unit(read(np.array([reference]))[0])

    def votes(rows: Integer) -> Complex:
        phasors = unit(read(rows))
        # A feed that shares no sample with the others so far is not turned.
        return RoughPhase.of(phasors * phase.conj(), freqs).taken_from(phasors).sum(axis=0)

    for _ in range(2):
        phase = unit(sum(mapper(votes, batches), start=np.zeros_like(phase)))
    return phase
