"""Finding the antennas that have no signal, and the antennas and channels that fit badly."""

import attrs
import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.calibration.antennas.chi_squares import (
    Residuals,
    antenna_chi_squares,
    channel_misfits,
)
from bayescal.calibration.problem import GainProblem
from bayescal.core.data import Boolean, Integer, Real
from bayescal.core.errors import NoDataError
from bayescal.inference.antennas.start import Start
from bayescal.reduction.reasons import Reason

# In σ: noise alone passes it for one antenna in a few thousand.
_DETECTED = 4.0


@attrs.frozen(kw_only=True, eq=False)
class Screened:
    """A block of the good antennas, with a start for their gains.

    Attributes:
        flagged: The numbers of the other antennas that have data, by the reason.
        channel_misfits: Shape (frequency,): the power of each channel's residuals over its
            neighbours'. Where that is high, the block's weights are lowered to match.
    """

    block: AntennaBlock
    start: Start
    flagged: dict[str, Integer]
    channel_misfits: Real

    @classmethod
    def of(cls, problem: GainProblem, max_chi2: float) -> "Screened":
        """Fit by least squares again and again, until no bad antenna is left."""
        numbers, live = problem.visibilities.antennas.numbers, problem.weights.any(axis=(0, 1))
        reasons = np.full(len(numbers), Reason.NO_DATA)
        reasons[np.concatenate([end[live] for end in problem.ends])] = Reason.NONE
        while True:
            block = AntennaBlock.of(problem, reasons == Reason.NONE)
            start = Start.of(block.baselines, block.data, block.known, block.weights, block.freqs)
            if (silent := _without_signal(start)).all():
                raise NoDataError(
                    f"No antenna's {problem.visibilities.pol} data correlate with the known sky "
                    "above the noise. Check the model's field, or take a longer or wider block."
                )
            misfits, excess = channel_misfits(residuals := Residuals.of(block, start), max_chi2)
            if excess.any():
                block.weights[:] /= 1 + excess
                start = Start.of(
                    block.baselines, block.data, block.known, block.weights, block.freqs
                )
                residuals = Residuals.of(block, start)
            poor = ~silent & (antenna_chi_squares(block, residuals) > max_chi2)
            reasons[block.antennas[silent]] = Reason.NO_SIGNAL
            reasons[block.antennas[poor]] = Reason.POOR_FIT
            if not (silent | poor).any():
                break
        reasons[np.setdiff1d(np.flatnonzero(reasons == Reason.NONE), block.antennas)] = (
            Reason.UNTIED
        )
        named = (Reason.NO_SIGNAL, Reason.POOR_FIT, Reason.UNTIED)
        flagged = {each.text: numbers[reasons == each] for each in named if each in reasons}
        return cls(block=block, start=start, flagged=flagged, channel_misfits=misfits)


def _without_signal(start: Start) -> Boolean:
    """Mark the antennas that show the sky neither at their best delay nor channel by channel."""
    counts = np.maximum(np.count_nonzero(start.spectra, axis=1), 1)
    coherent = np.abs(start.spectra.sum(axis=1)) ** 2 / counts
    incoherent = (np.abs(start.spectra) ** 2).sum(axis=1) - counts
    limit = _DETECTED**2 / 2
    return (coherent < limit + np.log(counts)) & (incoherent < limit + _DETECTED * np.sqrt(counts))
