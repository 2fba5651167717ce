"""The samples of some smooth series that hold something else, such as interference.

Each group's visibilities are a Gaussian process along one axis, plus noise, times gains that may
differ from sample to sample. A sample is an outlier if χ² falls by more than chance without it.
Runs of samples are tried together, because one by one they would vouch for each other.
"""

from functools import cached_property, partial

import attrs
import numpy as np
from scipy import special

from bayescal.core.data import Boolean, Complex, Real

# The chance that a sample of noise alone is called an outlier.
_FALSE_ALARM = 1e-6
# The prior width of a sample's own ln A and phase. A linear fit follows no more than this.
_GAIN_CHANGE = 0.3
# This share of the degrees of freedom must stay, to tell the noise level from an outlier.
_LEAST_LEFT = 1 / 3
# While other outliers remain the noise level is overstated, so only this share of the usual
# evidence is asked for.
_AT_FIRST = 0.45
# Outliers distort the gains at which runs are ranked, so this many are fitted afresh.
_SHORTLIST = 3


@attrs.frozen(kw_only=True, eq=False)
class _Misfit:
    """The series without some samples.

    Attributes:
        left_out: Shape (sample,).
        precision: Shape (row, group, sample, sample): (I + W^½ K W^½)⁻¹.
        pulls: Shape (row, group, sample): that times the whitened values, less their gains.
        chi_square: With the fitted gains' prior.
        freedom: The χ² that noise alone would give.
    """

    left_out: Boolean
    precision: Real
    pulls: Complex
    chi_square: float
    freedom: float


