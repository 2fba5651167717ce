"""Rough gains from which the optimiser can reach the right peak.

Real slopes wrap, so they are searched for over a whole cell of the reciprocal lattice. A slope Φ
scores S(Φ) = Re Σ_b c_b exp(+iΦ·b), where c_b is the weighted sum over time of d × template*.
"""

import itertools

import numpy as np
from scipy import ndimage

from bayescal.core.data import SPEED_OF_LIGHT, Boolean, Complex, Real, divide_or_zero

# Missing sky can lift a false peak of S(Φ) above the true one, so the few highest are tried if they
# score at least this share of the best. Each costs one search in every channel.
_PEAKS, _WORTH_TRYING = 3, 0.75


class SlopeSearch:
    """Finds the peaks of S(Φ).

    Args:
        baselines: Shape (baseline, direction), in m.
        reciprocal: Rows are the slopes, in rad/m, that change no phase.
        subarrays: How many of the last directions count steps between subarrays. A grid over all
            of them would be too large, so they are searched one after another.
    """

    def __init__(self, baselines: Real, reciprocal: Real, subarrays: int = 0) -> None:
        self.baselines, self.reciprocal = baselines, reciprocal
        phases = reciprocal @ baselines.T
        counts = (
            np.minimum(8 + 8 * np.abs(phases).max(axis=1) / (2 * np.pi), 400).round().astype(int)
        )
        self._fractions = [np.arange(count) / count - 0.5 for count in counts]
        self._waves = [
            np.exp(1j * np.outer(*pair)) for pair in zip(self._fractions, phases, strict=True)
        ]
        self._rank = rank = len(reciprocal) - subarrays
        self._steps = np.round(phases[rank:].T / (2 * np.pi))
        kinds, members = np.unique(self._steps, axis=0, return_inverse=True)
        self._between = [members.ravel() == n for n, kind in enumerate(kinds) if kind.any()]
        within = np.array(list(itertools.product((0, -1, 1), repeat=rank))) @ reciprocal[:rank]
        between = np.r_[0 * reciprocal[:1], reciprocal[rank:], -reciprocal[rank:]]
        self._neighbours = (between[:, None] + within).reshape(-1, len(reciprocal))

    def turn(self, slopes: Real) -> Complex:
        """Return exp(+iΦ·b), which undoes slopes of shape (..., direction)."""
        return np.exp(1j * (slopes @ self.baselines.T))

    def peaks(self, products: Complex, count: int = 1) -> tuple[Real, Real]:
        """Return the highest peaks for c of shape (baseline,): their slopes and their scores."""
        scores = self._grid(products, np.count_nonzero(self._steps, axis=1) == 0).real
        for members in self._between:
            # Each kind of step has an unknown phase, and so adds its size.
            scores = scores + np.abs(self._grid(products, members))
        tops = np.argwhere(scores == ndimage.maximum_filter(scores, size=3, mode="wrap"))
        # The grid can misorder two peaks of nearly equal height, so refine more than are asked.
        spare = 3 if self._between else 1
        tops = tops[np.argsort(-scores[tuple(tops.T)], kind="stable")[: count + spare]]
        slopes = (
            np.array([self._fractions[axis][top] for axis, top in enumerate(tops.T)]).T
            @ self.reciprocal[: self._rank]
        )
        for axis in range(self._rank, len(self.reciprocal)):
            reached = ~self._steps[:, axis - self._rank + 1 :].any(axis=1)
            heights = ((products * reached * self.turn(slopes)) @ self._waves[axis].T).real
            slopes += np.outer(self._fractions[axis][heights.argmax(axis=1)], self.reciprocal[axis])
        slopes, heights = self.climb(products, slopes)
        best = np.argsort(-heights)[:count]
        return self.wrap(slopes[best]), heights[best]

    def _grid(self, products: Complex, members: Boolean) -> Complex:
        """Sum c exp(+iΦ·b) over some baselines, on a grid of the slopes within the array."""
        first, *second = (
            each if members.all() else each[:, members] for each in self._waves[: self._rank]
        )
        return (first * products[members]) @ second[0].T if second else first @ products[members]

    def climb(self, products: Complex, slopes: Real) -> tuple[Real, Real]:
        """Go from slopes of shape (start, direction) to the nearest peaks, and score those."""
        step = self.baselines @ np.linalg.pinv(self.baselines.T * np.abs(products) @ self.baselines)
        for _ in range(12):
            slopes = slopes - (products * self.turn(slopes)).imag @ step
        return slopes, (self.turn(slopes) @ products).real

    def best(self, products: Complex) -> Real:
        """Return the best slopes for each row of c, shape (row, direction)."""
        return np.array([self.peaks(row)[0][0] for row in products])

    def anneal(self, products: Complex, seed: int) -> Real:
        """Do as `best` does by the paper's generalised simulated annealing, not on a grid."""
        from scipy.optimize import dual_annealing

        def cost(fractions: Real, row: Complex) -> float:
            return -float((self.turn(fractions @ self.reciprocal) @ row).real)

        bounds = [(-0.55, 0.55)] * len(self.reciprocal)
        rows = divide_or_zero(products, np.abs(products).sum(axis=1, keepdims=True))
        found = [dual_annealing(cost, bounds, args=(row,), maxiter=300, rng=seed).x for row in rows]
        return self.wrap(np.array(found) @ self.reciprocal)

    def wrap(self, slopes: Real) -> Real:
        """Return the smallest slopes that give the same phases."""
        inner = slopes - np.round(slopes @ np.linalg.inv(self.reciprocal)) @ self.reciprocal
        lengths = np.linalg.norm(inner[..., None, :] + self._neighbours, axis=-1)
        return inner + self._neighbours[lengths.argmin(axis=-1)]

    def unwrap(self, slopes: Real) -> Real:
        """Make slopes of shape (row, direction) continuous, with the middle row the smallest."""
        joined = np.r_[
            slopes[:1], slopes[0] + np.cumsum(self.wrap(np.diff(slopes, axis=0)), axis=0)
        ]
        middle = joined[len(joined) // 2]
        return joined + self.wrap(middle) - middle

    def differ(self, first: Real, second: Real) -> bool:
        """Tell whether two sets of slopes lie on different peaks anywhere."""
        return bool(np.abs(self.wrap(first - second) @ self.baselines.T).max() > 1.0)


def cross_products(data: Complex, template: Complex, weights: Real) -> Complex:
    """Return c, shape (frequency, baseline), from arrays of shape (time, frequency, baseline)."""
    return (weights * data * template.conj()).sum(axis=0)


def rough_amplitude(
    data: Complex, known: Complex, weights: Real, axis: tuple[int, ...] = (0, 2)
) -> Real:
    """Return the ratio of the data's RMS to the model's, zero where there are no data."""
    powers = ((weights * np.abs(values) ** 2).sum(axis=axis) for values in (data, known))
    return np.sqrt(divide_or_zero(*powers))


def slopes_since_start(data: Complex, weights: Real, search: SlopeSearch) -> Real:
    """Follow the slopes from each integration to the next, in which the sky is nearly the same.

    The result has shape (time, frequency, direction).
    """
    result = np.zeros((*data.shape[:2], search.baselines.shape[1]))
    previous = np.zeros_like(data[0])
    for row, (values, weight) in enumerate(zip(data, weights, strict=True)):
        products = weight * values * previous.conj()
        linked = products.any(axis=1)
        if linked.any():
            result[row, linked] = search.best(products[linked])
        previous = np.where(weight > 0, values * search.turn(result[row]), previous)
    return result


def linked_candidates(
    data: Complex, known: Complex, weights: Real, freqs: Real, search: SlopeSearch
) -> list[Real]:
    """Return sets of slopes, shape (frequency, direction), that keep to one peak across the band.

    With much of the sky missing, channels searched alone may pick different peaks. Here each
    channel's template gains the missing sky that its neighbour saw. All channels must have data.
    """
    amplitude, middle = rough_amplitude(data, known, weights), len(freqs) // 2
    products = cross_products(data, known, weights)
    longest_delay = np.linalg.norm(search.baselines, axis=1).max() / SPEED_OF_LIGHT
    starts, scores = search.peaks(products[middle], _PEAKS)
    candidates = []
    for start in starts[scores >= _WORTH_TRYING * scores[0]]:
        slopes = np.tile(start, (len(freqs), 1))
        for channel in (*range(middle + 1, len(freqs)), *range(middle - 1, -1, -1)):
            last = channel - np.sign(channel - middle)
            missing = data[:, last] * search.turn(slopes[last]) / amplitude[last] - known[:, last]
            related = abs(freqs[channel] - freqs[last]) * longest_delay < 0.5
            template = known[:, channel] + related * missing * (weights[:, last] > 0)
            slopes[channel] = search.peaks(
                cross_products(data[:, channel], template, weights[:, channel])
            )[0][0]
        candidates.append(slopes)
    return candidates
