"""Removing the steps between sub-bands, within what their posteriors allow.

The step in the error at an edge is measured twice: in the gains, which are smooth unless they
really jump, and against the plain fit, in which a real jump cancels. Each measure's own error is
what the same estimator gives where there is no edge.
"""

from itertools import pairwise

import attrs
import numpy as np
from scipy import special

from bayescal.core.data import Real
from bayescal.gains.shapes import polynomials
from bayescal.smoothing.block_errors import LEAST_JUMP, BlockGains

# Channels on each side, and the degree of the polynomial through them.
_ESTIMATORS = (
    (1, 0),
    (2, 0),
    (2, 1),
    (2, 2),
    (3, 2),
    (3, 4),
    (4, 1),
    (4, 3),
    (8, 1),
    (8, 3),
    (16, 2),
)
# In σ: a chance of 1 in 2 million at each edge. Fewer trials give no scatter to judge by.
_REAL_JUMP, _FEWEST_TRIALS = 5.0, 3
# Factors on the posteriors' variances, among which the evidence chooses: up to 45 in σ.
_INFLATIONS = 2.0 ** np.arange(12)


def _step(lower: Real, upper: Real, gap: int) -> tuple[float, float, int]:
    """Return the step between two spectra, `gap` channels apart, its variance and its trials."""
    ends = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    joined, best = np.r_[lower, np.full(gap, np.nan), upper], (0.0, np.inf, 0)
    for count, degree in _ESTIMATORS:
        if min(map(len, ends)) < count:
            continue
        places = np.r_[ends[0][-count:], len(lower) + gap + ends[1][:count]]
        design = np.c_[np.repeat([0, 1], count), polynomials(places.astype(float), degree)]
        kernel, pattern = np.linalg.pinv(design)[0], places - places[0]
        trials = np.concatenate(
            [
                each[np.arange(len(each) - pattern[-1])[:, None] + pattern] @ kernel
                for each in (lower, upper)
            ]
        )
        if len(trials := trials[np.isfinite(trials)]) >= _FEWEST_TRIALS:
            # The best of several estimators, each tried a few times, looks better than it is.
            variance = np.mean(trials**2) * (1 + 2 * len(places) / len(trials)) + 1e-30
            found = joined[places] @ kernel, variance, len(trials)
            best = min(best, found, key=lambda each: each[1])
    return best


@attrs.frozen(kw_only=True)
class _Edge:
    """The step in one term's error, with its variance, and any real jump that is left."""

    step: float
    variance: float
    jump: float | None = None

    @classmethod
    def between(cls, lower: BlockGains, upper: BlockGains, term: int) -> "_Edge":
        freqs = np.r_[lower.axes.freqs, upper.axes.freqs]
        gap = round((upper.axes.freqs[0] - lower.axes.freqs[-1]) / np.median(np.diff(freqs))) - 1
        if gap > len(freqs) or (term > 2 and lower.subarrays != upper.subarrays):
            return cls(step=0, variance=np.inf)
        own, loose, count = _step(lower.mean[:, term], upper.mean[:, term], max(gap, 0))
        other, variance, trials = _step(-lower.plain[:, term], -upper.plain[:, term], max(gap, 0))
        if not np.isfinite(loose + variance):
            return cls(step=other, variance=variance)
        if (own - other) ** 2 > _REAL_JUMP**2 * (loose + variance):
            # An error from a few trials has Student's tails. Only a jump beyond those is named.
            limit = special.stdtrit(min(count, trials), special.ndtr(_REAL_JUMP))
            certain = (own - other) ** 2 > max(limit**2 * (loose + variance), LEAST_JUMP**2)
            return cls(step=other, variance=variance, jump=own - other if certain else None)
        both = 1 / (1 / loose + 1 / variance)
        return cls(step=both * (own / loose + other / variance), variance=both)


def join_bands(blocks: list[BlockGains]) -> tuple[list[Real], list[tuple[float, float]]]:
    """Return what to add to each block of one time span, shape (frequency, term).

    The blocks ascend in frequency. Real jumps in ln A are returned too, with their frequencies.
    """
    shifts: list[Real] = [np.zeros(block.mean.shape) for block in blocks]
    kept = []
    for term in range(min(len(block.leverage) for block in blocks) if len(blocks) > 1 else 0):
        edges = [_Edge.between(*pair, term) for pair in pairwise(blocks)]
        if term == 0:
            kept = [
                (float(block.axes.freqs[0]), edge.jump)
                for block, edge in zip(blocks[1:], edges, strict=True)
                if edge.jump is not None
            ]
        for block, shift, error in zip(blocks, shifts, _errors(blocks, edges, term), strict=True):
            shift[:, term] = -polynomials(block.axes.freqs, 1) @ error
    return shifts, kept


def _errors(blocks: list[BlockGains], edges: list[_Edge], term: int) -> Real:
    """Condition the errors of each block's mean and tilt on the steps. Return shape (block, 2)."""
    prior, design = np.zeros((2 * len(blocks),) * 2), np.zeros((len(edges), 2 * len(blocks)))
    for number, block in enumerate(blocks):
        own = slice(2 * number, 2 * number + 2)
        prior[own, own] = block.covariances[term] + np.diag([block.flux_error**2 * (term == 0), 0])
    for number, row in enumerate(design):
        row[2 * number : 2 * number + 4] = -1, -1, 1, -1
    steps, variances = np.array([(edge.step, edge.variance) for edge in edges]).T
    known = np.isfinite(variances)
    design, steps, noise = design[known], steps[known], np.diag(variances[known])

    def evidence(factor: float) -> float:
        covariance = factor * design @ prior @ design.T + noise
        return -float(steps @ np.linalg.solve(covariance, steps) + np.linalg.slogdet(covariance)[1])

    # Steps far beyond the posteriors show that those are too narrow.
    prior = prior * max(_INFLATIONS, key=evidence)
    return (prior @ design.T @ np.linalg.solve(design @ prior @ design.T + noise, steps)).reshape(
        -1, 2
    )
