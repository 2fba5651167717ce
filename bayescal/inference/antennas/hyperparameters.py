"""Integrating over a few hyperparameters, each along its own axis through the joint peak."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy.special import logsumexp

from bayescal.core.data import Real

# In σ of the prior, which holds all but 6e-5 of it.
_RANGE = 4.0
# A peak is resolved when ln posterior falls by less than this to both neighbours on the grid.
_RESOLVED = 0.25
_MOST_HALVINGS, _SWEEPS = 16, 2


@attrs.frozen(kw_only=True, eq=False)
class Hyperposterior:
    """The posterior of some standard normal deviates, without its correlations.

    Attributes:
        best: Shape (deviate,): its peak.
        log_volume: ln Z less ln L at the peak.
        grids: For each deviate, the values that were tried.
        masses: The posterior probability about each of those.
    """

    best: Real
    log_volume: float
    grids: list[Real]
    masses: list[Real]

    @classmethod
    def of(cls, log_likelihood: Callable[[Real], float], points: list[int]) -> "Hyperposterior":
        """Scan each deviate at first on so many `points`, and then ever more finely at its peak."""
        best, volumes, grids, masses = np.zeros(len(points)), {}, {}, {}
        for axis in list(range(len(points))) * (_SWEEPS if len(points) > 1 else 1):

            def along(value: float, axis: int = axis) -> float:
                trial = np.where(np.arange(len(best)) == axis, value, best)
                return log_likelihood(trial) - value**2 / 2

            grid, heights = _scanned(along, points[axis])
            best[axis] = grid[heights.argmax()]
            cells = heights - heights.max() + np.log(np.gradient(grid) / np.sqrt(2 * np.pi))
            volumes[axis] = logsumexp(cells) - best[axis] ** 2 / 2
            grids[axis], masses[axis] = grid, np.exp(cells - logsumexp(cells))
        return cls(
            best=best,
            log_volume=float(sum(volumes.values())),
            grids=list(grids.values()),
            masses=list(masses.values()),
        )

    @property
    def edges(self) -> list[int]:
        """For each peak, −1 or +1 if it lies at an end of the range that was tried, and else 0."""
        return (np.sign(self.best) * (np.abs(self.best) > 0.9 * _RANGE)).astype(int).tolist()

    def draw(self, count: int, rng: np.random.Generator) -> Real:
        """Return deviates of shape (count, deviate)."""
        draws = [
            np.interp(rng.random(count), np.cumsum(masses) - masses / 2, grid)
            for grid, masses in zip(self.grids, self.masses, strict=True)
        ]
        return np.reshape(draws, (len(draws), count)).T


def _scanned(function: Callable[[float], float], points: int) -> tuple[Real, Real]:
    step = 2 * _RANGE / (points - 1)
    tried = {value: function(value) for value in np.linspace(-_RANGE, _RANGE, points).tolist()}
    for _ in range(_MOST_HALVINGS):
        peak = max(tried, key=tried.__getitem__)
        near = [height for value, height in tried.items() if abs(value - peak) < 1.01 * step]
        if tried[peak] - min(near) < _RESOLVED:
            break
        step /= 2
        for value in (peak + step * np.array([-3, -1, 1, 3])).tolist():
            if abs(value) < _RANGE and np.abs(np.array(list(tried)) - value).min() > step / 2:
                tried[value] = function(value)
    grid = np.array(sorted(tried))
    return grid, np.array([tried[value] for value in grid])
