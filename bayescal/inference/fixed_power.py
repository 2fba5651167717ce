"""The exact likelihood for a sky whose power was measured in the data's units.

That power says nothing of the flux scale, so in Jy² it must fall as the mean amplitude rises.
"""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Real
from bayescal.inference.likelihood import Expansion, MarginalLikelihood, States


@attrs.frozen(kw_only=True, eq=False)
class _Expansion:
    """An `Expansion`, with further curvature in the mean of ln A."""

    inner: Expansion
    value: float
    gradient: Real
    shares: Real
    curvature: float

    def precision(self, jacobian: Real, *, exact: bool) -> Real:
        mean = self.shares @ jacobian[:, 0]
        return self.inner.precision(jacobian, exact=exact) + self.curvature * np.outer(mean, mean)


class FixedPowerLikelihood(MarginalLikelihood):
    """Multiplies the modes' variances by exp 2(`pivot` − ⟨ln A⟩).

    Attributes:
        pivot: The mean of ln A at which the power was measured.
    """

    def __init__(
        self,
        *,
        data: Complex,
        known: Complex,
        weights: Real,
        baselines: Real,
        modes: Complex,
        families: Sequence[int] = (),
        pivot: float,
    ) -> None:
        super().__init__(
            data=data,
            known=known,
            weights=weights,
            baselines=baselines,
            modes=modes,
            families=families,
        )
        self.pivot = pivot

    @property
    def _shares(self) -> Real:
        live = self.weights.any(axis=(1, 2))
        return live / live.sum()

    def variances(self, states: States) -> Real:
        return (
            states.variance
            * np.exp(2 * (self.pivot - states.log_amplitude @ self._shares))[:, None]
        )

    def expand(self, state: States) -> _Expansion:  # type: ignore[override]
        inner, variance, shares = super().expand(state), self.variances(state)[0], self._shares
        inverse = linalg.lapack.dtrtri(inner.factor, lower=1)[0]
        surplus = ((inner.sky**2 + (inverse**2).sum(axis=0)) / variance - 1).sum()
        gradient, coupling = inner.gradient.copy(), inner.coupling.copy()
        gradient[:, 0] -= shares * surplus
        coupling[:, :, 0] += np.outer(shares, inner.sky / variance)
        return _Expansion(
            inner=attrs.evolve(inner, coupling=coupling),
            value=inner.value,
            gradient=gradient,
            shares=shares,
            curvature=float((inner.sky**2 / variance).sum()),
        )
