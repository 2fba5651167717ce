"""One baseline group's covariance, factored into what it has to itself and what it shares.

The data x have weights W = 1/⟨|noise|²⟩ and nodes B. With D the covariance of the noise and the
private sky, and y = Bᵀ W x,

    xᴴ D⁻¹ x = xᴴ W x − |private × y|²

and a = shared × y holds all that x says of the shared sky, plus white noise of unit variance.
"""

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Real
from bayescal.inference.fast.nodes import GroupNodes, NodeChooser, pivoted_root
from bayescal.sky.envelope_kernel import PRIVATE, SHARED, Points

FAINTEST = 0.01
"""Modes of the sky with less power than this fraction of the noise's are dropped. Each one that is
dropped lowers the expected ln L by at most half the square of this."""
# The shared sky lies within this many widths of the widest narrow envelope, whose power has fallen
# to 1% there.
_WIDTHS = 3.0


@attrs.frozen(kw_only=True, eq=False)
class SharedSky:
    """What a group's neighbours need to know of it.

    Attributes:
        pivots: The samples from which its shared sky follows.
        response: Shape (mode, pivot): maps the shared sky at the pivots to a.
        strengths: Shape (mode,): the variance of the shared sky in a.
    """

    pivots: Points
    response: Complex
    strengths: Real

    def mirrored(self) -> "SharedSky":
        """Return the same for the reversed baseline."""
        return attrs.evolve(self, pivots=self.pivots.mirrored, response=self.response.conj())


@attrs.frozen(kw_only=True, eq=False)
class GroupFactor:
    """The operators of the module's equations.

    Attributes:
        gram: Bᵀ W B, shape (node, node).
        private: Shape (private mode, node).
        shared: Shape (shared mode, node).
        sky: What the group's neighbours need to know of its shared sky.
        log_det: ln det(D W).
    """

    gram: Real
    private: Complex
    shared: Complex
    sky: SharedSky
    log_det: float

    @classmethod
    def of(
        cls,
        chooser: NodeChooser,
        nodes: GroupNodes,
        weights: Real,
        powers: Real,
        extra: Complex | None = None,
    ) -> "GroupFactor":
        """Factor a group's covariance.

        Args:
            chooser: The chooser of nodes, which holds the block's kernel.
            nodes: The group's nodes.
            weights: W, shape (time, frequency), in Jy⁻².
            powers: Shape (fall, envelope), in Jy².
            extra: Shape (node, mode): the root of a further private covariance.
        """
        kernel, points, gram = chooser.kernel, nodes.points, nodes.gram(weights)
        floor = FAINTEST * len(nodes) / weights.sum()
        covariance = kernel.between(points, points, powers, PRIVATE)
        if extra is not None:
            covariance += extra @ extra.conj().T
        wide = pivoted_root(covariance, floor / 10)[0]
        precision = wide.conj().T @ real_product(gram, wide) + np.eye(wide.shape[1])
        root = np.linalg.cholesky(precision)
        private = solve_lower(root, wide.conj().T)

        power = kernel.strengths(powers, points.baseline, points.baseline).sum()
        sine = min(_WIDTHS * kernel.widths[SHARED[-1]], 1.0)
        coarse = chooser.nodes(points.baseline, power * weights.max(), sine=sine).points
        factor, chosen = pivoted_root(kernel.between(coarse, coarse, powers, SHARED), floor / 10)
        pivots, whiten = coarse[chosen], solve_lower(factor[chosen], np.eye(len(chosen)))
        narrow = kernel.between(points, pivots, powers, SHARED) @ whiten.conj().T
        weighted = real_product(gram, narrow)
        absorbed = private @ weighted
        strengths, turn = np.linalg.eigh(narrow.conj().T @ weighted - absorbed.conj().T @ absorbed)
        turn, strengths = turn[:, strengths > FAINTEST], strengths[strengths > FAINTEST]
        scale = np.sqrt(strengths)[:, None]
        return cls(
            gram=gram,
            private=private,
            shared=turn.conj().T @ (narrow.conj().T - absorbed.conj().T @ private) / scale,
            sky=SharedSky(
                pivots=pivots, response=scale * turn.conj().T @ whiten, strengths=strengths
            ),
            log_det=2 * float(np.log(root.diagonal().real).sum()),
        )


def real_product(real: Real, values: Complex | Real) -> Complex:
    """Multiply a complex matrix by a real one, at half the cost of two complex ones."""
    return (real @ np.ascontiguousarray(values, dtype=complex).view(float)).view(complex)


def solve_lower(factor: Complex, values: Complex | Real) -> Complex:
    """Return factor⁻¹ × values for a lower triangular factor, which may be empty."""
    return linalg.solve_triangular(factor, values, lower=True, check_finite=False)
