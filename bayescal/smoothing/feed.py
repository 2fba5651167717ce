"""One feed's gain over time and frequency: a spectrum, and a drift of its broad shape."""

from itertools import pairwise

import attrs
import numpy as np
from scipy import ndimage

from bayescal.core.data import Boolean, Inexact, Real, divide_or_zero
from bayescal.gains.shapes import polynomials
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import unit
from bayescal.smoothing.series import Timescales, jumps, smooth_course
from bayescal.smoothing.spectrum import BAND, REFLECTION, Channels, Spectrum, SpectrumFit, Term

_LEAST_JUMP, _OUTLYING = 0.005, 5.0
_DRIFTING_DEGREE, _HIGHEST_DEGREE = 3, 24
# Errors that are not noise, such as those of non-redundancy, are shared by many channels.
_NOISE_FACTORS = (1.0, 4.0, 16.0)


@attrs.frozen(eq=False)
class Grid:
    """The times in s and the channels that all feeds share."""

    seconds: Real
    channels: Channels
    _scales: dict[tuple[int, int], Timescales] = attrs.field(factory=dict, init=False)

    def timescales(self, rows: slice) -> Timescales:
        """Return those of some times. Only the whole night's are kept."""
        seconds = self.seconds[rows]
        scales = Timescales(seconds, most_cycles=len(seconds) / 4)
        whole = len(seconds) == len(self.seconds)
        return self._scales.setdefault((rows.start, rows.stop), scales) if whole else scales


@attrs.frozen(kw_only=True, eq=False)
class Stretch:
    """The fit of a feed between two jumps.

    Attributes:
        rows: Its times.
        spectrum: Of its mean over them.
        period: The shortest of its drift in s, if it has one.
    """

    rows: slice
    spectrum: SpectrumFit
    period: float | None


@attrs.frozen(kw_only=True, eq=False)
class FeedFit:
    """A smooth gain.

    Attributes:
        model: Shape (time, frequency).
        variance: The same shape: that of its logarithm.
        weights: The same shape: as given, less the outliers.
        stretches: In the order of time.
    """

    model: Inexact
    variance: Real
    weights: Real
    stretches: list[Stretch]

    @property
    def longest(self) -> Stretch:
        """The stretch that speaks for the feed."""
        return max(self.stretches, key=lambda each: each.rows.stop - each.rows.start)


def fit_feed(
    grid: Grid, gains: Inexact, weights: Real, start: list[Term], *, reflections: bool
) -> FeedFit:
    """Fit gains of shape (time, frequency), which are zero where their weights are.

    Real gains are amplitudes, and get a real model. `start` are the terms of an earlier fit.
    """
    model, variance = np.ones(gains.shape, gains.dtype), np.full(gains.shape, np.inf)
    weights, stretches = weights.copy(), []
    for rows in _between_jumps(gains, weights):
        levels, mean, weights[rows] = _separated(gains[rows], weights[rows])
        total = weights[rows].sum(axis=0)
        fit, spectrum = _fit_spectrum(grid.channels, mean, total / total.max(), start, reflections)
        weights[rows] *= fit.spectrum.weights > 0
        drift, spread, period = _drift(
            grid.timescales(rows), fit, levels, gains[rows] / spectrum, weights[rows]
        )
        model[rows], variance[rows] = spectrum * np.exp(drift), fit.variance + spread
        stretches.append(Stretch(rows=rows, spectrum=fit, period=period))
    return FeedFit(model=model, variance=variance, weights=weights, stretches=stretches)


def _between_jumps(gains: Inexact, weights: Real) -> list[slice]:
    rows = np.flatnonzero(weights.any(axis=1))
    before, after = gains[rows[:-1]], gains[rows[1:]]
    shared = np.sqrt(weights[rows[:-1]] * weights[rows[1:]])
    logs = np.log(np.abs(np.where(shared > 0, after, 1) / np.where(shared > 0, before, 1)))
    sizes = divide_or_zero((shared * logs).sum(axis=1), shared.sum(axis=1))
    turns = np.angle((shared * unit(after * before.conj())).sum(axis=1))
    edges = [0, *rows[1:][jumps(np.c_[sizes, turns], _LEAST_JUMP)[0]].tolist(), len(gains)]
    return [slice(*pair) for pair in pairwise(edges)]


def _separated(gains: Inexact, weights: Real) -> tuple[Inexact, Inexact, Real]:
    """Return the nearest product of a level in time and a spectrum, and weights less outliers."""
    mean = gains[np.count_nonzero(weights, axis=1).argmax()]
    for step in range(3):
        ratios, seen = gains / np.where(mean != 0, mean, np.inf), weights * (mean != 0)
        levels = divide_or_zero((seen * ratios).sum(axis=1), seen.sum(axis=1))
        levels = np.where(levels != 0, levels, 1)
        if step == 1 and len(gains) > 4:
            misfits = seen * np.abs(ratios / levels[:, None] - 1) ** 2
            limit = _OUTLYING**2 * max(np.median(misfits[seen > 0]) / np.log(2), 1e-12)
            kept = weights * (misfits <= limit)
            weights = np.where(kept.any(axis=0), kept, weights)
        mean = divide_or_zero((weights * gains / levels[:, None]).sum(axis=0), weights.sum(axis=0))
    return levels, mean, weights


