"""A gain model's hyperparameters and a start for its coefficients, from each antenna by itself."""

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
from bayescal.inference.antennas.prior import AntennaPrior, as_complex, as_real, as_real_matrix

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
            coefficients=form.peak(prior)[0],
            information=form.information(prior),
        )


class _Quadratic:
    """ln L ≈ Σ 2 Re(δθᴴ pull) − δθᴴ J δθ over the antennas, for any change δθ."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._latest = equations, list[Information]()
        self._pull = equations.likelihood.baselines.gather(
            equations.jacobian.conj() * equations.weighted
        )

    def information(self, prior: AntennaPrior) -> Information:
        """Return J. It is worked out again only if the prior has other functions of time."""
        if not (self._latest and _spanned(prior.courses, self._latest[0].courses)):
            equations = self._equations
            self._latest = [Information.of(equations.likelihood, equations.jacobian, prior.courses)]
        return self._latest[0]

    def peak(self, prior: AntennaPrior) -> tuple[Complex, float]:
        """Return the likeliest coefficients, and ln Z less a constant."""
        information, (count, times, _) = self.information(prior), self._pull.shape
        courses = np.broadcast_to(information.courses, (times, information.courses.shape[1]))
        logs = np.broadcast_to(self._equations.logs - prior.level, self._pull.shape)
        wanted, pull = (
            (courses.T @ each).reshape(count, -1) for each in (logs / times, self._pull)
        )
        shapes, centre = prior.along(information.courses), np.zeros((count, *prior.free.shape))
        for part, values in enumerate((wanted.real, wanted.imag)):
            free = prior.free[part]
            centre[:, part, free] = np.linalg.lstsq(shapes[:, free], values.T)[0].T
        offset = wanted - as_complex(centre.reshape(count, -1)) @ shapes.T
        target = (information.own @ offset[..., None])[..., 0] + pull
        hessians = 2 * as_real_matrix(shapes.T @ information.own @ shapes)
        hessians += np.diag(prior.stds.ravel() ** -2)
        gradients = 2 * as_real(target @ shapes)
        steps = np.linalg.solve(hessians, gradients[..., None])[..., 0]
        log_evidence = (
            (np.vdot(gradients, steps) - np.linalg.slogdet(hessians)[1].sum()) / 2
            - count * np.log(prior.stds).sum()
            - np.vdot(offset, target + pull).real
        )
        coefficients = as_complex(centre.reshape(count, -1))
        # At a low signal-to-noise ratio, free gains are safer to climb to from the reference.
        coefficients += as_complex(steps) * (not prior.free.all())
        return coefficients - 1j * coefficients.imag.mean(axis=0), float(log_evidence)


def _spanned(courses: Real, others: Real) -> bool:
    return courses.shape == others.shape and np.allclose(
        others @ (others.T @ courses) / len(others), courses
    )
