"""The Laplace fit as a change of variables that makes the posterior nearly standard normal.

One Gaussian would fit badly: the gains' widths scale with the hyperparameters, and a weakly
detected sky term has a long tail along which the other terms give way. So θ follows measured
profiles, and the gains' mean and widths follow θ. The map's Jacobian is exact, so a poor map costs
samples but biases nothing.
"""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import linalg
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.special import ndtri

from bayescal.core.data import Real
from bayescal.core.problem import Problem
from bayescal.core.progress import Progress
from bayescal.inference.likelihood import States
from bayescal.inference.optimise import Peak, expand, fit_gains
from bayescal.inference.posterior import GainPeak, Posterior

_PROFILE_DROP = 3.6
"""Each profile is followed until the log density has fallen by this, which is 2.7σ."""
_BROAD = 0.2
"""A hyperparameter is broad if its posterior is this fraction of its prior's width."""
_BROAD_STRIDE = 0.4
"""The longest first step along a profile, in widths of the prior."""
# Each step along a profile costs a fit of the gains. A Gaussian profile needs two steps of 1.5σ, so
# this limit ends only those with long tails.
_MOST_STEPS = 12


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


@attrs.frozen(eq=False)
class _Step:
    """A fit on a profile, with the log widths there of the axes that follow the profile."""

    distance: float
    fit: GainPeak
    log_widths: Real

    @property
    def height(self) -> float:
        return self.fit.log_marginal + float(self.log_widths.sum())


