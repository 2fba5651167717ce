"""The Gaussian posterior of one feed along one axis, for given variances.

A feed has three measurements at each point: the amplitude and the phase of its estimated gain, and
half the logarithm of its autocorrelation. Each is z = Φβ + noise, with β ~ N(0, diag λ).
"""

from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from bayescal.core.data import Boolean, Integer, Real

AMPLITUDE, PHASE, AUTO = range(3)
"""The order of the measurements."""

# A coefficient whose variance is under this share of its noise's is counted with that noise. The
# cost grows as the cube of the number that are not.
_NEGLIGIBLE = 0.5
# Beyond this ratio of a variance to its noise's, double precision would lose the prior.
_LARGEST_RATIO = 1e12
# Below these sizes, the plain routines are the quicker ones.
_SMALL_MATRIX, _FEW_COEFFICIENTS = 32, 160


@attrs.frozen(kw_only=True, eq=False)
class Design:
    """Φ, as a table of functions. Many coefficients share one, so its products are made once.

    Attributes:
        functions: Shape (function, point).
        columns: Shape (measurement, coefficient): the function that each coefficient multiplies.
        factors: The same shape: by how much. Zero means that it has no part in that measurement.
        of_gain: Shape (coefficient,): marks those that belong to the gain, not to an error.
    """

    functions: Real
    columns: Integer
    factors: Real
    of_gain: Boolean

    @cached_property
    def _squares(self) -> Real:
        return self.functions**2

    def values(self, coefficients: Real) -> Real:
        """Return Φβ, shape (measurement, point)."""
        return self._gathered(self.factors * coefficients) @ self.functions

    def variances(self, variances: Real) -> Real:
        """Return those of Φβ, for independent coefficients with some variances."""
        return self._gathered(self.factors**2 * variances) @ self._squares

    def _gathered(self, amounts: Real) -> Real:
        pairs = zip(self.columns, amounts, strict=True)
        return np.array([np.bincount(*pair, len(self.functions)) for pair in pairs])

    def overlaps(self, values: Real) -> Real:
        """Return Φᵀz for z of shape (measurement, point)."""
        sums = np.take_along_axis(values @ self.functions.T, self.columns, 1)
        return (sums * self.factors).sum(axis=0)

    def information(self, weights: Real) -> Real:
        """Return the diagonal of Φᵀ diag(weights) Φ."""
        sums = np.take_along_axis(weights @ self._squares.T, self.columns, 1)
        return (sums * self.factors**2).sum(axis=0)


@attrs.frozen(kw_only=True, eq=False)
class _Part:
    """The active coefficients that act on one measurement, scaled to unit prior variance.

    Attributes:
        span: Their run among the active ones.
        used: Indexes the functions that they multiply.
        functions: Shape (used, point): those.
        mixing: Shape (used, run): turns the coefficients into those of the functions.
        products: Shape (used, used): F diag(weights) Fᵀ of the functions.
    """

    span: slice
    used: Integer
    functions: Real
    mixing: Real | sparse.csr_array
    products: Real

    @classmethod
    def of(cls, table: Real, columns: Integer, factors: Real, weights: Real) -> "_Part":
        acting = np.flatnonzero(factors)
        span = slice(acting[0], acting[-1] + 1) if acting.size else slice(0, 0)
        used, rows = np.unique(columns[span], return_inverse=True)
        places, shape = (rows, np.arange(len(rows))), (len(used), len(rows))
        if len(rows) > _FEW_COEFFICIENTS:
            mixing = sparse.csr_array((factors[span], places), shape=shape)
        else:
            mixing = np.zeros(shape)
            mixing[places] = factors[span]
        weighted = (functions := table[used]) * np.sqrt(weights)
        return cls(
            span=span, used=used, functions=functions, mixing=mixing, products=weighted @ weighted.T
        )


