"""The posterior of all feeds' gains in one polarisation and one band, over the night."""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from bayescal.core.data import Axes, Boolean, Complex, Real
from bayescal.gains.base import GainModel
from bayescal.gains.delay_spectrum import BANDPASS
from bayescal.gains.shapes import waves
from bayescal.smoothing.common import Common, Measured
from bayescal.smoothing.common_phase import common_phase
from bayescal.smoothing.drifts import (
    Courses,
    Drifts,
    about_the_night,
    changing_spectra,
    quadratures,
)
from bayescal.smoothing.errors import SpectrumErrors
from bayescal.smoothing.learning import Estimates, Mapper
from bayescal.smoothing.linear import AMPLITUDE, AUTO, PHASE
from bayescal.smoothing.measuring import Stretch, between_jumps
from bayescal.smoothing.reflections import DelayTransform, Reflection
from bayescal.smoothing.spectra import Spectra

# A gap of this many channels is bridged however wide they are, and so is a band's edge.
_FEW_CHANNELS = 8
# The drift of a feed's strongest reflections is fitted, if it has enough integrations to show one.
_DRIFTING_REFLECTIONS, _FEWEST_TIMES = 3, 8


def bands_of(seen: Boolean, freqs: Real) -> list[slice]:
    """Cut the channels at each gap that not even a bandpass can bridge, such as the FM band."""
    channels = np.flatnonzero(seen)
    wide = (np.diff(freqs[channels]) > 1 / BANDPASS) & (
        np.diff(freqs[channels]) > _FEW_CHANNELS * np.median(np.diff(freqs))
    )
    bands = []
    for run in np.split(channels, np.flatnonzero(wide) + 1) if channels.size else ():
        margin = (_FEW_CHANNELS - 1) // 2 * np.median(np.diff(freqs))
        bands.append(
            slice(*np.searchsorted(freqs, freqs[run[[0, -1]]] + 1.01 * margin * np.array([-1, 1])))
        )
    return bands


@attrs.frozen(kw_only=True, eq=False)
class Source:
    """One polarisation and band of a night. Arrays have shape (time, frequency).

    Attributes:
        axes: Its times and channels.
        rows: Those of the feeds that have gains. The first has the most.
        gains: Gives a feed's estimated gains by its row, zero where flagged.
        autos: Gives its autocorrelation, likewise.
        wedge: The longest delay in s at which the sky puts errors into the gains.
        stated: The spectrum of those errors, as `AbsoluteError.densities`, if the solver gives it.
    """

    axes: Axes
    rows: list[int]
    gains: Callable[[int], Complex]
    autos: Callable[[int], Real]
    wedge: float
    stated: Real | None


