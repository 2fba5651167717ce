"""The posterior of all feeds' gains in one polarisation and one band, over the night."""

from collections.abc import Callable

import attrs
import numpy as np

from bayescal.core.data import Axes, Boolean, Complex, Integer, Real
from bayescal.gains.base import GainModel
from bayescal.gains.delay_spectrum import BANDPASS
from bayescal.gains.shapes import waves
from bayescal.smoothing.batches import Mapper, batches, in_batches, joined, selected
from bayescal.smoothing.common import Common, Measured
from bayescal.smoothing.drifts import (
    Courses,
    Drifts,
    about_the_night,
    changing_spectra,
    quadratures,
)
from bayescal.smoothing.errors import SpectrumErrors
from bayescal.smoothing.learning import Estimates
from bayescal.smoothing.linear import AMPLITUDE, AUTO, PHASE
from bayescal.smoothing.measuring import Stretches, between_jumps
from bayescal.smoothing.phases import common_phase
from bayescal.smoothing.reflections import DelayTransform, Reflection
from bayescal.smoothing.rows import alike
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
    """One polarisation and band of a night. Arrays have shape (feed, time, frequency).

    Attributes:
        axes: Its times and channels.
        rows: Those of the feeds that have gains, in order.
        fullest: That of the feed that has the most.
        gains: Gives some feeds' estimated gains by their rows, zero where flagged.
        autos: Gives their autocorrelations, likewise.
        wedge: The longest delay in s at which the sky puts errors into the gains.
        stated: The spectrum of those errors, as `AbsoluteError.densities`, if the solver gives it.
    """

    axes: Axes
    rows: Integer
    fullest: int
    gains: Callable[[Integer], Complex]
    autos: Callable[[Integer], Real]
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
        runs = in_batches(source.rows, axes)
        self._phase = common_phase(source.gains, runs, source.fullest, axes.freqs, mapper)
        found = joined(each for run in mapper(self._measure, runs) for each in run)
        self.stretches = found = selected(found, np.lexsort([found.spans[:, 0], found.rows]))
        self._series = [found.along(each) for each in range(len(self._spectra.T))]
        self._common = Common.of(about_the_night(found.spectrum, self._series, self._spectra))
        self._errors = SpectrumErrors(
            freqs=axes.freqs,
            seconds=max(axes.seconds[-1], 1.0),
            wedge=source.wedge,
            stated=source.stated,
            feeds=len(source.rows),
        )
        changes = np.ma.masked_invalid(found.change)
        self._change = changes.mean(axis=0, keepdims=True).filled(np.nan)
        self.own = None
        if len(found.rows) > 1:
            self.own = Spectra(
                self._common.own(),
                changes.filled(np.nan) - self._change,
                self._prior,
                self._errors,
                mapper,
                self._common,
            )
        self._echoes: dict[int, tuple[Complex, Complex, Real]] = {}

    def _read(self, rows: Integer) -> tuple[Complex, Real]:
        return self.source.gains(rows) * self._phase.conj(), self.source.autos(rows)

    def _measure(self, rows: Integer) -> list[Stretches]:
        (gains, autos), shapes = self._read(rows), (self.source.axes.freqs, self._spectra[None])
        cut = np.array([(n, *span) for n, each in enumerate(gains) for span in between_jumps(each)])
        return [
            Stretches.of(rows[feeds], cut[same[0], 1:], gains[feeds], autos[feeds], *shapes)
            for same in alike(cut[:, 1:])
            for feeds in [cut[same, 0]]
        ]

    @property
    def with_autos(self) -> Integer:
        """The rows of the feeds that have autocorrelations."""
        return self.stretches.rows[self.stretches.spectrum.seen[:, AUTO].any(axis=1)]

    def finish(self, sign: int, *, reflections: bool) -> None:
        """Find the posterior, and if asked list the reflections in it."""
        axes, common, count = self.source.axes, self._common, len(self.stretches.rows)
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
            self._list_reflections(shared.values)
            self._follow_reflections(sign)

    def _list_reflections(self, shared: Complex) -> None:
        transform, information = DelayTransform(self.source.axes.freqs), self.shared.information
        logs = self._logs
        for each in transform.reflections(shared, information)[0] if len(logs) > 3 else ():
            found = transform.coefficients(logs.real, each.delay)
            # The mean of the feeds has a little of each one's own reflection too.
            if np.quantile((found / each.coefficient).real, 0.1) > 0.5:
                self.shared_reflections.append(each)
        by_feed = self.own.information if self.own else np.zeros(1)
        # A lone reference has no data of its own, for they are all in the shared part.
        known = np.where(by_feed > 0, by_feed, information)
        runs = batches(len(logs), len(transform.delays))
        listed = self._mapper(lambda run: transform.reflections(logs[run], known[run]), runs)
        self.reflections = [each for run in listed for each in run]

    def _follow_reflections(self, sign: int) -> None:
        """Fit how the strongest reflections change in time, as a cable's does with temperature."""
        source, modes, stretches = self.source, self._prior.reflection_drift, self.stretches
        freqs = source.axes.freqs
        delays = [
            [abs(one.delay) for one in own[:_DRIFTING_REFLECTIONS]] for own in self.reflections
        ]
        counts = np.array([len(each) for each in delays])
        counts *= self._series[0].seen[:, AMPLITUDE].sum(axis=1) >= _FEWEST_TIMES
        if modes is None or not counts.any():
            return

        def measured(parts: Integer) -> list[tuple[Integer, Measured]]:
            rows, found = stretches.rows[parts], []
            distinct, places = np.unique(rows, return_inverse=True)
            gains, autos = self._read(distinct)
            for same in alike(np.c_[stretches.spans, counts][parts]):
                ripples = ([waves(freqs, each) for each in delays[part]] for part in parts[same])
                spectra = np.array([np.hstack([self._spectra, *each]) for each in ripples])
                span, at = stretches.spans[parts[same[0]]], places[same]
                own = Stretches.of(rows[same], span, gains[at], autos[at], freqs, spectra)
                found.append((parts[same], own.along(slice(len(self._spectra.T), None))))
            return found

        runs = self._mapper(measured, in_batches(np.flatnonzero(counts), source.axes))
        order, both = zip(*(each for run in runs for each in run), strict=True)
        parts, series = np.concatenate(order), quadratures(joined(both), sign)
        found, without = (
            Courses.of(series, source.axes.seconds, gains, self._mapper).estimates
            for gains in ([modes], [])
        )
        self.log_evidence += found.log_evidence - without.log_evidence
        ends = np.cumsum(counts[parts])[:-1]
        courses = np.split(found.values[::2].real + 1j * found.values[1::2].real, ends)
        variances = np.split(
            found.variances[::2, AMPLITUDE] + found.variances[1::2, AMPLITUDE], ends
        )
        for part, course, variance in zip(parts, courses, variances, strict=True):
            ripples = np.exp(2j * np.pi * np.outer(delays[part], freqs))
            self._echoes[part] = course.T, ripples, variance.sum(axis=0)
        self._sign = sign

    @property
    def dropped_phase(self) -> Complex:
        """What the smooth gains lack of the estimates' common phase; zero where that is unknown."""
        return self._phase * np.exp(1j * (self._dropped + self.drifts.dropped @ self._spectra.T))

    def parts_of(self, row: int) -> range:
        """Return a feed's parts, in the order of time."""
        return range(*np.searchsorted(self.stretches.rows, [row, row + 1]))

    def posterior(self, row: int) -> tuple[Complex, Real]:
        """Return a feed's gains and the variance of their logarithm, shape (time, frequency)."""
        logs, variances = (
            np.zeros(self.source.axes.shape, complex),
            np.zeros(self.source.axes.shape),
        )
        for part in self.parts_of(row):
            times, cable = self.stretches.times(part), self.stretches.cable[part]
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