class Posterior:
    """The posterior of β. Below, C is the covariance of the data and φ a column of Φ.

    Args:
        design: Φ.
        variances: λ, shape (coefficient,).
        values: z, shape (measurement, point).
        weights: The same shape: 1/variance of the noise. Zero means no datum.

    Attributes:
        active: Marks the coefficients that are not counted with the noise.
        mean: That of β.
        residuals: z − Φ mean.
        log_evidence: ln N(z; 0, C).
    """

    def __init__(self, design: Design, variances: Real, values: Real, weights: Real) -> None:
        self._design, self._variances, self._weights = design, variances, weights
        self._bounds = design.information(weights)
        self.active = active = variances * self._bounds > _NEGLIGIBLE
        self._sizes = np.sqrt(np.minimum(variances[active], _LARGEST_RATIO / self._bounds[active]))
        self._parts = [
            _Part.of(design.functions, columns[active], factors[active] * self._sizes, each)
            for columns, factors, each in zip(design.columns, design.factors, weights, strict=True)
        ]
        matrix = np.eye(len(self._sizes))
        for part, each in zip(self._parts, weights, strict=True):
            if each.any():
                mixing = part.mixing.T
                matrix[part.span, part.span] += mixing @ (mixing @ part.products).T
        # With this factor U, the scaled coefficients have the covariance U⁻¹U⁻ᵀ.
        self._root = np.linalg.cholesky(matrix.T, upper=True)
        log_determinant = np.log(np.diag(self._root)).sum()
        _invert(self._root)

        self.mean, self.residuals = np.zeros(len(variances)), values
        self._deviates = deviates = np.zeros(len(self._sizes))
        # The second step repairs what rounding has cost the first.
        for _ in range(2):
            gradient = self._sizes * design.overlaps(weights * self.residuals)[active] - deviates
            deviates += self._root @ (gradient @ self._root)
            self.mean[active] = self._sizes * deviates
            self.residuals = values - design.values(self.mean)
        misfit = (weights * self.residuals**2).sum() + deviates @ deviates
        norm = np.log(weights[weights > 0] / (2 * np.pi)).sum()
        self.log_evidence = float((norm - misfit) / 2 - log_determinant)

    @property
    def pulls(self) -> Real:
        """φᵀC⁻¹z for each coefficient. The evidence rises with λ if its square is above average."""
        pulls = self._design.overlaps(self._weights * self.residuals)
        pulls[self.active] = self._deviates / self._sizes
        return pulls

    def information(self) -> tuple[Real, Boolean]:
        """Return φᵀC⁻¹φ, which is that average, and mark where it is exact.

        Elsewhere it is the upper bound that the noise alone gives. That would hide an error of the
        autocorrelation which looks like an active mode of the gain, so those are exact too.
        """
        design, information, part = self._design, self._bounds.copy(), self._parts[AUTO]
        known = 1 - np.einsum("ij,ij->i", self._root, self._root)
        information[self.active] = np.maximum(known, 1e-14) / self._sizes**2
        rivals = ~self.active & ~design.of_gain & (self._variances > 0)
        in_use = np.bincount(part.used, minlength=len(design.functions)) > 0
        rivals &= (design.factors[AUTO] != 0) & in_use[design.columns[AUTO]]
        rows = part.products[np.searchsorted(part.used, design.columns[AUTO, rivals])]
        taken = rows @ self._roots(AUTO)
        information[rivals] -= np.einsum("ij,ij->i", taken, taken)
        return np.maximum(information, 1e-10 * self._bounds), self.active | rivals

    def _roots(self, measurement: int, among: Boolean | None = None) -> Real:
        """Return R, where RRᵀ is the covariance of the coefficients of a part's functions."""
        part = self._parts[measurement]
        root = self._root[part.span]
        root = root if among is None else root * among[part.span, None]
        return (part.mixing @ root)[:, part.span.start :]

    def _spread(self, measurement: int, among: Boolean | None, about: Boolean | None) -> Real:
        roots = self._roots(measurement, among)
        functions = self._parts[measurement].functions
        if about is not None:
            functions = functions - functions[:, about].mean(axis=1, keepdims=True)
        return np.einsum("fp,fp->p", roots @ roots.T @ functions, functions).clip(0)

    def model_variances(self) -> Real:
        """Return those of Φβ, shape (measurement, point). A measurement without data gets zero."""
        return np.array(
            [
                self._spread(number, None, None) if weights.any() else 0 * weights
                for number, weights in enumerate(self._weights)
            ]
        )

    def gain(self, about: Boolean | None = None) -> tuple[Real, Real]:
        """Return the mean and the variance of the gain's amplitude and phase, shape (2, point).

        If `about` marks some points, the gain is taken less its mean over them.
        """
        design, parts = self._design, [AMPLITUDE, PHASE]
        mean = design.values(self.mean * design.of_gain)[parts]
        if about is not None:
            mean -= mean[:, about].mean(axis=1, keepdims=True)
        # A coefficient that no measurement reaches has its prior's variance, as do the inactive.
        rest = design.variances(self._variances * (design.of_gain & ~self.active))[parts]
        among = design.of_gain[self.active]
        return mean, rest + [self._spread(part, among, about) for part in parts]


def _invert(upper: Real) -> None:
    """Invert a triangular matrix in place. Unlike scipy's routine, this lets other threads run."""
    if len(upper) <= _SMALL_MATRIX:
        upper[:] = np.linalg.inv(upper)
        return
    half = len(upper) // 2
    first, corner, second = upper[:half, :half], upper[:half, half:], upper[half:, half:]
    _invert(first)
    _invert(second)
    np.matmul(first @ corner, second, out=corner)
    corner *= -1
