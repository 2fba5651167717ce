"""The templates of a block's sky, and the sizes that their priors leave open."""

import attrs
import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.calibration.antennas.misfit import SCAN
from bayescal.core import registry
from bayescal.core.data import Complex, Real
from bayescal.core.priors import Prior
from bayescal.inference.antennas.hyperparameters import Hyperposterior
from bayescal.inference.antennas.likelihood import AntennaLikelihood


@attrs.frozen(kw_only=True, eq=False)
class SkyTemplates:
    """Those of all components.

    Attributes:
        shapes: Shape (template, baseline, time, frequency), in Jy.
        stds: For each component by name, its number of templates and their standard deviation.
    """

    shapes: Complex
    stds: dict[str, tuple[int, float | Real | Prior]]

    @classmethod
    def of(cls, block: AntennaBlock) -> "SkyTemplates":
        """Ask each component."""
        shapes, stds = [], {}
        for name, part in registry.named(block.problem.sky).items():
            if (found := part.checked_templates(block.problem.observation)) is not None:
                shapes += [block.visibilities(each) for each in np.moveaxis(found.shapes, 3, 0)]
                stds[name] = found.shapes.shape[3], found.std
        return cls(shapes=np.reshape(shapes, (len(shapes), *block.data.shape)), stds=stds)

    @property
    def priors(self) -> dict[str, Prior]:
        """The standard deviations that are to be fitted, by their names as hyperparameters."""
        return {f"{key}.std": std for key, (_, std) in self.stds.items() if isinstance(std, Prior)}

    def _sizes(self, deviates: Real) -> Real:
        left, sizes = iter(deviates), []
        for count, std in self.stds.values():
            value = std.from_normal(next(left)) if isinstance(std, Prior) else std
            sizes += list(np.broadcast_to(value, count))
        return np.array(sizes, dtype=float)

    def added_to(self, likelihood: AntennaLikelihood) -> tuple[AntennaLikelihood, Hyperposterior]:
        """Return the likelihood with the templates, at the sizes that its residuals prefer."""
        shapes = (self.shapes * likelihood.noise.whitening).astype(likelihood.data.dtype)
        gram, pull = np.zeros((len(shapes),) * 2), np.zeros(len(shapes))
        for number, each in enumerate(shapes if self.priors else ()):
            weighted = 2 * likelihood.weigh(each).conj()
            gram[number] = np.tensordot(shapes, weighted, axes=3).real
            pull[number] = (weighted * (likelihood.data - likelihood.known)).real.sum()

        def log_likelihood(deviates: Real) -> float:
            sizes = self._sizes(deviates)
            hessian = np.eye(len(sizes)) + gram * np.outer(sizes, sizes)
            gain = (sizes * pull) @ np.linalg.solve(hessian, sizes * pull)
            return float(gain - np.linalg.slogdet(hessian)[1]) / 2

        found = Hyperposterior.of(log_likelihood, [SCAN] * len(self.priors))
        stds = self._sizes(found.best)
        return attrs.evolve(likelihood, templates=shapes, template_stds=stds), found
