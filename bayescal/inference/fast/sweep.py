"""One pass over the groups, each conditioned on its shorter neighbours (Vecchia's approximation).

In Jy, with y the data over reference gains g₀, the residual is linear in a real vector p:

    r = y − v − Σ c T − (δ − i (Φ − Φ₀)·b) z + ⟨δ⟩ (z − v)     δ = A/A₀ − 1     z = v + Σ c₀ T + ŝ

v is the known sky, T are templates of its error, and ŝ is the missing sky as fitted. Those were
measured in the data's units, so they do not grow with the mean ⟨δ⟩. The pass returns Γ with
−ln L = pᵀ Γ p + constant, for p = (1, c, δ, Φ − Φ₀).
"""

from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Real
from bayescal.inference.fast.group import GroupFactor, real_product, solve_lower
from bayescal.inference.fast.neighbours import Neighbour, SharedCovariance, last_uses, stacked
from bayescal.inference.fast.nodes import GroupNodes


@attrs.frozen(kw_only=True, eq=False)
class GroupData:
    """One group. The first three have shape (time, frequency).

    Attributes:
        values: The visibilities y, in Jy.
        known: The known sky's visibilities v.
        weights: 1/⟨|noise|²⟩, in Jy⁻².
        rough: Shape (template, time, frequency): the first templates, which need not follow from
            the nodes. All but the last of them are real sky, and grow with A.
        nodes: Its nodes.
        templates: The templates that follow from the nodes, shape (node, template).
        along: Shape (direction,): its ideal baseline in the directions of the slopes, in m.
    """

    values: Complex
    known: Complex
    weights: Real
    rough: Complex
    nodes: GroupNodes
    templates: Complex
    along: Real

    def error(self, coefficients: Real) -> Complex:
        """Return Σ c T, shape (time, frequency)."""
        rough, smooth = np.split(coefficients, [len(self.rough)])
        return np.tensordot(rough, self.rough, axes=1) + self.nodes.expand(self.templates @ smooth)


@attrs.frozen(kw_only=True, eq=False)
class Sweep:
    """What a pass gives.

    Attributes:
        gram: Γ. The gains' changes run over (A or slope, function of time, frequency).
        misfit: pᵀ Γ p at g₀ and c₀.
        log_det: ln det πC, in Jy.
        sky_modes: How many complex modes of the missing sky the data measure.
        missing: For each group, ŝ + Σ c₀ T, shape (time, frequency).
        variances: For each group, the posterior variance of ŝ, shape (time, frequency).
    """

    gram: Real
    misfit: float
    log_det: float
    sky_modes: float
    missing: list[Complex]
    variances: list[Real]


def sweep(
    groups: Iterator[tuple[GroupData, GroupFactor]],
    neighbours: Sequence[list[Neighbour]],
    covariance: SharedCovariance,
    in_time: Real,
    coefficients: Real,
    report: Callable[[float], None],
) -> Sweep:
    """Sum Γ over groups.

    Args:
        groups: The shortest first.
        neighbours: Each one's earlier neighbours.
        covariance: Empty. It is filled and emptied again as the pass goes on.
        in_time: Shape (function, time): the ways in which the gains may change in time.
        coefficients: c₀, shape (template,).
        report: Called with the finished fraction.
    """
    seen: dict[int, Complex] = {}
    gram: Real = np.zeros((1, 1))
    modes_by_sample: Real = np.zeros((1, 1))
    log_det = 0.0
    missing: list[Complex] = []
    variances, done = [], last_uses(list(neighbours))
    for number, (group, factor) in enumerate(groups):
        report(number / len(neighbours))
        covariance.add(number, factor.sky)
        near, modes = neighbours[number], len(factor.shared)
        root = covariance.root([*near, (number, False)])
        before = len(root) - modes
        regression = linalg.solve_triangular(
            root[:before, :before],
            root[before:, :before].conj().T,
            lower=True,
            trans="C",
            check_finite=False,
        )
        predicted = regression.conj().T @ stacked(seen, near) if near else None
        step = _Step(group, factor, root[before:, before:], predicted, coefficients)
        seen[number], share, log_share = step.sums(in_time)
        gram, log_det = gram + share, log_det + log_share
        modes_by_sample = modes_by_sample + group.weights * step.variance
        missing.append(step.missing)
        variances.append(step.variance.astype(np.float32))
        for other in done[number]:
            covariance.forget(other)
            del seen[other]
    start = np.r_[1, coefficients, np.zeros(len(gram) - 1 - len(coefficients))]
    measured = coefficients * (np.arange(len(coefficients)) >= len(group.rough) - 1)
    return Sweep(
        misfit=float(start @ gram @ start),
        gram=_at_fixed_power(gram, modes_by_sample, in_time, measured),
        log_det=log_det,
        sky_modes=float(modes_by_sample.sum()),
        missing=missing,
        variances=variances,
    )