@attrs.frozen(kw_only=True, eq=False)
class _Axis:
    """What changes along one axis of θ.

    Attributes:
        distance: The distance along the axis, as a function of a normal deviate.
        shift: The change in (x, θ), as a function of the distance.
        turn: The directions in which the whitened x are stretched.
        log_stretch: The logarithms of the stretches of x and then of the following axes, as a
            function of the distance.
    """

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
        # The broadest hyperparameter leads, and each later axis holds the earlier ones fixed.
        widths = np.sqrt(np.diag(peak.covariance))
        order = np.argsort(-widths)
        root = np.linalg.cholesky(peak.covariance[np.ix_(order, order)])
        directions = root[np.argsort(order)].T
        self._axes = []
        for number, direction in enumerate(directions):
            progress("Mapping the posterior", number / len(directions))
            broad = root[number, number] > _BROAD
            stride = min(1.5, _BROAD_STRIDE / root[number, number])
            self._axes.append(
                self._follow(direction, stride, directions[number + 1 :], refit=broad)
            )
        self._log_volume = np.log(np.diag(root)).sum() + np.log(np.diag(self._colouring)).sum()

    def _settle(self, distance: float, fit: GainPeak, others: Real) -> _Step:
        """Move to the ridge along the other axes, and measure their widths there.

        `others` has shape (axis, θ), each row 1σ long at the peak. A parabola through ±σ/2 gives a
        Newton step along each, which is limited in case the parabola is nearly flat.
        """
        log_widths = np.zeros(len(others))
        for _ in range(3):
            moves = np.zeros(len(others))
            for number, other in enumerate(others):
                up, down = (
                    expand(
                        self._posterior, fit.x, fit.theta + sign * other / 2, exact=fit.exact
                    ).log_marginal
                    - fit.log_marginal
                    for sign in (1, -1)
                )
                curvature = np.clip(-4 * (up + down), 0.02, 50)
                moves[number], log_widths[number] = (
                    np.clip((up - down) / curvature, -4, 4),
                    -np.log(curvature) / 2,
                )
            if (np.abs(moves) < 0.1 * np.exp(log_widths)).all():
                break
            moved = fit_gains(
                self._posterior, fit.x, fit.theta + moves @ others, near=True, steps=8
            )
            fit = max(fit, moved, key=lambda each: each.log_marginal)
            if (np.abs(moves) < np.exp(log_widths)).all():
                break
        return _Step(distance, fit, log_widths)

    def _walk(
        self, start: _Step, direction: Real, stride: float, others: Real, *, refit: bool
    ) -> list[_Step]:
        """Fit the gains at growing distances, until the posterior has fallen away.

        Distances count in units of `direction`, shape (θ,). With `refit`, each step settles on
        the ridge, and the next one continues along the ridge's last heading.
        """
        steps, heading, top = [start], direction, start.height
        while len(steps) <= _MOST_STEPS and top - steps[-1].height < _PROFILE_DROP:
            last = steps[-1]
            fit = fit_gains(
                self._posterior, last.fit.x, last.fit.theta + stride * heading, near=True, steps=8
            )
            distance = last.distance + stride
            steps.append(
                self._settle(distance, fit, others)
                if refit
                else _Step(distance, fit, start.log_widths)
            )
            heading, top = (
                (steps[-1].fit.theta - last.fit.theta) / stride,
                max(top, steps[-1].height),
            )
            # Away from the other terms' reach, the profile is only the prior's and needs few steps.
            if (
                np.abs(heading - direction).max() < 0.1 * np.abs(direction).max()
                and last.height - steps[-1].height < 1
            ):
                stride *= 1.5
        return steps[1:]

    def _follow(self, direction: Real, stride: float, others: Real, *, refit: bool) -> _Axis:
        start = _Step(0.0, self._fit, np.zeros(len(others)))
        behind, ahead = (
            self._walk(start, direction, sign * stride, others, refit=refit) for sign in (-1, 1)
        )
        steps = [*reversed(behind), start, *ahead]
        distances = np.array([step.distance for step in steps])
        whitened = [self._colouring @ step.fit.factor for step in steps]
        turn = np.linalg.eigh(whitened[-1] @ whitened[-1].T - whitened[0] @ whitened[0].T)[1]
        stretches = np.array(
            [
                np.r_[-np.log(np.linalg.norm(turn.T @ factor, axis=1)), step.log_widths]
                for factor, step in zip(whitened, steps, strict=True)
            ]
        )
        shifts = [
            np.r_[step.fit.mean - self._fit.mean, step.fit.theta - self._fit.theta]
            for step in steps
        ]
        fine = np.linspace(distances[0], distances[-1], 60)
        # Beyond the last fits the widths are held, lest they run away in the tails.
        held = np.r_[distances[0] - 1, distances, distances[-1] + 1]
        return _Axis(
            distance=_quantiles(distances, np.array([step.height for step in steps])),
            shift=_Polyline(fine, make_interp_spline(distances, shifts, k=2)(fine)),
            turn=turn,
            log_stretch=_Polyline(held, np.r_[stretches[:1], stretches, stretches[-1:]]),
        )

    def transform(self, points: Real) -> tuple[Real, Real, Real]:
        """Return x, θ and the log Jacobian for points of shape (point, size of x + size of θ)."""
        size = len(self._fit.x)
        white, log_widths = points[:, :size], np.zeros((len(points), len(self._axes)))
        centre, log_jacobian = (
            np.r_[self._fit.mean, self._fit.theta][None],
            np.full(len(points), self._log_volume),
        )
        for number, axis in enumerate(self._axes):
            distance, rate = (part[:, 0] for part in axis.distance(points[:, size + number]))
            distance *= np.exp(log_widths[:, number])
            stretch, shift = axis.log_stretch(distance)[0], axis.shift(distance)[0]
            centre = centre + shift
            white = (white @ axis.turn * np.exp(stretch[:, :size])) @ axis.turn.T
            log_widths[:, number + 1 :] += stretch[:, size:]
            log_jacobian += np.log(rate) + stretch.sum(axis=1)
        centre = np.broadcast_to(centre, points.shape)
        return centre[:, :size] + white @ self._colouring, centre[:, size:], log_jacobian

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


def _quantiles(distances: Real, heights: Real) -> _Polyline:
    """Map a normal deviate to the distance whose log density passes through `heights`."""
    # The signed root of the fall is a straight line for a Gaussian, so it interpolates well.
    depths = np.sign(distances - distances[heights.argmax()]) * np.sqrt(
        2 * (heights.max() - heights)
    )
    rates = np.maximum(np.diff(depths) / np.diff(distances), 0.2)[[0, -1]]
    further = np.maximum(6 - np.abs(depths[[0, -1]]), 1) * [-1, 1]
    ends, outer = distances[[0, -1]] + further / rates, depths[[0, -1]] + further
    profile = PchipInterpolator(
        np.r_[ends[0], distances, ends[1]], np.r_[outer[0], depths, outer[1]]
    )
    grid = np.linspace(ends[0], ends[1], 600)
    mass = cumulative_trapezoid(np.exp(-(profile(grid) ** 2) / 2), grid, initial=0)
    deviates = ndtri(mass / mass[-1])
    inner = np.abs(deviates) < 4.5
    return _Polyline(deviates[inner], grid[inner])
