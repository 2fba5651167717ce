"""A gain model's hyperparameters and a start for its coefficients, from each antenna by itself."""

from functools import cached_property

import attrs
import numpy as np

from bayescal.calibration import unknowns
from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.calibration.antennas.misfit import SCAN
from bayescal.core.data import Complex, Real
from bayescal.core.priors import Prior, nested_priors
from bayescal.gains.base import GainModel
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.hyperparameters import Hyperposterior
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.modes import from_planes, to_planes
from bayescal.inference.antennas.prior import AntennaPrior

# A prior on a shape may have many peaks. This puts two values in each resolution element of a
# reflection's delay, for a uniform prior that is 1 µs wide and a band of 40 MHz.
_FINE_SCAN = 257


def prior_of(model: GainModel, block: AntennaBlock) -> AntennaPrior:
    """Return what a model with numbers for its priors says of the block's times and channels."""
    axes = block.problem.observation.axes
    return AntennaPrior.of(model.checked_basis(axes), axes, block.times, block.channels)


@attrs.frozen(kw_only=True, eq=False)
class ChosenModel:
    """A gain model at the peak of its hyperparameters.

    Attributes:
        priors: Its priors, by name.
        hyperposterior: Their posterior.
        prior: The model there.
        coefficients: Shape (antenna, mode): near their peak.
        information: On its functions of time.
    """

    priors: dict[str, Prior]
    hyperposterior: Hyperposterior
    prior: AntennaPrior
    coefficients: Complex
    information: Information

    @classmethod
    def of(cls, block: AntennaBlock, equations: Equations) -> "ChosenModel":
        """Choose by the quadratic form of the likelihood about the gains of some `equations`."""
        model, form = block.problem.gain_model, _Quadratic(equations)
        found = unknowns.Unknowns(model, nested_priors(model))
        axes, names = block.problem.observation.axes, found.values(np.zeros((1, len(found))))
        shaping = unknowns.of_gains(model, axes)
        sized = {id(modes.std): modes.name for modes in shaping.at_medians.basis(axes).families}
        priors: dict[str, Prior] = {}
        for name, each in zip(names, found.priors.values(), strict=True):
            size = f"gains.{sized[id(each)]}" if id(each) in sized else name
            priors[name if size in priors else size] = each
        hyperposterior = Hyperposterior.of(
            lambda deviates: form.peak(prior_of(found.at(deviates), block))[1],
            [_FINE_SCAN if place in shaping.priors else SCAN for place in found.priors],
        )
        prior = prior_of(found.at(hyperposterior.best), block)
        return cls(
            priors=priors,
            hyperposterior=hyperposterior,
            prior=prior,
            coefficients=form.start(prior),
            information=form.information(prior),
        )


class _Quadratic:
    """ln L ≈ Σ 2 Re(δθᴴ pull) − δθᴴ J δθ over the antennas, for any change δθ."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._latest = equations, list[Information]()

    @cached_property
    def _pull(self) -> Complex:
        jacobian, likelihood = self._equations.jacobian, self._equations.likelihood
        return likelihood.baselines.pulled(jacobian, self._equations.weighted, jacobian.shape[1])

    def information(self, prior: AntennaPrior) -> Information:
        """Return J. It is worked out again only if the prior has other functions of time."""
        if not (self._latest and _spanned(prior.courses, self._latest[0].courses)):
            equations = self._equations
            self._latest = [Information.of(equations.likelihood, equations.jacobian, prior.courses)]
        return self._latest[0]

    def start(self, prior: AntennaPrior) -> Complex:
        """Return the coefficients to climb from."""
        # At a low signal-to-noise ratio, free gains are safer to climb to from the reference.
        found = self._nearest(prior)[0] if prior.free.all() else self.peak(prior)[0]
        return found - 1j * found.imag.mean(axis=0)

    def _nearest(self, prior: AntennaPrior) -> tuple[Complex, Complex]:
        """Fit the free modes to the present gains. Also return what that leaves of those."""
        courses, count = self._courses(prior), len(self._pull)
        logs = np.broadcast_to(self._equations.logs - prior.level, self._pull.shape)
        wanted = (courses.T @ logs / len(courses)).reshape(count, -1)
        shapes = prior.along(self.information(prior).courses)
        centre = np.zeros((2, count, shapes.shape[1]))
        for part, values, free in zip(centre, to_planes(wanted), prior.free, strict=True):
            part[:, free] = np.linalg.lstsq(shapes[:, free], values.T)[0].T
        return from_planes(centre), wanted - from_planes(centre @ shapes.T)

    def _courses(self, prior: AntennaPrior) -> Real:
        courses = self.information(prior).courses
        return np.broadcast_to(courses, (self._pull.shape[1], courses.shape[1]))

    def peak(self, prior: AntennaPrior) -> tuple[Complex, float]:
        """Return the likeliest coefficients, and ln Z less a constant."""
        information, (centre, offset) = self.information(prior), self._nearest(prior)
        pull = (self._courses(prior).T @ self._pull).reshape(offset.shape)
        target = from_planes((information.own @ to_planes(offset)[..., None])[..., 0]) + pull
        precisions = prior.stds[:, None, :, None] ** -2 * np.eye(centre.shape[1])
        hessians = 2 * prior.in_modes(information.own, information.courses) + precisions
        gradients = 2 * to_planes(target @ prior.along(information.courses))
        steps = np.linalg.solve(hessians, gradients[..., None])[..., 0]
        log_evidence = (
            (np.vdot(gradients, steps) - np.linalg.slogdet(hessians)[1].sum()) / 2
            - len(centre) * np.log(prior.stds).sum()
            - np.vdot(offset, target + pull).real
        )
        return centre + from_planes(steps), float(log_evidence)


def _spanned(courses: Real, others: Real) -> bool:
    return courses.shape == others.shape and np.allclose(
        others @ (others.T @ courses) / len(others), courses
    )