class _Step:
    """One group given its neighbours.

    Args:
        root: The Cholesky factor of the covariance of the group's a, given its neighbours' a.
        predicted: Shape (mode, column): the mean of the group's a, given its neighbours' a.
    """

    def __init__(
        self,
        group: GroupData,
        factor: GroupFactor,
        root: Complex,
        predicted: Complex | None,
        coefficients: Real,
    ) -> None:
        self._group, self._factor, self._root, self._predicted = group, factor, root, predicted
        self._rough = np.concatenate([[group.values - group.known], -group.rough])
        self._projected = np.c_[
            np.transpose([group.nodes.project(group.weights * each) for each in self._rough]),
            real_product(factor.gram, -group.templates),
        ]
        projected = self._projected @ np.r_[1, coefficients]
        shared = surprise = factor.shared @ projected
        if predicted is not None:
            surprise = shared - predicted[:, : 1 + len(coefficients)] @ np.r_[1, coefficients]
        whitened = solve_lower(root, factor.shared)
        self._sky = (
            (factor.private @ projected).conj() @ factor.private
            + shared.conj() @ factor.shared
            - solve_lower(root, surprise).conj() @ whitened
        ).conj()
        self.missing = group.nodes.expand(self._sky) + group.error(coefficients)
        spread = _real_gram(factor.private) + _real_gram(factor.shared) - _real_gram(whitened)
        self.variance = np.maximum(group.nodes.diagonal(spread), 0)

    def _private_gram(self, in_time: Real) -> tuple[Complex, Complex]:
        """Return Xᴴ W X less what the group's own sky can take, and a for each column of X.

        X holds the residual, the rough templates, the smooth ones, ŝ, and each cell of A.
        """
        group, factor, rough = self._group, self._factor, self._rough
        whole, smooth = group.known + self.missing, -np.c_[group.templates, self._sky]
        by_cell = -in_time[:, :, None] * (group.weights * whole)
        projected = np.c_[
            self._projected, -factor.gram @ self._sky, group.nodes.project_by_channel(by_cell)
        ]
        count, edge = len(rough), len(rough) + smooth.shape[1]
        gram, flat = np.zeros((projected.shape[1],) * 2, dtype=complex), rough.reshape(count, -1)
        gram[count:edge] = smooth.conj().T @ projected
        gram[:count, :count] = (flat.conj() * group.weights.ravel()) @ flat.T
        gram[:count, count:edge] = gram[count:edge, :count].conj().T
        gram[:count, edge:] = np.einsum("atf,ktf->akf", rough.conj(), by_cell).reshape(count, -1)
        gram[edge:, :edge] = gram[:edge, edge:].conj().T
        gram[edge:, edge:] = _by_channel(in_time, group.weights * np.abs(whole) ** 2)
        private, shared = factor.private @ projected, factor.shared @ projected
        both = np.concatenate([private, shared])
        return gram - both.conj().T @ both, shared

    def sums(self, in_time: Real) -> tuple[Complex, Real, float]:
        """Return a for each column, and this group's shares of Γ and of ln det πC."""
        (private, shared), group = self._private_gram(in_time), self._group
        # A slope's columns are those of A times −i b.
        cells = len(in_time) * group.weights.shape[1]
        edge = len(private) - cells
        source = np.r_[np.arange(edge), np.tile(edge + np.arange(cells), 1 + len(group.along))]
        turn = np.r_[np.ones(edge + cells), np.repeat(-1j * group.along, cells)]
        shared = shared[:, source] * turn
        surprise = shared if self._predicted is None else shared - self._predicted
        gram = (private[source][:, source] * turn * turn.conj()[:, None]).real
        log_det = self._factor.log_det + 2 * np.log(self._root.diagonal().real).sum()
        return (
            shared,
            gram + _real_gram(solve_lower(self._root, surprise)),
            log_det - np.log(group.weights[group.weights > 0] / np.pi).sum(),
        )


def _real_gram(rows: Complex) -> Real:
    """Return Re rowsᴴ rows."""
    both = np.concatenate([rows.real, rows.imag])
    return both.T @ both


def _by_channel(in_time: Real, values: Real) -> Real:
    """Return Σ_time values × function × function′ as a matrix over (function, frequency)."""
    functions, channels = len(in_time), values.shape[1]
    result = np.zeros((functions, channels, functions, channels))
    same = np.arange(channels)
    result[:, same, :, same] = (in_time * values.T[:, None]) @ in_time.T
    return result.reshape(functions * channels, -1)


def _at_fixed_power(gram: Real, sky_modes: Real, in_time: Real, coefficients: Real) -> Real:
    """Take ⟨δ⟩ times the fitted sky out of the model, and add the change of ln det C.

    Each measured mode of the sky adds 2δ + δ² to that, less the same of ⟨δ⟩. The mean is weighted
    by `sky_modes`, of shape (time, frequency), so the first order cancels.
    """
    templates = len(coefficients)
    by_cell, total = (in_time @ sky_modes).ravel(), max(sky_modes.sum(), 1e-300)
    kept = np.arange(len(gram)) != 1 + templates
    amplitudes = slice(1 + templates, 1 + templates + len(by_cell))
    change = np.eye(len(gram))[:, kept]
    change[1 : 2 + templates, amplitudes] = -np.outer(np.r_[coefficients, 1], by_cell / total)
    gram = change.T @ gram @ change
    gram[amplitudes, amplitudes] += (
        _by_channel(in_time, sky_modes) - np.outer(by_cell, by_cell) / total
    )
    return gram