def _logarithm(values: Inexact, known: Boolean) -> Inexact:
    """Return ln of a series, unwrapped, and interpolated where it is not known."""
    logs = np.log(np.abs(values[known]))
    if np.iscomplexobj(values):
        logs = logs + 1j * np.unwrap(np.angle(values[known]))
    return np.interp(np.arange(len(values)), np.flatnonzero(known), logs)


def _fit_spectrum(
    channels: Channels, mean: Inexact, weights: Real, terms: list[Term], reflections: bool
) -> tuple[SpectrumFit, Inexact]:
    """Fit exp(smooth) × (1 + reflections) by Gauss–Newton steps. Return the fit and that model."""
    cable: Inexact = np.ones(len(mean))
    if np.iscomplexobj(mean):
        cable = Delays.fit((weights * unit(mean + 0j))[None], channels.freqs).phasors(
            channels.freqs
        )[0]
    rough = ndimage.gaussian_filter1d(weights * mean / cable, 1.0, mode="nearest")
    logs = _logarithm(
        divide_or_zero(rough, ndimage.gaussian_filter1d(weights, 1.0, mode="nearest")), weights > 0
    )
    model = cable * np.exp(logs)
    for step in range(4):
        values = np.where(weights > 0, logs + mean / model - 1, 0)
        fit = SpectrumFit.best(Spectrum(channels, values, weights), terms, reflections=reflections)
        echoes = sum((fit.part(t) for t in fit.terms if t.kind == REFLECTION), 0 * fit.model)
        # In the logarithm of an amplitude, a reflection is a plain wave.
        echoes = echoes * (np.iscomplexobj(mean) and np.max(np.abs(echoes)) < 0.5)
        terms, logs, model = fit.terms, fit.model, cable * np.exp(fit.model - echoes) * (1 + echoes)
        misfits = weights * np.abs(mean / model - 1) ** 2
        usual = np.median(misfits[weights > 0]) / (np.log(2) if np.iscomplexobj(mean) else 0.455)
        outlying = misfits > _OUTLYING**2 * max(usual, fit.noise / 4)
        linear = weights @ np.abs(values - logs - (mean / model - 1)) ** 2 < 0.3 * fit.noise
        if step == 3 or (linear and not outlying.any()):
            break
        weights = weights * ~(outlying & (step > 0))
    return fit, model


def _drift(
    scales: Timescales, fit: SpectrumFit, levels: Inexact, ratios: Inexact, weights: Real
) -> tuple[Inexact, Real | float, float | None]:
    """Smooth what the gains over their spectrum do in time, in a few modes of frequency."""
    channels, by_channel = fit.spectrum.channels, weights.sum(axis=0)
    seen = weights.sum(axis=1) > 0
    common = _logarithm(levels, seen)
    if seen.sum() < 2:
        return common[:, None], 0.0, None
    widest = max((term.place for term in fit.terms if term.kind == BAND), default=0)
    degree = min(_DRIFTING_DEGREE + round(2 * widest / channels.resolution), _HIGHEST_DEGREE)
    parts: list[Inexact] = [
        polynomials(channels.freqs, min(degree, int(np.count_nonzero(by_channel)) // 4))
    ]
    parts += [
        fit.spectrum.columns(term.kind, term.place) for term in fit.terms if term.kind == REFLECTION
    ]
    columns, shares = np.hstack(parts), by_channel / by_channel.sum()
    gram = (columns.conj().T * shares) @ columns
    modes = columns @ np.linalg.inv(np.linalg.cholesky(gram + 1e-6 * np.eye(len(gram)))).conj().T

    residuals = np.where(weights > 0, ratios / levels[:, None] - 1, 0)
    # Whatever is constant in time is the spectrum's business.
    residuals -= divide_or_zero((weights * residuals).sum(axis=0), by_channel)
    totals = weights.sum(axis=1)
    series = divide_or_zero((weights * residuals) @ modes.conj(), totals[:, None])
    freedom = (np.count_nonzero(weights) - np.count_nonzero(by_channel)) * (
        1 - len(gram) / np.count_nonzero(by_channel)
    )
    noise = (weights * np.abs(residuals - series @ modes.T) ** 2).sum() / max(freedom, 1)
    series[:, 0] += common / modes[0, 0]
    course = smooth_course(scales, series, totals / max(noise, 1e-12), _NOISE_FACTORS)
    return course.values @ modes.T, course.variances @ np.abs(modes.T) ** 2, course.period
