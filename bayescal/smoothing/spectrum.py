"""One spectrum as a straight line, plus each further term that the evidence supports.

A term is band-limited modes, a reflection or a step. Its coefficients are Gaussian, and the noise
level is integrated out. Terms are added one at a time, the best first, and then each is fitted
again beside the others.
"""

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np
from scipy import fft, linalg
from scipy.special import logsumexp

from bayescal.core.data import Complex, Inexact, Integer, Real
from bayescal.gains import shapes

BAND, REFLECTION, STEP = "band", "reflection", "step"

# The Bayes factor that a term must reach.
_LOG_ODDS = {BAND: np.log(3), REFLECTION: np.log(30), STEP: np.log(300)}
# The prior on the RMS size of a reflection or a step is an even mixture of these.
_SIZES = np.array([0.001, 0.003, 0.01, 0.03, 0.1])
_BAND_SIZES = np.logspace(-4, 0.5, 19)
_OVERSAMPLING, _MOST_TERMS, _FEW_MODES = 4, 12, 24
_LEAST_NOISE, _LARGEST_RATIO = 1e-6, 1e11


@attrs.frozen(eq=False)
class Channels:
    """Frequencies in Hz, with what all spectra on them share."""

    freqs: Real
    max_delay: float
    _modes: dict[float, Real] = attrs.field(factory=dict, init=False)

    @cached_property
    def spacing(self) -> float:
        """The usual one."""
        return float(np.median(np.diff(self.freqs))) if len(self.freqs) > 1 else 1.0

    @cached_property
    def resolution(self) -> float:
        """In delay."""
        return 1 / (float(np.ptp(self.freqs)) + self.spacing)

    @cached_property
    def line(self) -> Real:
        """A constant and a gradient, shape (frequency, 2)."""
        return shapes.polynomials(self.freqs, 1)

    @cached_property
    def scales(self) -> Real:
        """The limits in delay of band-limited terms. Wider ones could not be told from noise."""
        scales = self.resolution * 2 ** np.arange(-2, 12, 0.5)
        return scales[scales <= min(self.max_delay, 0.35 / self.spacing)]

    @cached_property
    def delays(self) -> Real:
        """Those of `transform`."""
        size = fft.next_fast_len(round(_OVERSAMPLING / self.resolution / self.spacing))
        return fft.fftfreq(size, self.spacing)

    def transform(self, values: Inexact) -> Complex:
        """Sum values × exp(−2πi τ (ν − ν₀)) over the first axis, for each of `delays`."""
        grid = np.zeros((len(self.delays), *values.shape[1:]), dtype=complex)
        grid[np.round((self.freqs - self.freqs[0]) / self.spacing).astype(int)] = values
        return fft.fft(grid, axis=0)

    def modes(self, scale: float) -> Real:
        """Return the band-limited ones."""
        if scale not in self._modes:
            self._modes[scale] = shapes.band_limited(self.freqs, scale)
        return self._modes[scale]


@attrs.frozen
class Term:
    """A part of a spectrum.

    Attributes:
        kind: `BAND`, `REFLECTION` or `STEP`.
        place: Its limit in delay, its delay, or the frequency at which it begins.
        ratio: The variance of its coefficients over that of the noise at unit weight.
        log_factor: Its Bayes factor against leaving it out.
    """

    kind: str
    place: float
    ratio: float
    log_factor: float

    @property
    def margin(self) -> float:
        """By how much the evidence passes what its kind must reach."""
        return self.log_factor - _LOG_ODDS[self.kind]


@attrs.frozen(eq=False)
class Spectrum:
    """Real or complex values on some channels, with weights near 1. Zero means flagged."""

    channels: Channels
    values: Inexact
    weights: Real

    @cached_property
    def real(self) -> bool:
        """Whether it is an amplitude alone."""
        return not np.iscomplexobj(self.values)

    @cached_property
    def freedom(self) -> int:
        """The number of data that the straight line leaves."""
        return max(int(np.count_nonzero(self.weights)) - 2, 1)

    def columns(self, kind: str, place: float) -> Inexact:
        """Return a term's functions, shape (frequency, mode)."""
        freqs = self.channels.freqs
        if kind == BAND:
            return self.channels.modes(place)
        if kind == STEP:
            return (freqs[:, None] >= place).astype(float)
        return (
            shapes.waves(freqs, place) if self.real else np.exp(2j * np.pi * place * freqs[:, None])
        )


