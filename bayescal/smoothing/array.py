"""All feeds of one polarisation: what they have in common, and then each by itself.

The common phase is arbitrary in each sample, and the common amplitude is known far better than any
one feed's. Both are found from the feeds' residuals, in a few passes that hold one feed at a time.
"""

from collections.abc import Callable, Iterator

import attrs
import numpy as np
from scipy import ndimage

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import unit
from bayescal.smoothing.feed import FeedFit, Grid, fit_feed
from bayescal.smoothing.spectrum import REFLECTION, Term

_MOST_PASSES, _SAMPLES_FOR_A_NOISE, _FEW_CHANNELS = 4, 200, 8
# A feed whose residuals are below this share of the usual variance has been overfitted.
_LEAST_NOISE = 0.05


@attrs.define(kw_only=True, eq=False)
class ArrayFit:
    """The state between passes. Arrays have shape (time, frequency).

    Attributes:
        grid: The times and channels.
        read: Gives a feed's gains by its row, zero where flagged.
        rows: Those of the feeds that have any gains.
        reflections: Whether to seek any.
        phase: The common one, as a phasor.
        common: The smooth common amplitude.
        weights: How the noise varies, as 1/variance.
        noise: The variance of the median feed's samples, at unit weight.
        terms: Each feed's latest, by its row.
    """

    grid: Grid
    read: Callable[[int], Complex]
    rows: list[int]
    reflections: bool
    phase: Complex
    common: FeedFit
    weights: Real
    noise: float
    terms: dict[int, list[Term]] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls, grid: Grid, read: Callable[[int], Complex], count: int, *, reflections: bool
    ) -> "ArrayFit | None":
        """Make every pass but the last. Return None if all gains are flagged."""
        sizes = [np.count_nonzero(read(row)) for row in range(count)]
        if not (rows := np.flatnonzero(sizes).tolist()):
            return None
        reference, freqs = unit(read(int(np.argmax(sizes)))), grid.channels.freqs
        phasors, logs, counts = np.zeros_like(reference), *np.zeros((2, *reference.shape))
        noises = []
        for gains in map(read, rows):
            noises.append(_roughness(gains))
            turns, seen = unit(gains), gains != 0
            cable = Delays.fit((turns * reference.conj()).sum(axis=0)[None], freqs)
            phasors += turns * cable.phasors(freqs).conj()
            logs[seen] += np.log(np.abs(gains[seen]) / np.median(np.abs(gains[seen])))
            counts += seen
        amplitude = np.exp(divide_or_zero(logs, counts)) * (counts > 0)
        found = cls(
            grid=grid,
            read=read,
            rows=rows,
            reflections=reflections,
            phase=np.where(phasors != 0, unit(phasors), 1),
            common=fit_feed(grid, amplitude, counts / len(rows), [], reflections=False),
            weights=np.ones(counts.shape),
            noise=float(np.median(noises)),
        )
        for _ in range(_MOST_PASSES):
            if found._refine() < 1:
                break
        return found

    def feeds(self) -> Iterator[tuple[int, Complex, FeedFit]]:
        """Yield each feed's row, its gains over all that is common, and their fit."""
        for row in self.rows:
            gains = self.read(row) / (self.phase * self.common.model)
            weights, start = self.weights * (gains != 0), self.terms.get(row, [])
            fit = fit_feed(self.grid, gains, weights, start, reflections=self.reflections)
            self.terms[row] = fit.longest.spectrum.terms
            if self._sparse(gains != 0):
                # Its own noise cannot be measured, so it is left as it is.
                variance = divide_or_zero(np.full(weights.shape, self.noise), weights)
                fit = attrs.evolve(fit, model=np.where(gains != 0, gains, 1), variance=variance)
            yield row, gains, fit

    def _coverage(self, seen: Boolean) -> float:
        return float(seen.any(axis=0).sum() / (self.common.weights > 0).any(axis=0).sum())

    def _sparse(self, seen: Boolean) -> bool:
        return bool(seen.any(axis=0).sum() < _FEW_CHANNELS) and self._coverage(seen) < 0.5

    def within_reach(self, seen: Boolean) -> Boolean:
        """Tell where the errors of a feed with these samples can be believed.

        A fit cannot know of a drift after its last time, or of a ripple between scattered channels.
        """
        times = np.count_nonzero(seen, axis=1) > 0
        between = np.logical_or.accumulate(times) & np.logical_or.accumulate(times[::-1])[::-1]
        return between[:, None] & (self._coverage(seen) >= 0.5)

    def _refine(self) -> float:
        """Move what the residuals have in common into the common phase and amplitude.

        Return the power of that change's mean over time, in units of its noise.
        """
        total, squares, counts = np.zeros((3, *self.weights.shape))
        pull, echoes, noises = np.zeros(total.shape, dtype=complex), [], []
        for _, gains, fit in self.feeds():
            if self._sparse(gains != 0):
                continue
            seen = fit.weights > 0
            residuals = np.where(seen, gains / fit.model - 1, 0)
            noises.append(float(np.mean((fit.weights * np.abs(residuals) ** 2)[seen])))
            noise = max(noises[-1], _LEAST_NOISE * self.noise, 1e-12)
            pull += residuals / noise
            total += seen / noise
            squares += np.abs(residuals) ** 2 / noise
            counts += seen
            spectrum = fit.longest.spectrum
            echoes += [
                (spectrum.strength(term), spectrum.part(term) / noise)
                for term in spectrum.terms
                if term.kind == REFLECTION
            ]
        if not noises:
            return 0.0
        self.noise = float(np.median(noises))
        # Through the mean, each reflection leaves a ghost in all other feeds. Those go back.
        ghost = 1.5 * max((size for size, _ in echoes), default=0) / len(self.rows)
        pull += sum(part for size, part in echoes if size < ghost and len(self.rows) > 2)
        change = divide_or_zero(pull, total)
        self.phase = self.phase * np.exp(1j * change.imag)
        self.weights = _noise_weights(squares, counts)
        amplitude = self.common.model.real * np.exp(change.real) * (counts > 0)
        weights = self.weights * counts / len(self.rows)
        self.common = fit_feed(self.grid, amplitude, weights, [], reflections=self.reflections)
        return float(np.mean(divide_or_zero(np.abs(pull.sum(axis=0)) ** 2, total.sum(axis=0))))


def _roughness(gains: Complex) -> float:
    """Estimate the variance of a feed's noise from the second differences of ln |g|."""
    bends = np.diff(np.log(np.where(gains != 0, np.abs(gains), np.nan)), 2, axis=1)
    bends = bends[np.isfinite(bends)]
    return float(np.median(bends**2)) / (3 * 0.455) if bends.size else 0.0


def _noise_weights(squares: Real, counts: Real) -> Real:
    """Return 1/variance as a product of functions of time and of frequency, near 1."""
    weights = np.ones(counts.shape)
    for axis in (0, 1):
        sums, samples = (weights * squares).sum(axis=axis), counts.sum(axis=axis)
        width = 1 + 2 * int(_SAMPLES_FOR_A_NOISE / samples.max() / 2)
        sums, samples = (ndimage.uniform_filter1d(each, width) for each in (sums, samples))
        levels = divide_or_zero(sums, samples * (samples > 1e-6))
        usual = np.median(levels[levels > 0]) if (levels > 0).any() else 1.0
        weights /= np.expand_dims(np.where(levels > 0, levels / usual, 1).clip(0.1), axis)
    return weights
