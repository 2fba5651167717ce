"""From each feed's night to the few numbers that say anything about a smooth gain.

Each measurement is fitted as z(t, ν) = mean(ν) + Σ_k series_k(t) spectrum_k(ν), with series of zero
mean. The mean and the series are then independent, so that each can be smoothed by itself, and
nothing after this step grows with the product of integrations and channels.
"""

from itertools import pairwise

import attrs
import numpy as np

from bayescal.core.data import Complex, Integer, Real, divide_or_zero
from bayescal.smoothing.common import Measured
from bayescal.smoothing.phases import RoughPhase, unit
from bayescal.smoothing.separating import Separated
from bayescal.smoothing.series import FEWEST_STEPS, jumps

# A smaller jump in time is left to the drift. Correlators step their levels by 0.25 dB or more.
_LEAST_JUMP = 0.005


def between_jumps(gains: Complex) -> list[tuple[int, int]]:
    """Cut the times of gains, (time, frequency), where their level, phase or delay jumps."""
    rows = np.flatnonzero(gains.any(axis=1))
    if len(rows) <= FEWEST_STEPS:
        return [(0, len(gains))]
    products = gains[rows[1:]] * gains[rows[:-1]].conj()
    sizes, seen = np.abs(gains[rows]), products != 0
    logs = np.diff(np.log(sizes, out=np.zeros_like(sizes), where=sizes > 0), axis=0)
    halves = [each.sum(axis=1) for each in np.array_split(products, 2, axis=1)]
    steps = np.c_[
        divide_or_zero((logs * seen).sum(axis=1), seen.sum(axis=1)),
        np.angle(halves[0] + halves[1]),
        np.angle(halves[1] * halves[0].conj()),
    ]
    return list(pairwise([0, *rows[1:][jumps(steps, _LEAST_JUMP)[0]].tolist(), len(gains)]))


@attrs.frozen(kw_only=True, eq=False)
class Stretches:
    """Some feeds, each between two of its jumps. Every array has these *parts* on its first axis.

    Attributes:
        rows: The feed's place among the antennas.
        spans: Shape (part, 2): its first integration, and the one after its last.
        cable: Shape (part, frequency): the straight line that is taken out of its phase, in rad.
        spectrum: The mean over time.
        series: Shape (part, spectrum, measurement, time): one for each of the spectra that may
            change, at all times of the night.
        errors: The same shape: their variances. Infinity means no datum.
        change: Shape (part, frequency): that of ln g, as `Separated` has it.
    """

    rows: Integer
    spans: Integer
    cable: Real
    spectrum: Measured
    series: Real
    errors: Real
    change: Complex

    @classmethod
    def of(
        cls, rows: Integer, span: Integer, gains: Complex, autos: Real, freqs: Real, spectra: Real
    ) -> "Stretches":
        """Measure the same times of some feeds.

        Args:
            rows: The feeds' places among the antennas.
            span: The first integration to measure, and the one after the last.
            gains: Shape (feed, time, frequency), less the common phase. Zero means flagged.
            autos: The same shape, likewise.
            freqs: In Hz.
            spectra: Shape (feed or 1, frequency, spectrum). The first is a constant.
        """
        times, shape = slice(*span), (len(rows), spectra.shape[2], 3, gains.shape[1])
        phasors, sizes, autos = unit(gains[:, times]), np.abs(gains[:, times]), autos[:, times]
        seen, rough = sizes > 0, RoughPhase.of(phasors, freqs)
        phases = np.angle(rough.taken_from(phasors)) + rough.rest[:, None] + rough.course[..., None]
        clean = seen & (autos > 0)
        parts = [
            Separated.of(np.log(np.where(seen, sizes, 1)), seen, spectra),
            Separated.of(phases, seen, spectra),
            Separated.of(np.log(np.where(clean, autos, 1), dtype=float) / 2, clean, spectra),
        ]

        def gathered(name: str) -> Real:
            return np.stack([getattr(each, name) for each in parts], axis=1)

        counts, series, errors = gathered("counts"), np.zeros(shape), np.full(shape, np.inf)
        series[..., times], errors[..., times] = (
            np.moveaxis(gathered(name), 3, 1) for name in ("series", "errors")
        )
        return cls(
            rows=rows,
            spans=np.tile(span, (len(rows), 1)),
            cable=rough.cable,
            spectrum=Measured(
                values=gathered("mean"),
                relative=np.divide(1, counts, out=np.full(counts.shape, np.inf), where=counts > 0),
                floors=divide_or_zero(gathered("noise"), counts),
            ),
            series=series,
            errors=errors,
            change=parts[0].change + 1j * parts[1].change,
        )

    def times(self, part: int) -> slice:
        """Return the integrations of one part."""
        return slice(*self.spans[part].tolist())

    def along(self, spectra: int | slice) -> Measured:
        """Return the series of one spectrum, or those of several for one part after another."""
        values, errors = (
            each[:, spectra].reshape(-1, *each.shape[2:]) for each in (self.series, self.errors)
        )
        return Measured.of(values, errors)