class SpectrumFit:
    """The posterior of a spectrum, given its terms.

    Attributes:
        model: The posterior mean.
        noise: The variance of a datum of unit weight.
    """

    def __init__(self, spectrum: Spectrum, terms: list[Term]) -> None:
        self.spectrum, self.terms, weights = spectrum, terms, spectrum.weights
        parts = [spectrum.channels.line, *(spectrum.columns(t.kind, t.place) for t in terms)]
        self._columns, widths = np.hstack(parts), [each.shape[1] for each in parts]
        self._slices = [
            slice(end - width, end) for end, width in zip(np.cumsum(widths), widths, strict=True)
        ]
        # A lone channel leaves the gradient to its prior.
        precision = np.repeat([1e-9, *(1 / term.ratio for term in terms)], widths)
        weighted = self._columns.conj().T * weights
        self._factor = np.linalg.cholesky(weighted @ self._columns + np.diag(precision))
        self._whitened = linalg.solve_triangular(
            self._factor, weighted, lower=True, check_finite=False
        )
        self._coefficients = linalg.solve_triangular(
            self._factor,
            self._whitened @ spectrum.values,
            lower=True,
            trans="C",
            check_finite=False,
        )
        self.model = self._columns @ self._coefficients
        self._pull = weights * (spectrum.values - self.model)
        misfit = (
            weights @ np.abs(spectrum.values - self.model) ** 2
            + precision @ np.abs(self._coefficients) ** 2
        )
        self._misfit = float(misfit) + spectrum.freedom * _LEAST_NOISE**2
        self.noise = self._misfit / spectrum.freedom

    @classmethod
    def best(cls, spectrum: Spectrum, start: list[Term], *, reflections: bool) -> "SpectrumFit":
        """Choose the terms, going on from those of a similar spectrum."""
        fit = cls(spectrum, start)._revised()
        while len(fit.terms) < min(_MOST_TERMS, spectrum.freedom // 3):
            term = max(fit._candidates(reflections), key=lambda each: each.margin, default=None)
            if term is None or term.margin < 0:
                break
            before, fit = fit, cls(spectrum, [*fit.terms, term])._revised()
            if fit.noise >= before.noise:
                break
        return fit

    def _revised(self) -> "SpectrumFit":
        """Fit each term again, the oldest first, and drop those that are no longer needed."""
        terms = list(self.terms)
        for _ in range(len(terms)):
            old, *terms = terms
            rest = SpectrumFit(self.spectrum, terms)
            places = [old.place]
            if old.kind == REFLECTION:
                places = [rest._sharpened(old.place)]
            elif old.kind == BAND:
                scales = self.spectrum.channels.scales
                places = scales[np.abs(np.log2(scales / old.place)) < 0.6].tolist()
            new = max((rest._exact(old.kind, at) for at in places), key=lambda each: each.margin)
            terms += [new] * bool(new.margin >= 0)
        return SpectrumFit(self.spectrum, terms) if self.terms else self

    def _log_factors(self, powers: Real, strengths: Real, ratios: Real) -> Real:
        """Return ln of the Bayes factors of modes whose last axis is independent, by prior ratio.

        `powers` are their |overlap with the residuals|², and `strengths` their information.
        """
        ratios = ratios.reshape(-1, *[1] * powers.ndim)
        gain = (powers * ratios / (1 + ratios * strengths)).sum(axis=-1)
        fall = np.log(np.maximum(1 - gain / self._misfit, 1e-12))
        value = -np.log1p(ratios * strengths).sum(axis=-1) - self.spectrum.freedom * fall
        return value / (2 if self.spectrum.real else 1)

    def _ratios(self, kind: str, gain: float = 0.0) -> Real:
        """Return the prior's ratios, for the noise that is left if a term takes `gain` of χ²."""
        noise = max(self._misfit - gain, 1e-6 * self._misfit) / self.spectrum.freedom
        sizes = _BAND_SIZES if kind == BAND else _SIZES
        return np.minimum(sizes**2 / noise, _LARGEST_RATIO / self.spectrum.weights.sum())

    def _overlaps(self, kind: str, place: float) -> tuple[Real, Real]:
        """Return the powers and strengths of a term's independent modes."""
        columns = self.spectrum.columns(kind, place)
        known = self._whitened @ columns
        information = (columns.conj().T * self.spectrum.weights) @ columns - known.conj().T @ known
        strengths, axes = np.linalg.eigh(information)
        strengths = np.maximum(strengths, 1e-12 * self.spectrum.weights.sum())
        return np.abs((columns.conj().T @ self._pull) @ axes.conj()) ** 2, strengths

    def _exact(self, kind: str, place: float) -> Term:
        """Return a term with its Bayes factor, which pays for the choice of its place."""
        channels, (powers, strengths) = self.spectrum.channels, self._overlaps(kind, place)
        measured = strengths > 1e-3 * self.spectrum.weights.sum()
        gain = float((powers / strengths)[measured].sum()) * (
            measured.sum() < self.spectrum.freedom / 2
        )
        ratios = self._ratios(kind, gain)
        factors = self._log_factors(powers, strengths, ratios)
        choices: float = len(channels.scales) if kind == BAND else len(channels.freqs)
        if kind == REFLECTION:
            # The peak in delay is as many times narrower than the resolution as it is significant.
            cells = min(2 * channels.max_delay, 1 / channels.spacing) / channels.resolution
            choices = cells * max(np.sqrt(max(factors.max(), 0)), 1)
        total = np.logaddexp.reduce(factors) - np.log(len(ratios) * max(choices, 1))
        return Term(kind, place, float(ratios[factors.argmax()]), float(total))

    def _sharpened(self, delay: float) -> float:
        """Climb to the nearest delay at which a reflection fits best."""
        step = self.spectrum.channels.resolution / (2 * _OVERSAMPLING)
        for size in (step, step / 2, step / 8):
            low, middle, high = (
                np.divide(*self._overlaps(REFLECTION, delay + n * size)).sum() for n in (-1, 0, 1)
            )
            bend = max(2 * middle - low - high, 1e-300)
            delay += size * float(np.clip((high - low) / (2 * bend), -2, 2))
        return delay

    @cached_property
    def _by_delay(self) -> tuple[Real, Real]:
        """Return the power and the strength of a reflection at each delay of the grid."""
        channels, total = self.spectrum.channels, self.spectrum.weights.sum()
        known = (np.abs(channels.transform(self._whitened.conj().T)) ** 2).sum(axis=1)
        return np.abs(channels.transform(self._pull)) ** 2, np.maximum(total - known, 1e-6 * total)

    @cached_property
    def _searched(self) -> Integer:
        """Index the delays at which reflections are sought. Shorter ones are a smooth bandpass."""
        channels = self.spectrum.channels
        delays = channels.delays if self.spectrum.real else np.abs(channels.delays)
        return np.flatnonzero((delays >= channels.resolution) & (delays <= channels.max_delay))

    def _candidates(self, reflections: bool) -> Iterator[Term]:
        channels, (powers, strengths) = self.spectrum.channels, self._by_delay
        ratios = self._ratios(REFLECTION)
        if reflections and self._searched.size:
            factors = self._log_factors(powers[:, None], strengths[:, None], ratios).max(axis=0)
            best = channels.delays[self._searched[factors[self._searched].argmax()]]
            if factors[self._searched].max() > 2:
                yield self._exact(REFLECTION, self._sharpened(float(best)))

        few = channels.scales <= _FEW_MODES / 2 * channels.resolution
        yield from (self._exact(BAND, scale) for scale in channels.scales[few][::2].tolist())
        if not few.all():
            # Many modes are nearly those of a Fourier series, which shows the best scale cheaply.
            inside = np.abs(channels.delays) <= channels.scales[~few, None]
            each = np.logspace(0, 6, 7)[:, None] / self.spectrum.weights.sum()
            rises = powers / self.noise * each / (1 + each * strengths) - np.log1p(each * strengths)
            scores = (rises @ inside.T).max(axis=0)
            if scores.max() > 0:
                yield self._exact(BAND, float(channels.scales[~few][scores.argmax()]))

        def from_each(values: Inexact) -> Inexact:
            return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]

        weights = self.spectrum.weights
        information = from_each(weights) - (np.abs(from_each(self._whitened)) ** 2).sum(axis=0)
        before = np.cumsum(weights > 0) - 1
        inner = (weights > 0) & (before >= 3) & (before <= before[-1] - 2)
        if inner.any():
            gains = np.abs(from_each(self._pull)) ** 2 / np.maximum(information.real, 1e-6)
            yield self._exact(STEP, float(channels.freqs[(gains * inner).argmax()]))

    def part(self, term: Term) -> Inexact:
        """Return one term's share of the model."""
        own = self._slices[1 + self.terms.index(term)]
        return self._columns[:, own] @ self._coefficients[own]

    def strength(self, term: Term) -> float:
        """Return the size of a reflection or a step."""
        return float(np.linalg.norm(self._coefficients[self._slices[1 + self.terms.index(term)]]))

    @property
    def variance(self) -> Real:
        """That of the model in each channel, with the errors of the reflections' delays."""
        spread = linalg.solve_triangular(self._factor, self._columns.conj().T, lower=True)
        weights, x = self.spectrum.weights, self.spectrum.channels.line[:, 1]
        lever = (x - np.average(x, weights=weights)) ** 2
        delays = sum(term.kind == REFLECTION for term in self.terms) / 2
        return self.noise * (
            (np.abs(spread) ** 2).sum(axis=0) + delays * lever / max(weights @ lever, 1e-30)
        )

    def hidden_reflection(self) -> tuple[float, float]:
        """Return ln of the Bayes factor of one more reflection, and its power if it is there."""
        if not self._searched.size:
            return 0.0, 0.0
        powers, strengths = (each[self._searched] for each in self._by_delay)
        ratios = self._ratios(REFLECTION)
        factors = self._log_factors(powers[:, None], strengths[:, None], ratios)
        shrinking = ratios[:, None] / (1 + ratios[:, None] * strengths)
        left = (
            (shrinking**2 * powers + shrinking * self.noise)
            * strengths
            / self.spectrum.weights.sum()
        )
        total = float(logsumexp(factors))
        return total - np.log(factors.size), float((np.exp(factors - total) * left).sum())
