"""The Laplace fit as a change of variables that makes the posterior nearly standard normal.

One Gaussian would fit badly: the gains' widths scale with the hyperparameters, and a weakly
detected sky term has a long tail. So θ follows the measured profile along each of its principal
axes, and the gains' mean and widths follow θ. The map's Jacobian is exact, so a poor map costs
samples but biases nothing.
"""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import linalg
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.special import ndtri

from bayescal.data import Real
from bayescal.inference.likelihood import States
from bayescal.inference.optimise import GainFit, Peak, fit_gains
from bayescal.inference.posterior import Posterior
from bayescal.problem import Problem
from bayescal.progress import Progress

_PROFILE_REACH = 2.7
"""In standard deviations."""


class _Polyline:
    """A piecewise linear function, continued beyond its ends."""

    def __init__(self, knots: Real, values: Real) -> None:
        self._knots, self._values = knots, values.reshape(len(knots), -1)
        self._slopes = np.diff(self._values, axis=0) / np.diff(knots)[:, None]

    def __call__(self, points: Real) -> tuple[Real, Real]:
        """Return the values and the derivatives, each of shape (point, component)."""
        piece = np.searchsorted(self._knots[1:-1], points)
        slopes = self._slopes[piece]
        return self._values[piece] + slopes * (points - self._knots[piece])[:, None], slopes


@attrs.frozen(kw_only=True, eq=False)
class _Axis:
    """What changes along one principal axis of θ, as functions of the distance along it."""

    direction: Real
    distance: _Polyline
    shift: _Polyline
    turn: Real
    log_stretch: _Polyline


class Reference:
    """Maps standard normal points to (x, θ)."""

    def __init__(self, posterior: Posterior, peak: Peak, progress: Progress) -> None:
        self._posterior, self._fit = posterior, peak.fit
        self._colouring = linalg.solve_triangular(
            peak.fit.factor, np.eye(len(peak.fit.x)), lower=True
        )
        # Of all square roots, the symmetric one stays closest to the hyperparameters' own axes.
        variances, turn = np.linalg.eigh(peak.covariance)
        self._axes = []
        for number, direction in enumerate(turn * np.sqrt(variances) @ turn.T):
            progress("Mapping the posterior", number / len(variances))
            self._axes.append(self._follow(direction))
        self._log_volume = np.log(variances).sum() / 2 + np.log(np.diag(self._colouring)).sum()

    def _walk(self, direction: Real) -> list[tuple[float, float, GainFit]]:
        """Fit the gains at growing distances. Give each fit's distance and its depth in σ."""
        found, fit, distance, depth, stride = [], self._fit, 0.0, 0.0, 1.5
        while depth < _PROFILE_REACH and len(found) < 6:
            distance += stride
            fit = fit_gains(
                self._posterior, fit.x, self._fit.theta + distance * direction, near=True, steps=8
            )
            drop = np.sqrt(2 * max(self._fit.log_marginal - fit.log_marginal, 0))
            gained = max(drop - depth, 0.05 * stride)
            depth, stride = depth + gained, stride * np.clip(1.5 / gained, 0.5, 2)
            found.append((distance, depth, fit))
        return found

    def _follow(self, direction: Real) -> _Axis:
        behind = [
            (-distance, -depth, fit) for distance, depth, fit in reversed(self._walk(-direction))
        ]
        steps = [*behind, (0.0, 0.0, self._fit), *self._walk(direction)]
        distances, depths = np.array([step[:2] for step in steps]).T
        whitened = [self._colouring @ fit.factor for *_, fit in steps]
        turn = np.linalg.eigh(whitened[-1] @ whitened[-1].T - whitened[0] @ whitened[0].T)[1]
        stretches = np.array(
            [-np.log(np.linalg.norm(turn.T @ factor, axis=1)) for factor in whitened]
        )
        # Beyond the last fits the widths are held, lest they run away in the tails.
        held = np.r_[distances[0] - 1, distances, distances[-1] + 1]
        return _Axis(
            direction=direction,
            distance=_quantiles(distances, depths),
            shift=_Polyline(distances, np.array([fit.mean - self._fit.mean for *_, fit in steps])),
            turn=turn,
            log_stretch=_Polyline(held, np.r_[stretches[:1], stretches, stretches[-1:]]),
        )

    def transform(self, points: Real) -> tuple[Real, Real, Real]:
        """Return x, θ and the log Jacobian for points of shape (point, size of x + size of θ)."""
        size = len(self._fit.x)
        white, mean = points[:, :size], self._fit.mean
        theta, log_jacobian = (
            np.tile(self._fit.theta, (len(points), 1)),
            np.full(len(points), self._log_volume),
        )
        for axis, deviates in zip(self._axes, points[:, size:].T, strict=True):
            distance, rate = (part[:, 0] for part in axis.distance(deviates))
            stretch = axis.log_stretch(distance)[0]
            theta += distance[:, None] * axis.direction
            mean = mean + axis.shift(distance)[0]
            white = (white @ axis.turn * np.exp(stretch)) @ axis.turn.T
            log_jacobian += np.log(rate) + stretch.sum(axis=1)
        return mean + white @ self._colouring, theta, log_jacobian

    def problem(self, likelihood: Callable[[States], Real] | None = None) -> Problem:
        """Repartition: the fit becomes the prior, and the rest of the posterior the likelihood."""

        def log_likelihood(points: Real) -> Real:
            x, theta, result = self.transform(points)
            result += self._posterior.log_density(x, theta, likelihood)
            result += (points**2 + np.log(2 * np.pi)).sum(axis=1) / 2
            return np.where(
                self._posterior.parameters.within_bounds(x, self._fit.mean), result, -np.inf
            )

        return Problem(ndim=len(self._fit.x) + len(self._axes), log_likelihood=log_likelihood)


def _quantiles(distances: Real, depths: Real) -> _Polyline:
    """Map a normal deviate to the distance whose density is exp(−depth²/2)."""
    outer = np.array([min(depths[0] - 1, -6), max(depths[-1] + 1, 6)])
    ends = make_interp_spline(depths, distances, k=1)(outer)
    knots, levels = np.r_[ends[0], distances, ends[1]], np.r_[outer[0], depths, outer[1]]
    grid = np.linspace(*np.interp([-6, 6], levels, knots), 400)
    mass = cumulative_trapezoid(
        np.exp(-(PchipInterpolator(knots, levels)(grid) ** 2) / 2), grid, initial=0
    )
    deviates = ndtri(mass / mass[-1])
    inner = np.abs(deviates) < 4.5
    return _Polyline(deviates[inner], grid[inner])
