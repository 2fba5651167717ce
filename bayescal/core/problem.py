"""What a sampler is given, and what it gives back."""

from collections.abc import Callable

import attrs
import numpy as np

from bayescal.core.data import Real


@attrs.frozen(kw_only=True)
class Problem:
    """An inference problem whose prior is the standard normal in `ndim` dimensions.

    Any proper prior takes this form after a change of variables. The evidence is
    Z = ∫ L(u) N(u; 0, 1) du. A calibration arrives repartitioned: the prior stands for its Laplace
    fit and the likelihood for the remainder, so the posterior is close to the prior.

    Attributes:
        ndim: The number of parameters.
        log_likelihood: Maps points of shape (point, ndim) to ln L of shape (point,). It gives −∞
            where L is zero, never NaN. Many points in one call cost less than one at a time.
    """

    ndim: int
    log_likelihood: Callable[[Real], Real]

    def widened(self, factor: float) -> "Problem":
        """Restate the problem in v = u / factor. The posterior and the evidence stay the same."""

        def log_likelihood(points: Real) -> Real:
            exchange = self.ndim * np.log(factor) - (factor**2 - 1) * (points**2).sum(axis=1) / 2
            return self.log_likelihood(factor * points) + exchange

        return Problem(ndim=self.ndim, log_likelihood=log_likelihood)


@attrs.frozen(kw_only=True, eq=False)
class Samples:
    """Weighted draws from the posterior of a `Problem`.

    Attributes:
        points: Shape (sample, ndim).
        log_weights: Shape (sample,), up to a constant.
        log_evidence: ln Z, or None if the sampler gives none.
        log_evidence_error: Its standard error.
        diagnostics: Numbers that describe the run, by name.
        warnings: Sentences on whatever makes the run doubtful. A `CodedWarning` has a code too.
    """

    points: Real
    log_weights: Real
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    diagnostics: dict[str, float] = attrs.field(factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def weights(self) -> Real:
        """Shape (sample,), summing to one."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        return weights / weights.sum()

    @property
    def effective_size(self) -> float:
        """Kish's effective number of samples, 1 / Σ w²."""
        return float(1 / (self.weights**2).sum())
