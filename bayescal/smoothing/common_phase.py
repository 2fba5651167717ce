"""The phase that all feeds of one polarisation share. It is arbitrary in each sample."""

from collections.abc import Callable, Sequence

import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.reduction.relative.gauge import unit
from bayescal.smoothing.learning import Mapper
from bayescal.smoothing.measuring import rough_phase


def common_phase(
    read: Callable[[int], Complex], rows: Sequence[int], freqs: Real, mapper: Mapper
) -> Complex:
    """Return phasors, shape (time, frequency), that leave each feed's phase smooth.

    They are zero where no feed has a gain.

    Args:
        read: Gives a feed's gains by its row, zero where flagged.
        rows: Those of the feeds that have gains. The first should have the most.
        freqs: In Hz.
        mapper: Runs the feeds.
    """
    phase = unit(read(rows[0]))

    def vote(row: int) -> Complex:
        phasors = unit(read(row))
        if not (ratios := phasors * phase.conj()).any():
            return np.where(phase == 0, phasors, 0)
        course, cable, rest = rough_phase(ratios, freqs)
        return phasors * np.exp(-1j * (cable + rest)) * np.exp(-1j * course)[:, None]

    for _ in range(2):
        phase = unit(sum(mapper(vote, rows), start=np.zeros_like(phase)))
    return phase
