"""Fitting a parameter that shapes a fitted sky's covariance. Each trial value costs a whole fit."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp, softmax

from bayescal.core.data import Real

# Normal deviates. Each node costs a whole fit, and the grid holds all but 0.05% of the prior.
_FIRST_NODES, _REFINEMENTS = (-3.0, -1.0, 0.0, 1.0, 3.0), 2
_GRID = np.linspace(-3.5, 3.5, 1401)


@attrs.frozen(eq=False)
class Profiles:
    """The evidence along each parameter's normal deviate, with the earlier ones at their best.

    Attributes:
        best: Shape (parameter,).
        heights: Shape (parameter, grid): ln of evidence × prior, less ln Z at the best.
    """

    best: Real
    heights: Real

    @classmethod
    def of(cls, count: int, log_evidence: Callable[[Real], float]) -> "Profiles":
        """Interpolate through a few values, and add more where the posterior lies."""
        best, heights = np.zeros(count), np.zeros((count, len(_GRID)))
        for axis in range(count):
            found: dict[float, float] = {}
            nodes = list(_FIRST_NODES)
            for _ in range(1 + _REFINEMENTS):
                for node in nodes:
                    if all(abs(node - other) > 0.01 for other in found):
                        found[node] = log_evidence(np.where(np.arange(count) == axis, node, best))
                curve = make_interp_spline(*np.array(sorted(found.items())).T, k=2)(_GRID)
                masses = softmax(curve - _GRID**2 / 2)
                nodes = np.interp([0.02, 0.5, 0.98], np.cumsum(masses), _GRID).tolist()
            best[axis] = _GRID[masses.argmax()]
            heights[axis] = curve - curve[masses.argmax()] - (_GRID**2 + np.log(2 * np.pi)) / 2
        return cls(best, heights)

    @property
    def log_volume(self) -> float:
        """What is to be added to ln Z at the best values."""
        return float((logsumexp(self.heights, axis=1) + np.log(_GRID[1] - _GRID[0])).sum())

    def draws(self, count: int, rng: np.random.Generator) -> Real:
        """Return deviates of shape (count, parameter)."""
        drawn = [rng.choice(_GRID, count, p=softmax(row)) for row in self.heights]
        return np.reshape(drawn, (-1, count)).T
