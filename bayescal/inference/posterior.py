"""The joint posterior of the gains' coefficients x and the hyperparameters θ."""

from collections.abc import Callable, Mapping
from typing import Protocol

import attrs
import numpy as np

from bayescal.core.data import Real
from bayescal.core.priors import Prior
from bayescal.inference.likelihood import States
from bayescal.inference.parameters import GainParameters

Values = Mapping[str, Real]
"""Each hyperparameter by name, shape (point,)."""


class LocalExpansion(Protocol):
    """ln L about one state, with its gradient in (ln A, Φ), shape (cell, variable)."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Real: ...
    def precision(self, jacobian: Real, *, exact: bool) -> Real: ...


class Likelihood(Protocol):
    """What the exact and the fast likelihood have in common."""

    @property
    def baselines(self) -> Real: ...
    @property
    def data_power(self) -> float: ...
    def __call__(self, states: States) -> Real: ...
    def expand(self, state: States) -> LocalExpansion: ...


@attrs.frozen(kw_only=True, eq=False)
class GainPeak:
    """A Gaussian fit to the posterior of x at fixed θ.

    Attributes:
        x: Where the posterior was expanded.
        theta: The hyperparameters.
        value: The log density at `x`.
        step: The step from `x` to the Gaussian's mean.
        factor: The lower Cholesky factor of the fit's precision.
        exact: Whether the precision keeps the terms in the residual.
    """

    x: Real
    theta: Real
    value: float
    step: Real
    factor: Real
    exact: bool

    @property
    def mean(self) -> Real:
        """The fit's peak."""
        return self.x + self.step

    @property
    def shortfall(self) -> float:
        """The expected rise of the log density from `x` to `mean`."""
        return float(((self.step @ self.factor) ** 2).sum() / 2)

    @property
    def log_marginal(self) -> float:
        """The log of the density integrated over x, less a constant."""
        return self.value + self.shortfall - float(np.log(np.diag(self.factor)).sum())


@attrs.frozen(kw_only=True, eq=False)
class Posterior:
    """ln(likelihood × prior), normalised so that its integral is the evidence.

    θ holds one standard normal deviate for each hyperparameter that has a prior.

    Attributes:
        likelihood: With the sky marginalised.
        parameters: The gains' coefficients.
        hyperparameters: Numbers or priors by name. One must be "noise_scale".
        sky: Gives the modes' variances and spectral factors (see `States`) for hyperparameter
            values.
    """

    likelihood: Likelihood
    parameters: GainParameters
    hyperparameters: Mapping[str, float | Prior]
    sky: Callable[[Values], tuple[Real, Real | None]]

    @property
    def fitted(self) -> list[str]:
        """The names of the entries of θ."""
        return [name for name, value in self.hyperparameters.items() if isinstance(value, Prior)]

    def values(self, theta: Real) -> dict[str, Real]:
        """Return all hyperparameters for θ of shape (point, fitted)."""
        deviates = iter(theta.T)
        return {
            name: value.from_normal(next(deviates))
            if isinstance(value, Prior)
            else np.full(len(theta), value)
            for name, value in self.hyperparameters.items()
        }

    def states(self, x: Real, values: Values) -> States:
        """Return the likelihood's inputs for x of shape (point, size)."""
        log_amplitude, slopes = self.parameters.gains(x)
        variance, spectral_factors = self.sky(values)
        return States(
            log_amplitude=log_amplitude,
            slopes=slopes,
            noise_scale=values["noise_scale"],
            variance=variance,
            spectral_factors=spectral_factors,
        )

    def state_at(self, fit: GainPeak) -> States:
        """Return the one state at a fit's peak."""
        return self.states(fit.mean[None], self.values(fit.theta[None]))

    def log_prior(self, x: Real, theta: Real, precision: Real) -> Real:
        """Return the log prior, not looking at the bounds of the uniform ones."""
        return (
            self.parameters.log_prior(x, precision) - (theta**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        )

    def log_density(
        self, x: Real, theta: Real, likelihood: Callable[[States], Real] | None = None
    ) -> Real:
        """Return ln(L × prior), shape (point,), optionally with a stand-in for L."""
        with np.errstate(all="ignore"):
            values = self.values(theta)
            result = self.log_prior(x, theta, self.parameters.precision(values))
            result += (likelihood or self.likelihood)(self.states(x, values))
        return np.where(np.isfinite(result), result, -np.inf)
