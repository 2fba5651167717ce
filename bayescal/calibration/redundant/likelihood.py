"""A block's likelihood as a public object, for any outside optimiser or sampler."""

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayescal.calibration.redundant import gain_samples
from bayescal.calibration.redundant.fitting import SettledBlock
from bayescal.calibration.redundant.solving import summarised
from bayescal.core.data import Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.problem import Samples
from bayescal.inference.posterior import Posterior
from bayescal.results.solution import GainSamples, Solution


@attrs.frozen(eq=False, repr=False)
class Likelihood:
    """ln L of one block, with the fitted sky and all templates marginalised.

    A point holds the gain model's coefficients, and then a standard normal deviate for each name
    in `hyperparameters`. Methods take one point, or many in rows. Parameters of the beam and the
    known sky are marginalised, and any that shape a covariance or the gain modes are at their best.
    """

    _fitted: SettledBlock

    @property
    def _posterior(self) -> Posterior:
        return self._fitted.best.model.posterior

    @property
    def hyperparameters(self) -> list[str]:
        """The names of a point's last entries."""
        return self._posterior.fitted

    @property
    def ndim(self) -> int:
        """The length of a point."""
        return len(self.peak)

    @property
    def peak(self) -> Real:
        """The best point."""
        top = self._fitted.best.peak.fit
        return np.r_[top.mean, top.theta]

    @property
    def covariance(self) -> Real:
        """A rough one about the peak, from which to start a chain."""
        peak, size = self._fitted.best.peak, self._posterior.parameters.size
        covariance, root = np.zeros((self.ndim,) * 2), np.linalg.inv(peak.fit.factor)
        covariance[:size, :size], covariance[size:, size:] = root.T @ root, peak.covariance
        return covariance

    def _split(self, points: ArrayLike) -> list[Real]:
        rows = np.atleast_2d(np.asarray(points, dtype=float))
        if rows.ndim != 2 or rows.shape[1] != self.ndim:
            raise InputError(f"A point has {self.ndim} entries, but these have shape {rows.shape}.")
        return np.split(rows, [self._posterior.parameters.size], axis=1)

    @staticmethod
    def _shaped(values: Real, points: ArrayLike) -> Real | float:
        values = np.where(np.isfinite(values), values, -np.inf)
        return values if np.ndim(points) == 2 else float(values[0])

    def __call__(self, points: ArrayLike) -> Real | float:
        """Return ln L, normalised; −∞ where A is not positive."""
        (x, theta), posterior = self._split(points), self._posterior
        with np.errstate(all="ignore"):
            return self._shaped(
                posterior.likelihood(posterior.states(x, posterior.values(theta))), points
            )

    def log_prior(self, points: ArrayLike) -> Real | float:
        """Return the normalised log prior."""
        (x, theta), posterior = self._split(points), self._posterior
        values = posterior.log_prior(
            x, theta, posterior.parameters.precision(posterior.values(theta))
        )
        inside = posterior.parameters.within_bounds(x, self._fitted.best.peak.fit.mean)
        return self._shaped(np.where(inside, values, -np.inf), points)

    def log_posterior(self, points: ArrayLike) -> Real | float:
        """Return ln(L × prior), whose integral is the evidence."""
        return self(points) + self.log_prior(points)

    def prior_transform(self, cube: ArrayLike) -> Real:
        """Map the unit cube onto the prior, as nested samplers need."""
        (shares, rest), posterior = self._split(cube), self._posterior
        precision = posterior.parameters.precision(posterior.values(theta := ndtri(rest)))
        x = posterior.parameters.from_cube(shares, precision, self._fitted.best.peak.fit.mean)
        return np.c_[x, theta].reshape(np.shape(cube))

    def gains(self, points: ArrayLike) -> GainSamples:
        """Return the gains and hyperparameters of points, with equal weights."""
        x, theta = self._split(points)
        block, weights = self._fitted.best.model.block, np.full(len(x), 1 / len(x))
        return gain_samples.from_coefficients(block, self._posterior, x, theta, weights)

    def at(
        self, amplitude: ArrayLike, tip: ArrayLike, tilt: ArrayLike, **hyperparameters: float
    ) -> float:
        """Return ln L of any gains, each a number or one for each channel.

        Hyperparameters that are not named, and the phases of subarrays, are those of the peak.
        """
        posterior, top, block = (
            self._posterior,
            self._fitted.best.peak.fit,
            self._fitted.best.model.block,
        )
        values = posterior.values(top.theta[None])
        for name in hyperparameters.keys() - values.keys():
            raise unknown_name("hyperparameter", name, values)
        values |= {name: np.array([value], dtype=float) for name, value in hyperparameters.items()}
        state = posterior.states(top.mean[None], values)
        terms, live = block.lattice.to_gains(state.slopes), block.live.ravel()
        given = [np.broadcast_to(each, block.live.shape).ravel() for each in (amplitude, tip, tilt)]
        if (given[0][live] <= 0).any():
            return -np.inf
        terms[0, live, :2] = np.c_[given[1], given[2]][live]
        state = attrs.evolve(
            state,
            log_amplitude=np.log(np.where(live, given[0], 1))[None],
            slopes=block.lattice.to_slopes(terms),
        )
        return float(posterior.likelihood(state)[0])

    def solution(
        self, points: ArrayLike, weights: ArrayLike | None = None, *, seed: int = 0
    ) -> Solution:
        """Turn an outside sampler's points into a solution, which has no evidence."""
        x, theta = self._split(points)
        shares = np.ones(len(x)) if weights is None else np.asarray(weights, dtype=float)
        if shares.shape != (len(x),) or not ((shares >= 0).all() and shares.any()):
            raise InputError("weights must be one number for each point, and none negative.")
        x, theta, shares = (each[shares > 0] for each in (x, theta, shares))
        drawn = Samples(points=np.c_[x, theta], log_weights=np.log(shares))
        return summarised(self._fitted, drawn, x, theta, seed)

    def __repr__(self) -> str:
        return f"Likelihood of {self.ndim} parameters, the last of them {self.hyperparameters}"