class BandFit:
    """Measures each feed, and begins to fit them. `finish` needs the sign of causal delays.

    Attributes:
        stretches: The feeds between their jumps in time. A *part* is an index into these.
        own: The fit of each one's spectrum less what all share; None if there is only one.
        shared: The fit of what all share.
        drifts: How they change in time.
        reflections: Those of each part.
        shared_reflections: Those that all feeds have.
        log_evidence: ln Z of all the measurements.
    """

    shared: Spectra
    drifts: Drifts
    reflections: list[list[Reflection]]
    shared_reflections: list[Reflection]
    log_evidence: float

    def __init__(self, source: Source, model: GainModel, mapper: Mapper) -> None:
        self.source, self._mapper, axes = source, mapper, source.axes
        self._prior = model.feed_prior(axes)
        self._spectra = changing_spectra(axes.freqs, self._prior)
        self._phase = common_phase(source.gains, source.rows, axes.freqs, mapper)
        self.stretches = [each for feed in mapper(self._measure, source.rows) for each in feed]
        by_spectrum = zip(*(each.series for each in self.stretches), strict=True)
        self._series = [Measured.joined(list(each)) for each in by_spectrum]
        spectra = Measured.joined([each.spectrum for each in self.stretches])
        self._common = Common.of(about_the_night(spectra, self._series, self._spectra))
        self._errors = SpectrumErrors(
            freqs=axes.freqs,
            seconds=max(axes.seconds[-1], 1.0),
            wedge=source.wedge,
            stated=source.stated,
            feeds=len(source.rows),
        )
        changes = np.ma.masked_invalid([each.change for each in self.stretches])
        self._change = changes.mean(axis=0, keepdims=True).filled(np.nan)
        self.own = None
        if len(self.stretches) > 1:
            self.own = Spectra(
                self._common.own(),
                changes.filled(np.nan) - self._change,
                self._prior,
                self._errors,
                mapper,
                self._common,
            )
        self._echoes: dict[int, tuple[Complex, Complex, Real]] = {}

    def _measure(self, row: int) -> list[Stretch]:
        gains, autos = self.source.gains(row) * self._phase.conj(), self.source.autos(row)
        return [
            Stretch.of(row, times, gains, autos, self.source.axes.freqs, self._spectra)
            for times in between_jumps(gains)
        ]

    @property
    def with_autos(self) -> set[int]:
        """The rows of the feeds that have autocorrelations."""
        return {each.row for each in self.stretches if each.spectrum.seen[0, AUTO].any()}

    def finish(self, sign: int, *, reflections: bool) -> None:
        """Find the posterior, and if asked list the reflections in it."""
        axes, common, count = self.source.axes, self._common, len(self.stretches)
        own = Estimates(
            values=np.zeros((1, 1), complex), variances=np.zeros((1, 2, 1)), log_evidence=0
        )
        own = self.own.finish(sign) if self.own else own
        self.shared = Spectra(
            common.as_feed(),
            self._change.real + 0j,
            self._prior,
            self._errors,
            self._mapper,
            None,
            self.own.mean_powers(common.shares) if self.own and not common.lone.any() else None,
        )
        shared = self.shared.finish(sign)
        # The phase that all feeds share is arbitrary. This one makes their reflections causal.
        self._logs = own.values + shared.values + common.levels[AMPLITUDE]
        self._variances = own.variances.sum(axis=1) + shared.variances[:, AMPLITUDE]
        self._dropped = common.values[PHASE] - shared.values[0].imag
        self.drifts = Drifts.of(
            self._series, self._spectra, axes.seconds, self._prior, self._mapper
        )
        self.log_evidence = own.log_evidence + shared.log_evidence + self.drifts.log_evidence
        self.reflections, self.shared_reflections = [[] for _ in range(count)], []
        if reflections:
            self._list_reflections(shared.values[0])
            self._follow_reflections(sign)

    def _list_reflections(self, shared: Complex) -> None:
        transform, (information,) = DelayTransform(self.source.axes.freqs), self.shared.information
        logs = self._logs
        for each in transform.reflections(shared, information) if len(logs) > 3 else ():
            found = np.array([transform.coefficient(one.real, each.delay) for one in logs])
            # The mean of the feeds has a little of each one's own reflection too.
            if np.quantile((found / each.coefficient).real, 0.1) > 0.5:
                self.shared_reflections.append(each)
        by_feed = self.own.information if self.own else np.zeros(1)
        # A lone reference has no data of its own, for they are all in the shared part.
        known = np.where(by_feed > 0, by_feed, information)
        self.reflections = list(
            self._mapper(lambda n: transform.reflections(logs[n], known[n]), range(len(logs)))
        )

    def _follow_reflections(self, sign: int) -> None:
        """Fit how the strongest reflections change in time, as a cable's does with temperature."""
        source, modes = self.source, self._prior.reflection_drift
        freqs = source.axes.freqs
        delays = {
            part: [each.delay for each in own[:_DRIFTING_REFLECTIONS]]
            for part, own in enumerate(self.reflections)
            if np.count_nonzero(self.stretches[part].series[0].seen[0, AMPLITUDE]) >= _FEWEST_TIMES
        }
        if modes is None or not (parts := [part for part in delays if delays[part]]):
            return

        def measured(part: int) -> list[Measured]:
            row, times = self.stretches[part].row, self.stretches[part].times
            spectra = np.hstack(
                [self._spectra, *(waves(freqs, abs(each)) for each in delays[part])]
            )
            gains = source.gains(row) * self._phase.conj()
            series = Stretch.of(row, times, gains, source.autos(row), freqs, spectra).series
            cosines, sines = (series[len(self._spectra.T) + each :: 2] for each in (0, 1))
            return [quadratures(*pair, sign) for pair in zip(cosines, sines, strict=True)]

        series = Measured.joined([each for feed in self._mapper(measured, parts) for each in feed])
        found, without = (
            Courses.of(series, source.axes.seconds, gains, self._mapper).estimates
            for gains in ([modes], [])
        )
        self.log_evidence += found.log_evidence - without.log_evidence
        ends = np.cumsum([len(delays[part]) for part in parts])[:-1]
        courses = np.split(found.values[::2].real + 1j * found.values[1::2].real, ends)
        variances = np.split(
            found.variances[::2, AMPLITUDE] + found.variances[1::2, AMPLITUDE], ends
        )
        for part, course, variance in zip(parts, courses, variances, strict=True):
            ripples = np.exp(2j * np.pi * np.outer(np.abs(delays[part]), freqs))
            self._echoes[part] = course.T, ripples, variance.sum(axis=0)
        self._sign = sign

    @property
    def dropped_phase(self) -> Complex:
        """What the smooth gains lack of the estimates' common phase; zero where that is unknown."""
        return self._phase * np.exp(1j * (self._dropped + self.drifts.dropped @ self._spectra.T))

    def parts_of(self, row: int) -> Iterator[int]:
        """Yield a feed's parts, in the order of time."""
        return (part for part, each in enumerate(self.stretches) if each.row == row)

    def posterior(self, row: int) -> tuple[Complex, Real]:
        """Return a feed's gains and the variance of their logarithm, shape (time, frequency)."""
        logs, variances = (
            np.zeros(self.source.axes.shape, complex),
            np.zeros(self.source.axes.shape),
        )
        for part in self.parts_of(row):
            times, cable = self.stretches[part].times, self.stretches[part].cable
            logs[times] = self.drifts.values[part, times] @ self._spectra.T
            logs[times] += self._logs[part] + 1j * cable
            variances[times] = self.drifts.variances[part, times] @ self._spectra.T**2
            variances[times] += self._variances[part]
            if part in self._echoes:
                course, ripples, variance = self._echoes[part]
                change = course[times] @ ripples
                logs[times] += change.real + 1j * self._sign * change.imag
                variances[times] += variance[times, None]
        return np.exp(logs), variances