@attrs.frozen(kw_only=True, eq=False)
class SmoothSeries:
    """Visibilities along time or frequency. Rows have gains of their own, but share the outliers.

    Attributes:
        values: Shape (row, group, sample).
        weights: The same shape: 1/σ² of each real or imaginary part, or zero if flagged.
        correlations: Shape (group, sample, sample): of the sky.
        levers: Shape (group, direction): the phase for a unit of each slope.
        least_ratio: An outlier must raise χ² by this many times its degrees of freedom.
        least_level: The noise variance is fitted, but is at least this times the stated one.
    """

    values: Complex
    weights: Real
    correlations: Real
    levers: Real
    least_ratio: float
    least_level: float

    def outliers(self) -> Boolean:
        """Mark fewer than half of the samples, shape (sample,)."""
        fit = whole = self._without(np.zeros(self.values.shape[2], dtype=bool))
        tried = {whole.left_out.tobytes()}
        while runs := self._worst_runs(fit):
            trials = (self._restored(self._without(fit.left_out | run), _AT_FIRST) for run in runs)
            trial = min(trials, key=partial(self._cost, fit))
            if trial.left_out.tobytes() in tried or trial.freedom < _LEAST_LEFT * whole.freedom:
                break
            fit = trial
            tried.add(fit.left_out.tobytes())
        return self._restored(fit, 1.0).left_out

    def _restored(self, fit: _Misfit, least_merit: float) -> _Misfit:
        """Take back each sample that is not worth leaving out."""
        while fit.left_out.any():
            before = fit
            for sample in self._from_the_edges(fit.left_out):
                trial = self._without(fit.left_out & (np.arange(len(fit.left_out)) != sample))
                fit = trial if self._merit(trial, fit) < least_merit else fit
            if fit is before:
                break
        return fit

    @cached_property
    def _counts(self) -> Real:
        """The number of real data in each sample."""
        return 2.0 * np.count_nonzero(self.weights, axis=(0, 1))

    def _price(self, freedoms: Real, fit: _Misfit) -> Real:
        """Return the falls of χ² for which samples may go, in units of a fit's noise level."""
        by_chance = special.fdtri(freedoms.clip(1), max(fit.freedom, 1), 1 - _FALSE_ALARM)
        return freedoms * np.maximum(by_chance, self.least_ratio)

    def _level(self, fit: _Misfit) -> float:
        return max(fit.chi_square / max(fit.freedom, 1), self.least_level)

    @cached_property
    def _terms(self) -> Complex:
        """How ln A and each slope change a visibility's logarithm, shape (group, term)."""
        sizes = np.sqrt(np.mean(self.levers**2, axis=0)).clip(1e-300)
        return np.c_[np.ones(len(self.levers)), 1j * self.levers / sizes]

    def _deviance(self, fit: _Misfit, chi_square: Real) -> Real:
        """Return −2 ln L for values of χ² that a fit might have, each with its best noise level."""
        levels = (chi_square / max(fit.freedom, 1)).clip(self.least_level)
        return fit.freedom * np.log(levels) + chi_square / levels

    def _cost(self, fit: _Misfit, trial: _Misfit) -> float:
        price = _AT_FIRST * self._price(self._counts[trial.left_out], fit).sum()
        return float(self._deviance(fit, np.array([trial.chi_square]))[0] + price)

    def _merit(self, more: _Misfit, fewer: _Misfit) -> float:
        """Return the fall of χ² from one fit to another with fewer samples, over their price."""
        # A sample that the others predict poorly has fewer degrees of freedom than it has data.
        counts = self._counts[fewer.left_out & ~more.left_out].sum()
        price = self._price(np.array([max(more.freedom - fewer.freedom, counts / 2)]), fewer)[0]
        return (more.chi_square - fewer.chi_square) / self._level(fewer) / price

    def _without(self, left_out: Boolean) -> _Misfit:
        weights, size = self.weights * ~left_out, len(left_out)
        roots, seen, terms = np.sqrt(weights), weights > 0, self._terms
        # The median is not raised by the outliers, which the sky could otherwise absorb.
        powers = np.ma.median(np.ma.array(np.abs(self.values) ** 2, mask=~seen), axis=2).filled(0)
        sky = (powers.mean(axis=1, keepdims=True) + powers)[..., None, None] * self.correlations
        precision = np.linalg.inv(np.eye(size) + roots[..., None] * sky * roots[..., None, :])
        white = roots * self.values
        smooth = white - _times(precision, white)
        products = smooth.conj()[..., None] * smooth[..., None, :] * precision
        pairs = terms.conj()[:, :, None] * terms[:, None]
        normal = np.einsum("rgst,gij->rsitj", products, pairs, optimize=True).real
        count = size * terms.shape[1]
        pulling = ((smooth.conj() * (white - smooth)).swapaxes(1, 2) @ terms.conj()).real
        changes = np.linalg.solve(
            normal.reshape(-1, count, count) + np.eye(count) / _GAIN_CHANGE**2,
            pulling.reshape(-1, count, 1),
        ).reshape(pulling.shape)
        pulls = _times(precision, white - smooth * (terms @ changes.swapaxes(1, 2)))
        spare = 2 * np.einsum("rgss->rgs", precision)[seen].sum()
        return _Misfit(
            left_out=left_out,
            precision=precision,
            pulls=pulls,
            chi_square=float(np.vdot(white, pulls).real),
            freedom=float(spare) * max(1 - terms.shape[1] / (2 * len(terms)), 0),
        )

    def _worst_runs(self, fit: _Misfit) -> list[Boolean]:
        """Return the few runs of samples that most raise the likelihood, at the gains of `fit`."""
        kept = np.flatnonzero((self._counts > 0) & ~fit.left_out)
        prices = self._price(self._counts, fit)
        longest = (np.count_nonzero(self._counts) - 1) // 2 - np.count_nonzero(fit.left_out)
        singly = (np.abs(fit.pulls) ** 2 / np.einsum("rgss->rgs", fit.precision)).sum(axis=(0, 1))
        # The edge of any run stands out by itself, which spares most data the search.
        if longest < 1 or not (singly > _AT_FIRST * prices * self._level(fit))[kept].any():
            return []
        found = []
        for first in range(len(kept)):
            samples = kept[first : first + longest]
            factor = np.linalg.cholesky(fit.precision[..., samples[:, None], samples])
            parts = np.linalg.solve(factor, _as_columns(fit.pulls[..., samples]))
            left = fit.chi_square - np.r_[0, np.cumsum((parts**2).sum(axis=(0, 1, 3)))]
            costs = self._deviance(fit, left)
            merits = costs[0] - costs[1:] - _AT_FIRST * np.cumsum(prices[samples])
            if merits.max() > 0:
                found.append((merits.max(), samples[: merits.argmax() + 1]))
        runs = [run for _, run in sorted(found, key=lambda each: -each[0])[:_SHORTLIST]]
        if runs:
            # Beyond a gap at an end of the series, the sky is free to absorb an outlier.
            to_ends = kept[kept <= runs[0][-1]], kept[kept >= runs[0][0]]
            runs += [run for run in to_ends if len(runs[0]) < len(run) <= longest]
        return [np.isin(np.arange(len(singly)), run) for run in runs]

    @staticmethod
    def _from_the_edges(left_out: Boolean) -> list[int]:
        """Order some samples by their distance from the others, which predict the nearest best."""
        samples, others = np.flatnonzero(left_out), np.flatnonzero(~left_out)
        return list(samples[np.abs(samples[:, None] - others).min(axis=1).argsort(kind="stable")])


def _as_columns(values: Complex) -> Real:
    return np.stack([values.real, values.imag], axis=-1)


def _times(matrices: Real, vectors: Complex) -> Complex:
    return (matrices @ _as_columns(vectors)) @ np.array([1, 1j])
