"""The Gaussian posteriors of some feeds along one axis, for given variances.

A feed has three measurements at each point: the amplitude and the phase of its estimated gain, and
half the logarithm of its autocorrelation. Each is z = Φβ + noise, with β ~ N(0, diag λ).
"""

from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np
from scipy.sparse import csr_array

from bayescal.core.data import Boolean, Complex, Integer, Real, divide_or_zero
from bayescal.smoothing.rows import any_of

if TYPE_CHECKING:
    from bayescal.smoothing.elimination import Answer

AMPLITUDE, PHASE, AUTO = range(3)
"""The order of the measurements."""

# A coefficient whose variance is under this share of its noise's is counted with that noise. The
# cost grows as the cube of the number that are not.
_NEGLIGIBLE = 0.5
# Beyond this ratio of a variance to its noise's, double precision would lose the prior.
_LARGEST_RATIO = 1e12


def harmonics_of(waves: Complex) -> Real:
    """Return the `harmonics` of a `Design` for exp(ikx), shape (point, k), with k from zero."""
    doubled = np.c_[waves, waves[:, 1:] * waves[:, -1:]]
    return np.ascontiguousarray(np.ascontiguousarray(doubled).view(float).T)


def _times(rows: Real, matrix: Real) -> Real:
    """Return rows @ matrix as one large product, which numpy would make of many small ones."""
    flat = rows.reshape(len(rows) * rows.shape[1], len(matrix))
    return (flat @ matrix).reshape(*rows.shape[:2], matrix.shape[1])


@attrs.frozen(kw_only=True, eq=False)
class Design:
    """Φ, as a table of functions. Many coefficients share one, so its products are made once.

    Attributes:
        functions: Shape (function, point).
        harmonics: Shape (harmonic, point): cos kx and sin kx in turn, for k from 0 to 2K. Those up
            to K are also the first functions, the *waves*. There may be none.
        columns: Shape (measurement, coefficient): the function that each coefficient multiplies.
        factors: The same shape: by how much. Zero means that it has no part in that measurement.
        of_gain: Shape (coefficient,): marks those that belong to the gain, not to an error.
    """

    functions: Real
    harmonics: Real
    columns: Integer = attrs.field(converter=np.ascontiguousarray)
    factors: Real = attrs.field(converter=np.ascontiguousarray)
    of_gain: Boolean

    @cached_property
    def _plain(self) -> tuple[csr_array, Real]:
        """Φᵀ as a sparse mixing, (coefficient, measurement × function), and the functions."""
        measurements, coefficients = acting = np.nonzero(self.factors)
        places = coefficients, measurements * len(self.functions) + self.columns[acting]
        shape = len(self.of_gain), len(self.factors) * len(self.functions)
        return csr_array((self.factors[acting], places), shape=shape), self.functions

    @cached_property
    def _squared(self) -> tuple[csr_array, Real]:
        return self._plain[0].power(2), self.functions**2

    def _summed(self, amounts: Real, mixing: csr_array, functions: Real) -> Real:
        by_function = (mixing.T @ amounts.T).T
        return _times(
            by_function.reshape(len(amounts), len(self.factors), len(functions)), functions
        )

    def _projected(self, values: Real, mixing: csr_array, functions: Real) -> Real:
        by_function = _times(values, functions.T).reshape(len(values), -1)
        return np.ascontiguousarray((mixing @ by_function.T).T)

    def values(self, coefficients: Real) -> Real:
        """Return Φβ, shape (feed, measurement, point), for β of shape (feed, coefficient)."""
        return self._summed(coefficients, *self._plain)

    def variances(self, variances: Real) -> Real:
        """Return those of Φβ, for independent coefficients with some variances."""
        return self._summed(variances, *self._squared)

    def overlaps(self, values: Real) -> Real:
        """Return Φᵀz for z of shape (feed, measurement, point)."""
        return self._projected(values, *self._plain)

    def information(self, weights: Real) -> Real:
        """Return the diagonal of Φᵀ diag(weights) Φ."""
        return self._projected(weights, *self._squared)


@attrs.frozen(kw_only=True, eq=False)
class Appraisal:
    """What the posteriors say of their priors. C is the data's covariance, and φ a column of Φ.

    Attributes:
        mean: Shape (feed, coefficient), as are the next four: that of β.
        pulls: φᵀC⁻¹z. The evidence rises with λ if its square is above average.
        information: φᵀC⁻¹φ, which is that average.
        active: Marks the coefficients that are not counted with the noise.
        exact: Marks where `information` is exact. Elsewhere it is the upper bound that the noise
            alone gives. That would hide an error of the autocorrelation which looks like an active
            mode of the gain, so those are exact too.
        residuals: Shape (feed, measurement, point): z − Φ mean.
        spreads: The same shape: the variances of Φβ. A measurement without data gets zero.
        log_evidence: Shape (feed,): ln N(z; 0, C).
    """

    mean: Real
    pulls: Real
    information: Real
    active: Boolean
    exact: Boolean
    residuals: Real
    spreads: Real
    log_evidence: Real


