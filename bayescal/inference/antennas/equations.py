"""The posterior as a sum of squares, linearised about one value of all its unknowns.

They are the gains' coefficients, the templates' coefficients, and a filling for each sample that is
flagged or unusually noisy. Marginalising a filling gives that sample exactly its own weight.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas.likelihood import AntennaLikelihood
from bayescal.inference.antennas.prior import AntennaPrior, as_complex, as_real


@attrs.frozen(kw_only=True, eq=False)
class Equations:
    """−ln posterior = rᴴ C⁻¹ r + ½ Σ precision x², near the unknowns x = `point`."""

    likelihood: AntennaLikelihood
    prior: AntennaPrior
    point: Real

    @classmethod
    def at(cls, likelihood: AntennaLikelihood, prior: AntennaPrior, gains: Complex) -> "Equations":
        """Start from the gains' coefficients, shape (antenna, mode), with all else zero."""
        others = np.zeros(len(likelihood.templates) + 2 * len(likelihood.noise.places))
        return cls(likelihood=likelihood, prior=prior, point=np.r_[as_real(gains).ravel(), others])

    def split(self, unknowns: Real) -> tuple[Real, Real, Real]:
        """Return views of the gains, shape (antenna, 2 × mode), the templates and the fillings."""
        count = len(self.likelihood.reference)
        edges = np.cumsum([count * self.prior.stds.size, len(self.likelihood.templates)])
        gains, templates, fillings = np.split(unknowns, edges)
        return gains.reshape(count, -1), templates, fillings

    @cached_property
    def logs(self) -> Complex:
        """ln g, shape (antenna, time or 1, frequency)."""
        return self.prior.level + self.prior.change(as_complex(self.split(self.point)[0]))

    @cached_property
    def jacobian(self) -> Complex:
        """The known sky as these gains show it."""
        return self.likelihood.predicted(self.logs)

    @cached_property
    def precisions(self) -> Real:
        """Those of the prior. They are zero for whatever is free."""
        likelihood, noise = self.likelihood, self.likelihood.noise
        gains = np.where(self.prior.free, 0, self.prior.stds**-2).ravel()
        whitening = noise.whitening.ravel()[noise.places % noise.whitening.size]
        return np.r_[
            np.tile(gains, len(likelihood.reference)),
            likelihood.template_stds**-2,
            np.tile(2 / (noise.excess * whitening**2), 2),
        ]

    def _with_others(self, values: Complex, unknowns: Real) -> Complex:
        """Add the templates and the fillings to some visibilities, in place."""
        _, templates, fillings = self.split(unknowns)
        if templates.size:
            values += np.tensordot(templates.astype(values.dtype), self.likelihood.templates, 1)
        values.ravel()[self.likelihood.noise.places] += as_complex(fillings)
        return values

    @property
    def templates(self) -> Complex:
        """The sky that the templates add."""
        if not (amounts := self.split(self.point)[1].astype(self.jacobian.dtype)).size:
            return np.zeros(1, amounts.dtype)
        return np.tensordot(amounts, self.likelihood.templates, 1).astype(amounts.dtype)

    @cached_property
    def residuals(self) -> Complex:
        """r: the data less the known sky, the templates and the fillings."""
        return self._with_others(self.likelihood.data - self.jacobian, -self.point)

    @cached_property
    def weighted(self) -> Complex:
        """C⁻¹ r."""
        return self.likelihood.weigh(self.residuals)

    @cached_property
    def chi_square(self) -> float:
        """2 rᴴ C⁻¹ r + Σ precision x²."""
        squares = np.vecdot(self.residuals, self.weighted).real.sum(dtype=float)
        return float(2 * squares + self.precisions @ self.point**2)

    def _pull(self, weighted: Complex) -> Real:
        """Return 2 Re Aᴴ times some weighted visibilities, where A = −∂r/∂x."""
        likelihood, slots = self.likelihood, len(self.prior.shapes)
        gains = self.prior.project(likelihood.baselines.pulled(self.jacobian, weighted, slots))
        templates = [np.vdot(each, weighted).real for each in likelihood.templates]
        fillings = as_real(weighted.ravel()[likelihood.noise.places])
        return 2 * np.r_[as_real(gains).ravel(), templates, fillings]

    @property
    def gradient(self) -> Real:
        """That of ln posterior."""
        return self._pull(self.weighted) - self.precisions * self.point

    def curvature(self, step: Real) -> Real:
        """Return the Gauss–Newton Hessian of −ln posterior times a step."""
        change = self.prior.change(as_complex(self.split(step)[0]))
        values = self._with_others(self.likelihood.baselines.varied(self.jacobian, change), step)
        return self._pull(self.likelihood.weigh(values)) + self.precisions * step

    def moved(self, step: Real) -> "Equations":
        """Linearise again, after a step."""
        return attrs.evolve(self, point=self.point + step)
