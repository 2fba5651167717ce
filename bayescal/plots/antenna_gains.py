"""What the plots of gains show for a solution that fits each antenna, and so has no slopes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayescal.core.data import Complex, Real
from bayescal.reduction.relative.antenna_fit import median
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import unit
from bayescal.results.solution import Solution

SHAPES = ("Each |gain| / √A", "Each phase less its delay (rad)")
CHANGES = ("Sizes' RMS change (%)", "Phases' RMS change (rad)")


def relative(solution: Solution) -> Complex:
    """Return g/√A, shape (time or 1, frequency, antenna), NaN where flagged."""
    gains = solution.antenna_gains() * solution.amplitude[..., None] ** -0.5
    if solution.gain_errors is None or len(solution.gain_errors) > 1:
        return gains
    # Constant gains are flagged in each integration by itself, so any that has one will do.
    return np.take_along_axis(gains, np.isfinite(gains).argmax(axis=0)[None], axis=0)


def draw_shapes(axes: Sequence[Axes], solution: Solution, colour: str) -> None:
    """Draw one faint line an antenna on two axes, for the integration that has the most gains."""
    gains, freqs = relative(solution), solution.axes.freqs
    gains = gains[np.isfinite(gains).sum(axis=(1, 2)).argmax()]
    # The phase that all antennas share is arbitrary in each channel, so it goes twice: with the
    # fullest antenna's, for the delays to show, and then as the mean of what those leave.
    phasors = unit(gains) * unit(gains[:, np.isfinite(gains).sum(axis=0).argmax(), None]).conj()
    phasors *= Delays.fit(phasors.T, freqs).phasors(freqs).T.conj()
    phases = np.angle(phasors * phasors.sum(axis=1, keepdims=True).conj())
    alpha = float(np.clip(3 / np.sqrt(gains.shape[1]), 0.1, 0.7))
    shown = (np.abs(gains), np.where(phasors != 0, phases, np.nan))
    for ax, values, title in zip(axes, shown, SHAPES, strict=True):
        marker = "." if len(freqs) == 1 else None
        ax.plot(freqs / 1e6, values, color=colour, linewidth=0.6, alpha=alpha, marker=marker)
        ax.set_ylabel(title)


class Changes:
    """How far the antennas' gains have moved since the first that was seen of each."""

    def __init__(self) -> None:
        self._first: dict[float, Complex] = {}

    def of(self, solution: Solution) -> list[Real]:
        """Return what `CHANGES` name, each of shape (time or 1, frequency)."""
        gains = relative(solution)
        first = self._first.setdefault(solution.axes.freqs[0], gains[0].copy())
        for row in gains:
            np.copyto(first, row, where=np.isnan(first))
        with np.errstate(invalid="ignore"):
            ratios = gains / first
            logs = np.log(ratios * unit(unit(ratios).sum(axis=2, keepdims=True)).conj())
        sizes = logs.real - median(logs.real, axis=2)[..., None]
        return [
            np.sqrt(np.ma.masked_invalid(each**2).mean(axis=2).filled(np.nan))
            for each in (100 * sizes, logs.imag)
        ]
