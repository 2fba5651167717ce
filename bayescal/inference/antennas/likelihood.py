"""The likelihood of the gains, with the missing sky marginalised.

    d_pq / (ḡ_p ḡ_q*) = exp(δθ_p + δθ_q*) m_pq + templates + s + e + noise

ḡ are reference gains near the true ones, δθ = ln(g/ḡ), and m is the known sky. The missing sky is
multiplied by ḡ rather than by g. That errs only in second order, keeps the covariance fixed, and
puts the model and not the data into the Jacobian, so that a wrong covariance biases nothing.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Complex, Integer, Real
from bayescal.inference.antennas.baselines import Baselines
from bayescal.inference.antennas.covariance import ClassCovariance
from bayescal.inference.antennas.noise import SeparableNoise


@attrs.frozen(kw_only=True, eq=False)
class AntennaLikelihood:
    """One block. Visibilities are divided by the reference gains and whitened, in Jy.

    Attributes:
        baselines: Its pairs.
        reference: ln ḡ, shape (antenna, time or 1, frequency), with its phase unwrapped.
        data: Any smooth guess may stand where they are flagged.
        known: m.
        noise: Before the whitening.
        covariances: One for each class of length.
        templates: Shape (template, baseline, time, frequency). Each has a real coefficient.
        template_stds: Of those coefficients.
    """

    baselines: Baselines
    reference: Complex
    data: Complex
    known: Complex
    noise: SeparableNoise
    covariances: list[ClassCovariance]
    templates: Complex = attrs.field(factory=lambda: np.zeros((0, 1, 1, 1), complex))
    template_stds: Real = attrs.field(factory=lambda: np.zeros(0))

    @cached_property
    def _flagged(self) -> tuple[Integer, ...]:
        return np.unravel_index(self.noise.places[np.isinf(self.noise.excess)], self.data.shape)

    @property
    def present(self) -> Real:
        """The share of each baseline's samples that are not flagged."""
        return 1 - np.bincount(self._flagged[0], minlength=len(self.data)) / self.data[0].size

    @cached_property
    def counts(self) -> Real:
        """Shape (antenna, time, frequency): the number of its baselines that are not flagged."""
        baselines, (rows, *samples) = self.baselines, self._flagged
        counts = baselines.gather(np.ones((len(self.data), 1, 1))) + np.zeros(self.data.shape[1:])
        for ends in (baselines.first, baselines.second):
            np.subtract.at(counts, (ends[rows], *samples), 1)
        return counts

    def predicted(self, logs: Complex) -> Complex:
        """Return the known sky as gains of some ln g show it. That is also the Jacobian."""
        return self.baselines.scaled(self.known, logs - self.reference)

    def weigh(self, values: Complex) -> Complex:
        """Return C⁻¹ times some visibilities, where C lacks the noise's excess."""
        weighted = np.empty_like(values)
        for each in self.covariances:
            weighted[each.members.rows] = each.weigh(values[each.members.rows])
        return weighted

    @cached_property
    def sample_weights(self) -> Real:
        """The diagonal of C⁻¹."""
        return np.concatenate(
            [each.modes.variances(each.weights()[0]) for each in self.covariances]
        )

    @property
    def normalisation(self) -> float:
        """The part of ln L, for the data in their own units, that the gains do not change."""
        scales = self.reference.real - np.log(self.noise.whitening) / 2
        return -float(
            sum(each.log_determinant for each in self.covariances)
            + self.data.size * np.log(np.pi)
            + 2 * (scales * self.counts).sum()
        )
