"""The redundant solution: the gains that minimise χ² = Σ w |d − g_p g_q* y|² in each sample.

Each group's y is eliminated exactly. In ln g, the Gauss–Newton matrices of the amplitudes and of
the phases are then real and separate. A sample is one integration of one channel. Samples are the
last axis here, so that summing over baselines is a sparse product on rows of memory.
"""

import attrs
import numpy as np
from scipy import sparse

from bayescal.core.data import Complex, Integer, Real
from bayescal.reduction.ties import Links

# A batch of this many values stays in the processor's cache.
_BATCH = 250_000
# These bound the time for samples that never converge, such as those of noise alone.
_ROUNDS, _STEPS_IN_A_ROUND = 10, 8
# Above this many antennas, each has so many baselines that a batch's samples have like matrices.
_LARGE_ARRAY = 48
# A sample has converged when a step would gain less than this share of one baseline's χ².
_CONVERGED = 2e-3
# The damping makes the degenerate directions invertible in single precision. A step in ln g is at
# most a factor of 2.
_DAMPING, _LONGEST_STEP = 2e-5, 0.7
# Keeps a division by zero weights finite in single precision.
_TINY = np.float32(1e-30)


class Sums:
    """Sums over the baselines of each group or antenna, for arrays of shape (baseline, sample)."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self._groups, self._first, self._second = (
            sparse.csr_array(
                (np.ones(len(rows), np.float32), (rows, np.arange(len(rows)))), (count, len(rows))
            )
            for rows, count in (
                (links.group, len(links.vectors)),
                (links.first, links.antennas),
                (links.second, links.antennas),
            )
        )

    @staticmethod
    def _apply(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values)
        return (matrix @ values.view(values.real.dtype)).view(values.dtype)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Return shape (group, sample)."""
        return self._apply(self._groups, values)

    def by_antenna(self, values: np.ndarray) -> np.ndarray:
        """Return shape (antenna, sample). A baseline counts conjugated at its second antenna."""
        return self._apply(self._first, values) + self._apply(self._second, values).conj()

    def products(self, gains: Complex) -> Complex:
        """Return g_p g_q* for gains of shape (antenna, sample)."""
        return gains[self.links.first] * gains.conj()[self.links.second]


@attrs.frozen(kw_only=True, eq=False)
class Evaluation:
    """The best y for some gains.

    Attributes:
        values: y, shape (group, sample).
        totals: The same shape: its weight.
        shares: Shape (baseline, sample): each baseline's part of that.
        model: The same shape: g_p g_q* y.
        residuals: The same shape: d less that.
    """

    values: Complex
    totals: Real
    shares: Real
    model: Complex
    residuals: Complex

    @classmethod
    def of(cls, sums: Sums, data: Complex, weights: Real, gains: Complex) -> "Evaluation":
        """Average the data, shape (baseline, sample), with the gains divided out."""
        products, powers = sums.products(gains), squared(gains)
        shares = weights * powers[sums.links.first] * powers[sums.links.second]
        totals = sums.by_group(shares)
        values = sums.by_group(weights * data * products.conj()) / (totals + _TINY)
        products *= values[sums.links.group]
        return cls(
            values=values, totals=totals, shares=shares, model=products, residuals=data - products
        )

    def information(self, links: Links) -> Real:
        """Return w |g_p g_q* y|², shape (baseline, sample)."""
        return self.shares * squared(self.values)[links.group]


def squared(values: Complex) -> Real:
    """Return |values|²."""
    return values.real**2 + values.imag**2


def columns(values: np.ndarray, samples: slice | Integer) -> np.ndarray:
    """Copy some samples into contiguous memory."""
    return np.ascontiguousarray(values[:, samples])


