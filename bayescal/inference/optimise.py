"""The peak of the posterior: Newton's method in the gains, within Newton's method in θ.

θ maximises the evidence with the gains integrated out by Laplace's method. The joint peak would
not do: it underestimates the noise, and sends a fitted prior width to zero.
"""

import itertools

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Real
from bayescal.core.errors import PrecisionError
from bayescal.core.progress import Progress
from bayescal.inference.posterior import GainPeak, Posterior

# A fit whose log density is within this of the peak's lies within 0.045σ of the peak.
_CLOSE = 1e-3
# A step changes ln A by at most 1, a phase by 1 rad, or a hyperparameter by 1σ of its prior. A
# quadratic expansion of exp(ln A + iφ) is no guide beyond that.
_LONGEST_STEP = 1.0
# ln L is a difference of sums as large as the data's power over the noise's, and rounds as they do.
_MOST_POWER = 1e14


class _Unfit(PrecisionError):
    """The posterior cannot be expanded at one point, though the noise is within reach."""


@attrs.frozen(kw_only=True, eq=False)
class Peak:
    """The best fit of the gains, and the covariance of θ about it."""

    fit: GainPeak
    covariance: Real
    converged: bool

    @property
    def log_evidence(self) -> float:
        """ln Z by Laplace's method."""
        size = len(self.fit.x) + len(self.fit.theta)
        volume = size * np.log(2 * np.pi) + np.linalg.slogdet(self.covariance)[1]
        return self.fit.log_marginal + float(volume) / 2


def expand(posterior: Posterior, x: Real, theta: Real, *, exact: bool = True) -> GainPeak:
    """Fit a Gaussian at x. Where the exact curvature is not positive, Gauss–Newton's is used."""
    parameters, values = posterior.parameters, posterior.values(theta[None])
    local = posterior.likelihood.expand(posterior.states(x[None], values))
    prior, jacobian = parameters.precision(values), parameters.jacobian(x)
    gradient = np.tensordot(local.gradient, jacobian, axes=2) - prior[0] * x
    resolved = posterior.likelihood.data_power < _MOST_POWER * values["noise_scale"][0] ** 2
    for kind, ridge in [(True, 0.0)] * exact + [(False, 0.0), (False, 1e-8), (False, 1e-2)]:
        precision = local.precision(jacobian, exact=kind) + np.diag(
            prior[0] + parameters.flat_precision
        )
        factor, failed = linalg.lapack.dpotrf(
            precision + ridge * np.diag(np.abs(np.diag(precision))), lower=1
        )
        if resolved and not failed and np.isfinite(local.value + factor.sum()):
            return GainPeak(
                x=x,
                theta=theta,
                value=local.value + float(posterior.log_prior(x[None], theta[None], prior)[0]),
                step=linalg.cho_solve((factor, True), gradient),
                factor=factor,
                exact=kind,
            )
    raise _Unfit(str(lost_precision())) if resolved else lost_precision()


def lost_precision() -> PrecisionError:
    """Return the error for a covariance or curvature that rounding has spoilt."""
    return PrecisionError(
        "The fit lost its numerical precision, which happens when the stated noise is far too "
        "small or the data are free of noise. Configure [noise] with a larger level."
    )


def fit_gains(
    posterior: Posterior, x: Real, theta: Real, *, near: bool = False, steps: int = 60
) -> GainPeak:
    """Climb to the peak in x at fixed θ. `near` says that x is already close to it."""
    fit = expand(posterior, x, theta, exact=near)
    for count in range(steps):
        if fit.shortfall < _CLOSE and (near or count):
            break
        moved = _line_search(posterior, fit)
        if moved is None and fit.exact and fit.shortfall > 0.1:
            moved = _line_search(posterior, expand(posterior, fit.x, theta, exact=False))
        if moved is None:
            break
        # Far from the peak the exact curvature misleads; close to it Gauss–Newton's is slow.
        try:
            fit = expand(posterior, moved, theta, exact=near or count >= 4 or fit.shortfall < 100)
        except _Unfit:
            break
    return fit


def _line_search(posterior: Posterior, fit: GainPeak) -> Real | None:
    change = posterior.parameters.jacobian(fit.x) @ fit.step
    largest = max(
        np.abs(change[:, 0]).max(), np.abs(change[:, 1:] @ posterior.likelihood.baselines.T).max()
    )
    for halvings in range(12):
        x = fit.x + fit.step / max(largest / _LONGEST_STEP, 1) / 2**halvings
        if posterior.log_density(x[None], fit.theta[None])[0] >= fit.value - _CLOSE / 10:
            return x
    return None


def find_peak(posterior: Posterior, fit: GainPeak, progress: Progress) -> Peak:
    """Climb from a fit of the gains to the peak in θ."""
    covariance, remaining = np.eye(len(fit.theta)) * 0.03**2, 0.0
    for _ in range(40 if len(fit.theta) else 0):
        progress("Fitting hyperparameters", None)
        gradient, curvature = _differentiate(
            posterior, fit, np.clip(np.sqrt(np.diag(covariance)) / 3, 1e-3, 0.2)
        )
        # Whatever the data say, the prior alone curves by 1 in every direction.
        strengths, axes = np.linalg.eigh(curvature)
        covariance = axes / np.maximum(np.abs(strengths), 1) @ axes.T
        step = covariance @ gradient
        remaining = float(gradient @ step / 2)
        if remaining < 0.02 or (moved := _climb(posterior, fit, step, remaining)) is None:
            break
        fit = moved
    return Peak(fit=fit, covariance=covariance, converged=remaining < 2 and fit.shortfall < 1)


def _climb(posterior: Posterior, fit: GainPeak, step: Real, expected: float) -> GainPeak | None:
    step = step / max(np.abs(step).max() / _LONGEST_STEP, 1)
    for halvings in range(5):
        trial = fit_gains(posterior, fit.x, fit.theta + step / 2**halvings, near=True)
        if trial.log_marginal > fit.log_marginal:
            break
    else:
        return None
    # From far below a scale's best value, Newton's steps are much too short.
    while (
        not halvings
        and expected > 10
        and trial.log_marginal - fit.log_marginal > 1.1 * expected
        and np.abs(step).max() < _LONGEST_STEP
    ):
        further = fit_gains(posterior, trial.x, trial.theta + step, near=True)
        if further.log_marginal <= trial.log_marginal:
            break
        trial, step = further, 2 * step
    return trial


def _differentiate(posterior: Posterior, fit: GainPeak, steps: Real) -> tuple[Real, Real]:
    """Return the gradient and the negative Hessian of `log_marginal` in θ, by differences.

    `log_marginal` allows for the shift of the gains' peak, so x need not be fitted again.
    """
    unit = np.diag(steps)
    pairs = list(itertools.combinations(range(len(steps)), 2))
    offsets = [*unit, *-unit, *(unit[i] + unit[j] for i, j in pairs)]
    fits = [fit] + [
        expand(posterior, fit.x, fit.theta + offset, exact=fit.exact) for offset in offsets
    ]
    if len({each.exact for each in fits}) > 1:
        return _differentiate(posterior, expand(posterior, fit.x, fit.theta, exact=False), steps)
    rises = np.array([each.log_marginal for each in fits[1:]]) - fit.log_marginal
    up, down, mixed = np.split(rises, [len(steps), 2 * len(steps)])
    second = np.diag(up + down)
    for (i, j), rise in zip(pairs, mixed, strict=True):
        second[i, j] = second[j, i] = rise - up[i] - up[j]
    return (up - down) / (2 * steps), -second / np.outer(steps, steps)
