"""Sequential Monte Carlo, for posteriors that no one Gaussian covers.

Particles go from the prior to the posterior through L^β. At each β they are resampled, and then
moved until they have forgotten where they were.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from bayescal.core.data import Real
from bayescal.core.problem import Problem, Samples
from bayescal.core.progress import Progress

# Each rise of β keeps this share of the effective number of particles. A larger share takes more
# stages, and a smaller one leaves more duplicates to be moved apart.
_KEPT = 0.6
# Moves stop when no coordinate is correlated with its start by more than this. What is left raises
# the variance of a stage's ln Z by (1 + 0.25) / (1 − 0.25) = 1.7, which its error allows for.
_FORGOTTEN = 0.25
# The stride is tuned to this acceptance rate. The best for a random walk is 0.44 in one dimension
# and 0.23 in many.
_ACCEPTED = 0.3
# These bound the cost of a stage whose particles mix slowly. The last stage gets more moves,
# because its particles are the samples that are returned.
_MOST_MOVES, _MOST_LAST_MOVES = 40, 200


def tempered(
    problem: Problem, count: int, rng: np.random.Generator, progress: Progress
) -> tuple[Samples, float]:
    """Return samples of equal weight with the evidence, and the share that is independent."""
    points: Real = rng.standard_normal((count, problem.ndim))
    values = np.maximum(problem.log_likelihood(points), -1e100)
    beta = log_evidence = variance = 0.0
    stride, memory = 0.5, 0.0
    while beta < 1:
        progress("Tempering", beta)
        step = _next_step(values, 1 - beta)
        weights = softmax(step * values)
        log_evidence += float(logsumexp(step * values) - np.log(count))
        variance += float(weights @ weights - 1 / count) * (1 + memory) / (1 - memory)
        beta = 1.0 if step == 1 - beta else beta + step
        rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count).clip(
            max=count - 1
        )
        points, values, stride, memory = _moved(
            problem, points[rows], values[rows], beta, stride, rng
        )
    samples = Samples(
        points=points,
        log_weights=np.zeros(count),
        log_evidence=log_evidence,
        log_evidence_error=float(np.sqrt(2 * variance)),
    )
    return samples, 1 - memory


def _next_step(values: Real, most: float) -> float:
    """Return the rise of β that keeps a fixed share of the possible points' effective number."""
    possible = values[values > -1e100]

    def surplus(log_step: float) -> float:
        weights = softmax(np.exp(log_step) * possible)
        return float(1 / (weights @ weights) - _KEPT * len(possible))

    if not len(possible) or surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(surplus, -200, np.log(most))))


def _moved(
    problem: Problem,
    points: Real,
    values: Real,
    beta: float,
    stride: float,
    rng: np.random.Generator,
) -> tuple[Real, Real, float, float]:
    """Make Crank–Nicolson steps about the particles' Gaussian. Also return their correlation."""
    count, ndim = points.shape
    start, mean, memory = points.copy(), points.mean(axis=0), 1.0
    covariance = np.atleast_2d(np.cov(points.T))
    # With few particles for each dimension, their correlations are mostly noise.
    trust = count / (count + 5 * ndim)
    root = np.linalg.cholesky(
        trust * covariance + (1 - trust) * np.diag(np.diag(covariance) + 1e-12)
    )
    white = np.linalg.solve(root, (points - mean).T).T

    def surplus(places: Real, whitened: Real, heights: Real) -> Real:
        return beta * heights + ((whitened**2).sum(axis=1) - (places**2).sum(axis=1)) / 2

    for _ in range(_MOST_MOVES if beta < 1 else _MOST_LAST_MOVES):
        # Strides of several lengths serve both a narrow neck and a wide mouth.
        lengths = np.minimum(stride * np.exp(rng.normal(0, 0.7, (count, 1))), 1)
        trial = np.sqrt(1 - lengths**2) * white + lengths * rng.standard_normal(white.shape)
        places = mean + trial @ root.T
        heights = np.maximum(problem.log_likelihood(places), -1e100)
        taken = np.log(rng.random(count)) < surplus(places, trial, heights) - surplus(
            points, white, values
        )
        points[taken], white[taken], values[taken] = places[taken], trial[taken], heights[taken]
        stride = min(stride * np.exp(taken.mean() - _ACCEPTED), 2)
        before, after = (
            (each - each.mean(axis=0)) / (each.std(axis=0) + 1e-300) for each in (start, points)
        )
        memory = float(np.clip((before * after).mean(axis=0).max(), 0, 0.99))
        if memory < _FORGOTTEN:
            break
    return points, values, stride, memory