def batches(baselines: int, samples: int) -> list[slice]:
    """Cut the samples into runs that stay in the cache."""
    size = max(_BATCH // max(baselines, 1), 8)
    return [slice(start, start + size) for start in range(0, samples, size)]


def solve(sums: Sums, data: Complex, weights: Real, start: Complex) -> Complex:
    """Return the gains of least χ², shape (antenna, sample), with degeneracies near `start`'s.

    Args:
        sums: For baselines that are in groups of two or more.
        data: Shape (baseline, sample), in single precision.
        weights: The same shape, 1/⟨|noise|²⟩; zero means flagged.
        start: Gains whose phases are right to a radian or so, but for a few antennas.
    """
    gains = start.astype(np.complex64)
    for batch in batches(*data.shape):
        part = columns(data, batch), columns(weights, batch)
        gains[:, batch] = _descend(sums, *part, _relax(sums, *part, columns(gains, batch)))
    return gains


def _relax(sums: Sums, data: Complex, weights: Real, gains: Complex) -> Complex:
    """Move each gain towards its best value given the others. This also undoes a wrong sign."""
    for _ in range(2):
        found = Evaluation.of(sums, data, weights, gains)
        information = sums.by_antenna(found.information(sums.links))
        best = (sums.by_antenna(weights * data * found.model.conj()) + _TINY) / (
            information + _TINY
        )
        change = np.log(np.clip(np.abs(best), 0.2, 5)) + 1j * np.angle(best)
        # Both ends of a baseline move at once, so a common change of scale would count twice.
        gains = gains * np.exp(0.75 * (change - change.real.mean(axis=0)))
    return gains


def _descend(sums: Sums, data: Complex, weights: Real, gains: Complex) -> Complex:
    """Take Gauss–Newton steps. The matrices are renewed each round, for unconverged samples."""
    active: Integer = np.flatnonzero(weights.any(axis=0))
    for number in range(_ROUNDS):
        if not active.size:
            break
        part = columns(data, active), columns(weights, active), columns(gains, active)
        shared = number == 0 and sums.links.antennas > _LARGE_ARRAY
        gains[:, active], converged = _round(sums, *part, shared=shared)
        active = active[~converged]
    return gains


def _round(
    sums: Sums, data: Complex, weights: Real, gains: Complex, *, shared: bool
) -> tuple[Complex, np.ndarray]:
    found = Evaluation.of(sums, data, weights, gains)
    information = found.information(sums.links)
    level = np.ones(1, np.float32)
    if shared:
        level = information.mean(axis=0) + _TINY
        information = (information / level).mean(axis=1)[:, None]
    # The scale must be the matrices' own, or the gradient would have a part along the degeneracies.
    scale = 1 / np.sqrt(sums.by_antenna(information) * level + _TINY)
    inverses = _inverse_matrices(sums.links, information)

    counts = np.count_nonzero(weights, axis=0)
    best, step = np.full(len(counts), np.inf), np.zeros_like(gains)
    converged = np.zeros(len(counts), dtype=bool)
    for _ in range(_STEPS_IN_A_ROUND):
        weighted = weights * found.residuals
        chi2 = (weighted * found.residuals.conj()).real.sum(axis=0, dtype=float)
        gradient = scale * sums.by_antenna(weighted * found.model.conj())
        amplitude, phase = (
            (inverse @ part.T[..., None])[..., 0].T
            for inverse, part in zip(inverses, (gradient.real, gradient.imag), strict=True)
        )
        better = chi2 <= best * (1 + 1e-6)
        gains = np.where(better, gains * np.exp(step), gains)
        best = np.where(better, chi2, best)
        fall = (amplitude * gradient.real + phase * gradient.imag).sum(axis=0)
        converged |= better & (fall < _CONVERGED * chi2 / counts)
        proposal = scale * (amplitude + 1j * phase)
        proposal /= np.maximum(np.abs(proposal).max(axis=0) / _LONGEST_STEP, 1)
        # A step that raised χ² is taken back, and tried shorter.
        step = np.where(better, proposal, step / 4) * ~converged
        if converged.all():
            break
        found = Evaluation.of(sums, data, weights, gains * np.exp(step))
    return gains, converged


def _inverse_matrices(links: Links, information: Real) -> list[Real]:
    """Invert the matrices of amplitude and phase, scaled to a unit diagonal before y is eliminated.

    `information` has shape (baseline, sample), and each result (sample, antenna, antenna).
    """
    samples, count = information.shape[1], links.antennas
    groups, index = np.unique(links.group, return_inverse=True)
    between = np.zeros((samples, count, count), np.float32)
    between[:, links.first, links.second] = information.T
    between += between.swapaxes(1, 2)
    starts, ends = np.zeros((2, samples, len(groups), count), np.float32)
    starts[:, index, links.first] = ends[:, index, links.second] = information.T
    scale = 1 / np.sqrt(between.sum(axis=2) + _TINY)
    factors = scale[:, None] / np.sqrt(starts.sum(axis=2, keepdims=True) + _TINY)
    between *= scale[:, None]
    between *= scale[..., None]
    inverses = []
    for sign in (1, -1):
        through_groups = (starts + sign * ends) * factors
        matrix = sign * between - through_groups.swapaxes(1, 2) @ through_groups
        inverses.append(np.linalg.inv(matrix + np.eye(count, dtype=np.float32) * (1 + _DAMPING)))
    return inverses