@attrs.frozen(kw_only=True, eq=False)
class FeedGains:
    """The gains' own part of the posteriors.

    Attributes:
        parts: Shape (feed, 2, point): the mean of the amplitude and the phase.
        variances: The same shape.
        mean: As an `Appraisal` has it, and likewise the next.
    """

    parts: Real
    variances: Real
    mean: Real
    log_evidence: Real


class Posteriors:
    """The posteriors of β. Each method solves them anew, and does no more than it needs.

    Args:
        design: Φ.
        variances: λ, shape (feed, coefficient).
        values: z, shape (feed, measurement, point).
        weights: The same shape: 1/variance of the noise. Zero means no datum.
    """

    def __init__(self, design: Design, variances: Real, values: Real, weights: Real) -> None:
        self._design, self._variances, self._values = design, variances, values
        self._weights = np.ascontiguousarray(weights)
        self._bounds = design.information(weights)
        ratios = variances * self._bounds
        self._active = np.nonzero(ratios > _NEGLIGIBLE)
        self._sizes = np.zeros(ratios.shape)
        self._sizes[self._active] = np.sqrt(
            np.minimum(ratios[self._active], _LARGEST_RATIO) / self._bounds[self._active]
        )

    def _solved(
        self,
        spreading: Boolean | bool,
        *,
        counted: Boolean | bool = True,
        centres: Real | None = None,
        asked: Boolean | bool = False,
    ) -> "Answer":
        """Run the kernel, whose `Problem` describes the arguments. The `spreads` are whole."""
        from bayescal.smoothing.elimination import Answer, Problem, eliminate

        design, weights, sizes = self._design, self._weights, self._sizes
        by_function = len(sizes), len(design.functions)
        given = Problem(
            functions=design.functions,
            columns=design.columns,
            factors=design.factors,
            sizes=sizes,
            weights=weights,
            harmonics=_times(weights, design.harmonics.T),
            spreading=np.full(weights.shape[:2], spreading),
            counted=np.full(len(design.of_gain), counted),
            centres=np.empty((0, 0)) if centres is None else np.ascontiguousarray(centres),
            asked=np.full(by_function, asked),
        )
        found = Answer(
            deviates=np.zeros(sizes.shape),
            variances=np.zeros(sizes.shape),
            log_determinants=np.zeros(len(sizes)),
            residuals=np.array(self._values, order="C"),
            spreads=np.zeros(weights.shape),
            harmonics=np.zeros(given.harmonics.shape),
            explained=np.zeros(by_function),
        )
        if not eliminate(given, found):
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        spreads = found.spreads + _times(found.harmonics, design.harmonics)
        return found._replace(spreads=spreads.clip(0))

    def _log_evidence(self, found: "Answer") -> Real:
        weights = self._weights
        norms = np.log(np.where(weights > 0, weights / (2 * np.pi), 1))
        by_data = (norms - weights * found.residuals**2).sum(axis=(1, 2))
        return (by_data - np.vecdot(found.deviates, found.deviates) - found.log_determinants) / 2

    def log_evidence(self) -> Real:
        """Return ln N(z; 0, C) of each feed."""
        return self._log_evidence(self._solved(False))

    def appraisal(self) -> Appraisal:
        """Return all that is needed to improve the priors and the noise."""
        design, at, active = self._design, self._active, self._sizes > 0
        columns, in_auto = design.columns[AUTO], design.factors[AUTO] != 0
        idle = ~active & (self._variances > 0) & (in_auto & ~design.of_gain)
        in_use, asked = np.zeros((2, len(active), len(design.functions)), dtype=bool)
        in_use[at[0][in_auto[at[1]]], columns[at[1][in_auto[at[1]]]]] = True
        feeds, rivals = np.nonzero(idle := idle & in_use[:, columns])
        asked[feeds, columns[rivals]] = True
        found = self._solved(any_of(self._weights > 0), asked=asked)

        pulls, information = design.overlaps(self._weights * found.residuals), self._bounds.copy()
        pulls[at] = found.deviates[at] / self._sizes[at]
        information[at] = np.maximum(1 - found.variances[at], 1e-14) / self._sizes[at] ** 2
        information[feeds, rivals] -= found.explained[feeds, columns[rivals]]
        return Appraisal(
            mean=self._sizes * found.deviates,
            pulls=pulls,
            information=np.maximum(information, 1e-10 * self._bounds),
            active=active,
            exact=active | idle,
            residuals=found.residuals,
            spreads=found.spreads,
            log_evidence=self._log_evidence(found),
        )

    def gains(self, about: Boolean | None = None) -> FeedGains:
        """Return the gains. Each is less its mean over any points that `about` marks for it."""
        design = self._design
        centres = None if about is None else divide_or_zero(about * 1.0, about.sum(1)[:, None])
        found = self._solved(np.arange(3) < AUTO, counted=design.of_gain, centres=centres)
        mean = self._sizes * found.deviates
        parts = design.values(mean * design.of_gain)[:, :AUTO]
        if centres is not None:
            parts -= parts @ centres[..., None]
        # A coefficient that no measurement reaches has its prior's variance, as do the inactive.
        rest = design.variances(self._variances * (design.of_gain & (self._sizes == 0)))
        return FeedGains(
            parts=parts,
            variances=(rest + found.spreads)[:, :AUTO],
            mean=mean,
            log_evidence=self._log_evidence(found),
        )
