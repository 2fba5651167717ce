"""The covariance of what the known sky leaves unexplained: s + e + noise.

s is the missing sky, which the members of a redundant group share, and e is each baseline's
departure from its group. Within a class of length both are diagonal in the same modes.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas import kernels
from bayescal.inference.antennas.baselines import LengthClass
from bayescal.inference.antennas.modes import ModeBasis, to_planes


@attrs.frozen(kw_only=True, eq=False)
class ClassCovariance:
    """In each mode, C = diag(noise + own) + shared 1 1ᵀ over the members of a group.

    Attributes:
        members: The baselines.
        modes: In which `own` and `shared` are given.
        noise: Shape (baseline,), in Jy².
        own: The power of e in Jy², which broadcasts to (baseline, time mode, frequency mode).
        shared: That of s, which broadcasts to (group, time mode, frequency mode).
    """

    members: LengthClass
    modes: ModeBasis
    noise: Real
    own: Real
    shared: Real

    @cached_property
    def _powers(self) -> list[Real]:
        """`noise`, `own` and `shared` in the data's precision, with all modes on one axis."""
        shape, dtype = (
            (len(self.modes.times), len(self.modes.channels)),
            self.modes.channels.real.dtype,
        )
        found = [np.reshape(each, (1, 1, 1, *each.shape)[-3:]) for each in (self.own, self.shared)]
        found = [
            np.broadcast_to(each, (len(each), *shape)).reshape(len(each), -1) for each in found
        ]
        return [np.array(each, dtype, order="C") for each in (self.noise, *found)]

    def _sums(self) -> tuple[Real, Real, Real]:
        """Return 1/(noise + own), its sum in each group, and the share of a mean that is no sky."""
        noise, own, shared = self._powers
        weights = 1 / (own + noise[:, None])
        totals = self.members.total(weights)
        return weights, totals, 1 / (1 + shared * totals)

    def weights(self) -> tuple[Real, Real]:
        """Return the weights, in each mode, of a change in one baseline and in its whole group.

        They are the diagonal of C⁻¹, and C⁻¹ 1.
        """
        weights, totals, kept = self._sums()
        shape = (len(weights), len(self.modes.times), -1)
        common = weights * kept[self.members.groups]
        if not self.members.repeats:
            return common.reshape(shape), common.reshape(shape)
        shares = weights / totals[self.members.groups]
        weights *= 1 - shares
        weights += shares * common
        return weights.reshape(shape), common.reshape(shape)

    def _weigh_planes(self, planes: Real) -> Real:
        flat, (noise, own, shared) = planes.reshape(*planes.shape[:2], -1), self._powers
        kernels.weigh_groups(self.members.starts, noise, own, shared, flat)
        return flat.reshape(planes.shape)

    def weigh(self, values: Complex) -> Complex:
        """Return C⁻¹ times whitened visibilities."""
        return self.modes.back(self._weigh_planes(self.modes.planes(values)))

    @property
    def log_determinant(self) -> float:
        """ln det C."""
        weights, _, kept = self._sums()
        return -float(np.log(weights).sum(dtype=float) + np.log(kept).sum(dtype=float))

    def log_likelihood(self, coefficients: Complex) -> float:
        """Return ln N(coefficients; 0, C), less the constant ln π of each."""
        squares = to_planes(coefficients) * self._weigh_planes(to_planes(coefficients))
        return -float(squares.sum(dtype=float)) - self.log_determinant
