"""The covariance of what the known sky leaves unexplained: s + e + noise.

s is the missing sky, which the members of a redundant group share, and e is each baseline's
departure from its group. Within a class of length both are diagonal in the same modes.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas.baselines import LengthClass


@attrs.frozen(kw_only=True, eq=False)
class ModeBasis:
    """Products of a mode in time and a mode in frequency, for whitened visibilities.

    Attributes:
        times: Unitary, shape (time, mode), the strongest first.
        channels: Unitary, shape (frequency, mode), the strongest first.
    """

    times: Complex
    channels: Complex

    def forward(self, values: Complex) -> Complex:
        """Return the coefficients of visibilities."""
        turned = self.times.conj().T @ values
        return (turned.reshape(-1, len(self.channels)) @ self.channels.conj()).reshape(values.shape)

    def back(self, coefficients: Complex) -> Complex:
        """Undo `forward`."""
        turned = coefficients.reshape(-1, len(self.channels)) @ self.channels.T
        return self.times @ turned.reshape(coefficients.shape)

    def variances(self, powers: Real) -> Real:
        """Return the variance of each sample, given that of each coefficient."""
        return np.abs(self.times) ** 2 @ powers @ np.abs(self.channels.T) ** 2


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
    def _weights(self) -> Real:
        return (1 / (self.own + self.noise[:, None, None])).astype(self.modes.times.real.dtype)

    @cached_property
    def _kept(self) -> Real:
        """The share of a group's mean that is not taken for missing sky, in each mode."""
        return 1 / (1 + self.shared.astype(self._weights.dtype) * self.members.total(self._weights))

    @cached_property
    def _shares(self) -> Real:
        """The part that each baseline has in its group's mean."""
        return self._weights / self.members.total(self._weights)[self.members.groups]

    @cached_property
    def common_weights(self) -> Real:
        """C⁻¹ 1 in each mode: the weights of a change that a group's members share."""
        return self._weights * self._kept[self.members.groups]

    @property
    def own_weights(self) -> Real:
        """The diagonal of C⁻¹ in each mode: the weights of a change in one baseline."""
        return self._weights * (1 - self._shares) + self._shares * self.common_weights

    def weigh_modes(self, coefficients: Complex) -> Complex:
        """Return C⁻¹ times some coefficients of `modes`."""
        if not self.members.repeats:
            return coefficients * self.common_weights
        # With the mean taken out first, a strong sky costs no precision.
        mean = self.members.total(self._shares * coefficients)[self.members.groups]
        weighted = coefficients - mean
        weighted *= self._weights
        mean *= self.common_weights
        weighted += mean
        return weighted

    def weigh(self, values: Complex) -> Complex:
        """Return C⁻¹ times whitened visibilities."""
        return self.modes.back(self.weigh_modes(self.modes.forward(values)))

    @property
    def log_determinant(self) -> float:
        """ln det C."""
        return -float(np.log(self._weights).sum(dtype=float) + np.log(self._kept).sum(dtype=float))

    def log_likelihood(self, coefficients: Complex) -> float:
        """Return ln N(coefficients; 0, C), less the constant ln π of each."""
        squares = (coefficients.conj() * self.weigh_modes(coefficients)).real
        return -float(squares.sum(dtype=float)) - self.log_determinant
