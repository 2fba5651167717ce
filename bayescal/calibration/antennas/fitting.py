"""The fit of one block: the missing sky's covariance and the gains in turn, and then the model."""

import attrs
import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.calibration.antennas.gain_model import ChosenModel, prior_of
from bayescal.calibration.antennas.misfit import Earlier, Misfit
from bayescal.calibration.antennas.templates import SkyTemplates
from bayescal.core.data import Complex, Real
from bayescal.gains.spectral import FreeGains
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.hyperparameters import Hyperposterior
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.posterior import AntennaPosterior
from bayescal.inference.antennas.prior import AntennaPrior, as_complex
from bayescal.inference.antennas.start import Start

# Gains that change in time get this many further measurements of the covariance.
_FURTHER_PASSES = 2
# The reference follows a gain only as far as that is known to this fraction. A noisier one would
# put its noise into the weights.
_WELL_KNOWN = 0.1


@attrs.frozen(kw_only=True, eq=False)
class AntennaFit:
    """The posterior of a block under its gain model.

    Attributes:
        block: What was fitted.
        misfit: The likelihood.
        posterior: Of the gains, at the peak of the hyperparameters.
        log_evidence: ln Z and its error.
        hyperparameters: Draws of each, by name.
        at_edges: The names of those that the data push beyond their prior.
        stiffness: How much higher χ² is than with free gains, and the degrees of freedom in that.
    """

    block: AntennaBlock
    misfit: Misfit
    posterior: AntennaPosterior
    log_evidence: tuple[float, float]
    hyperparameters: dict[str, Real]
    at_edges: list[str]
    stiffness: tuple[float, int]

    @classmethod
    def of(
        cls, block: AntennaBlock, start: Start, draws: int, rng: np.random.Generator
    ) -> "AntennaFit":
        """Fit a block, and draw its hyperparameters.

        The covariance is measured about free gains whatever the model, so that the evidences of
        all gain models rest on the same likelihood.
        """
        stage, free = _Stage(block, start), prior_of(FreeGains(), block)
        block.problem.progress("Measuring the missing sky", None)
        # Least squares has taken some of that sky into the gains. One step gives it back.
        equations = stage.equations(free, stage.reference[:, 0])
        information = Information.of(equations.likelihood, equations.jacobian, free.courses)
        stage.follow(AntennaPosterior.near(equations, information, most_steps=1).equations)
        block.problem.progress("Fitting the gains", None)
        equations = stage.equations(free, stage.reference[:, 0])
        chosen, free_chi_square = ChosenModel.of(block, equations), equations.chi_square
        del equations, information
        posterior = stage.posterior(chosen.prior, chosen.coefficients, chosen.information)
        log_evidence, error = posterior.log_evidence(rng)
        misfit, sizes = stage.misfit, stage.template_sizes
        named = (
            (chosen.priors, chosen.hyperposterior),
            (misfit.priors, misfit.hyperposterior),
            (stage.templates.priors, sizes),
        )
        hyperparameters, at_edges = {}, []
        for priors, found in named:
            log_evidence += found.log_volume
            for name, deviates, edge in zip(
                priors, found.draw(draws, rng).T, found.edges, strict=True
            ):
                hyperparameters[name] = priors[name].from_normal(deviates)
                # Less of something than was expected does no harm.
                at_edges += [name] * (edge > 0 or (edge < 0 and not name.endswith(("rms", "std"))))
        rise = posterior.equations.chi_square - free_chi_square
        freedom = len(block.antennas) * (free.free.sum() - chosen.prior.free.sum())
        for _ in range(_FURTHER_PASSES if len(chosen.prior.shapes) > 1 else 0):
            # Until now, whatever the gains did in time has counted towards the missing sky.
            stage.follow(peak := posterior.equations)
            posterior = stage.posterior(chosen.prior, as_complex(peak.split(peak.point)[0]), None)
        return cls(
            block=block,
            misfit=stage.misfit,
            posterior=posterior,
            log_evidence=(log_evidence, error),
            hyperparameters=hyperparameters,
            at_edges=at_edges,
            stiffness=(rise, int(freedom)),
        )


class _Stage:
    """The likelihood about the latest reference gains."""

    misfit: Misfit
    template_sizes: Hyperposterior

    def __init__(self, block: AntennaBlock, start: Start) -> None:
        self._block, self.reference, self.templates = block, start.logs, SkyTemplates.of(block)
        self._trust = 1 / (1 + start.variances / _WELL_KNOWN**2)
        self._amounts: Real = np.zeros(len(self.templates.shapes))
        self._measure(None)

    def _measure(self, earlier: Earlier | None) -> None:
        self.misfit = Misfit.of(self._block, self.reference, earlier)
        self._likelihood, self.template_sizes = self.templates.added_to(self.misfit.likelihood)

    def follow(self, found: Equations) -> None:
        """Move the reference to some gains, and measure the covariance about them."""
        self.reference = self.reference + self._trust * (found.logs - self.reference)
        likelihood, self._amounts = found.likelihood, found.split(found.point)[1]
        whitening = likelihood.noise.whitening.astype(likelihood.data.real.dtype)
        earlier = Earlier(
            known=likelihood.known * (1 / whitening),
            residuals=found.residuals * (1 / whitening),
            templates=found.templates / whitening if self._amounts.size else found.templates,
            noise_ratio=self.misfit.noise_ratio,
        )
        self._measure(earlier)

    def equations(self, prior: AntennaPrior, coefficients: Complex) -> Equations:
        """Linearise about some coefficients of the gains, and the templates as last fitted."""
        equations = Equations.at(self._likelihood, prior, coefficients)
        equations.split(equations.point)[1][:] = self._amounts
        return equations

    def posterior(
        self, prior: AntennaPrior, coefficients: Complex, information: Information | None
    ) -> AntennaPosterior:
        """Climb to the peak from some coefficients."""
        start = self.equations(prior, coefficients)
        information = information or Information.of(start.likelihood, start.jacobian, prior.courses)
        return AntennaPosterior.near(start, information)
