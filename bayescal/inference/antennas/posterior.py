"""The peak of the posterior, its evidence in Laplace's approximation, and draws from it."""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas.approximation import Approximation
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.prior import as_complex, as_real

# In σ² for each gain: the climb stops after a step this small, and has converged after this one.
_CLOSE, _NEAR = 3e-3, 3e-2
# A linear step need only gain this share of what is left, for another follows.
_PARTLY = 1e-3
_MOST_STEPS, _MOST_ITERATIONS = 12, 60
# The Hessian is formed whole if that touches fewer samples than this, which takes about a second.
_AFFORDABLE, _OVERHEAD = 2e7, 1e4
# Among more antennas than this, each is coupled so weakly to any other that it is not needed.
_MANY_ANTENNAS = 100
# The nodes of Gauss's quadrature of ln λ. Few will do, for the whitened Hessian is near 1.
_NODES, _MOST_PROBES = 10, 16


def conjugate_gradients(
    apply: Callable[[Real], Real], target: Real, tolerance: float, most: int
) -> tuple[Real, Real]:
    """Solve apply(x) = target, until |residual|² is below `tolerance`.

    Return x and Lanczos's tridiagonal matrix, which scipy's solver does not give.
    """
    solution, residual, direction = np.zeros_like(target), target.copy(), target.copy()
    power, lanczos, count = residual @ residual, np.zeros((most + 1, most + 1)), 0
    while count < most and power > tolerance:
        product = apply(direction)
        if (curvature := direction @ product) <= 0:
            break
        length = power / curvature
        solution += length * direction
        residual -= length * product
        ratio = residual @ residual / power
        direction, power = residual + ratio * direction, ratio * power
        lanczos[count : count + 2, count : count + 2] += (
            np.outer([1, np.sqrt(ratio)], [1, np.sqrt(ratio)]) / length
        )
        count += 1
    return solution, lanczos[:count, :count]


@attrs.frozen(kw_only=True, eq=False)
class AntennaPosterior:
    """A Gaussian about the peak.

    Attributes:
        equations: Linearised at the peak.
        approximation: Close to its Hessian.
        converged: Whether the peak was reached.
    """

    equations: Equations
    approximation: Approximation
    converged: bool

    @classmethod
    def near(
        cls, start: Equations, information: Information, most_steps: int = _MOST_STEPS
    ) -> "AntennaPosterior":
        """Climb by Gauss–Newton steps."""
        found = cls(
            equations=start, approximation=Approximation(start, information), converged=False
        )
        least = _CLOSE * start.split(start.point)[0].size / 100
        for _ in range(most_steps):
            equations, approximation = found.equations, found.approximation
            target = approximation.whiten(equations.gradient)
            tolerance = max(least, _PARTLY * float(target @ target))
            solution, _ = conjugate_gradients(found._curvature, target, tolerance, _MOST_ITERATIONS)
            step = approximation.colour(solution)
            gains, _, _ = equations.split(step)
            safe = equations.prior.tempered(as_complex(gains))
            # No datum sees the phase that all antennas share, so its prior keeps it at zero.
            gains[:] = as_real(safe - 1j * safe.imag.mean(axis=0) * ~equations.prior.free[1])
            left = float(solution @ target) / gains.size
            found = attrs.evolve(found, equations=equations.moved(step), converged=left < _NEAR)
            if left < _CLOSE:
                break
        return found

    def next_step(self) -> Real:
        """Return the Gauss–Newton step that would follow, which is short at the peak."""
        target = self.approximation.whiten(self.equations.gradient)
        tolerance = _PARTLY**3 * float(target @ target)
        solution, _ = conjugate_gradients(self._curvature, target, tolerance, _MOST_ITERATIONS)
        return self.approximation.colour(solution)

    def _curvature(self, deviates: Real) -> Real:
        step = self.approximation.colour(deviates)
        product = self.equations.curvature(step) + self.approximation.stiffening(step)
        return self.approximation.whiten(product)

    @property
    def _affordable(self) -> float:
        """The number of products with the Hessian that cost little."""
        return _AFFORDABLE / (self.equations.residuals.size + _OVERHEAD)

    @cached_property
    def _root(self) -> Real | None:
        """The Cholesky factor of the whitened Hessian, if the problem is small."""
        count, antennas = len(self.equations.point), len(self.equations.likelihood.reference)
        if count > self._affordable or antennas > _MANY_ANTENNAS:
            return None
        hessian = np.array([self._curvature(each) for each in np.eye(count)])
        return np.linalg.cholesky((hessian + hessian.T) / 2)

    def log_evidence(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return ln Z and its error, which is that of a stochastic determinant in a large fit."""
        equations, approximation = self.equations, self.approximation
        peak = equations.likelihood.normalisation - equations.chi_square / 2
        total = peak + approximation.log_prior + approximation.log_determinant
        if self._root is not None:
            return float(total - np.log(self._root.diagonal()).sum()), 0.0
        count, moments = len(equations.point), []
        probes = int(np.clip(self._affordable / _NODES, 1, _MOST_PROBES))
        # The quadrature errs by less than the residual, so that is kept below the probes' scatter.
        tolerance = 0.01 * np.sqrt(count / probes)
        for _ in range(probes):
            probe = rng.choice([-1.0, 1.0], count)
            _, lanczos = conjugate_gradients(self._curvature, probe, tolerance, _NODES)
            nodes, vectors = np.linalg.eigh(lanczos)
            moments.append([count * vectors[0] ** 2 @ np.log(nodes) ** power for power in (1, 2)])
        trace, squares = np.mean(moments, axis=0)
        return float(total - trace / 2), float(np.sqrt(squares / 2 / len(moments)))

    def draw(self, count: int, rng: np.random.Generator) -> Complex:
        """Return errors of ln g, shape (draw, antenna, time or 1, frequency), less their mean."""
        shape = self.equations.split(self.equations.point)[0].shape
        deviates: Real
        if self._root is None:
            deviates = rng.standard_normal((*shape, count), np.float32)
        else:
            deviates = rng.standard_normal((len(self._root), count))
            deviates = linalg.solve_triangular(self._root.T, deviates)[: np.prod(shape)]
        gains = self.approximation.gains(deviates.reshape(*shape, count))
        errors = self.equations.prior.change(as_complex(gains.transpose(2, 0, 1).copy()))
        errors -= errors.mean(axis=0)
        errors.imag -= errors.imag.mean(axis=1, keepdims=True)
        return errors
