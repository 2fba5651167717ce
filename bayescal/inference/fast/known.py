"""Splitting the known sky by direction, from its visibilities alone.

The model is treated as data: a sky seen through the envelopes, plus noise. The posterior mean of
any weighting of that sky follows from each group and its neighbours. A beam's error is such a
weighting, so these means are templates for it. Their sum is the model without its noise.
"""

from collections.abc import Callable, Iterator

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Real
from bayescal.inference.fast.group import GroupFactor, real_product, solve_lower
from bayescal.inference.fast.neighbours import SharedCovariance, nearest, stacked
from bayescal.inference.fast.nodes import GroupNodes, NodeChooser
from bayescal.sky.envelope_kernel import PRIVATE, SHARED, EnvelopeKernel, Points

# On a hexagonal grid, this is the first ring of groups about each one in the uv plane.
_NEIGHBOURS = 6
# Groups with this many nodes resolve the sky well by themselves, and neighbours cost far more.
_MANY_NODES, _FEWER_NEIGHBOURS = 200, 2
# Errors of the mean with less than this share of the power of the data's noise are ignored.
_NOTICEABLE = 0.1


@attrs.frozen(kw_only=True, eq=False)
class KnownGroup:
    """One group's known sky, at its nodes.

    Attributes:
        mean: Shape (node,).
        uncertainty: Shape (node, mode): the root of the mean's covariance, if the model is noisy.
        moments: Shape (node, shared envelope, 7): as `EnvelopeKernel.moments` weights the sky.
        sidelobes: Shape (node, private envelope): the known sky seen through each envelope.
    """

    mean: Complex
    uncertainty: Complex | None
    moments: Complex
    sidelobes: Complex


@attrs.frozen(kw_only=True, eq=False)
class _GroupAlone:
    """What one group's visibilities tell without its neighbours'.

    Attributes:
        seen: Shape (shared mode,): the visibilities projected on `shared`.
        noise_free: Shape (node,): the mean, if the shared modes were taken just as seen.
        shared: Shape (shared mode, node).
        sidelobes: As in `KnownGroup`.
        uncertainty: As in `KnownGroup`.
    """

    seen: Complex
    noise_free: Complex
    shared: Complex
    sidelobes: Complex
    uncertainty: Complex | None


def split_known(
    chooser: NodeChooser,
    nodes: list[GroupNodes],
    groups: Iterator[tuple[Complex, Real]],
    powers: Real,
    *,
    noise: float,
    report: Callable[[float], None],
) -> list[KnownGroup]:
    """Split every group.

    Args:
        chooser: The chooser of nodes, which holds the block's kernel.
        nodes: The nodes of each group.
        groups: Each one's visibilities and weights, both of shape (time, frequency).
        powers: Of the known sky, shape (fall, envelope).
        noise: The variance of the model's noise over that of the data's, or 0.
        report: Called with the finished fraction.
    """
    kernel, covariance = chooser.kernel, SharedCovariance(chooser.kernel, powers)
    alone = []
    for number, (group_nodes, (values, weights)) in enumerate(zip(nodes, groups, strict=True)):
        report(number / len(nodes) / 2)
        factor = GroupFactor.of(chooser, group_nodes, weights, powers)
        covariance.add(number, factor.sky)
        projected = group_nodes.project(weights * values)
        alone.append(_split_alone(kernel, factor, group_nodes.points, projected, powers, noise))

    seen = {number: group.seen for number, group in enumerate(alone)}
    baselines = np.array([group_nodes.points.baseline for group_nodes in nodes])
    mean_nodes = np.mean([len(group_nodes) for group_nodes in nodes])
    most = _NEIGHBOURS if mean_nodes < _MANY_NODES else _FEWER_NEIGHBOURS
    result = []
    for number, near in enumerate(nearest(baselines, kernel.aperture, most, earlier=False)):
        report(0.5 + number / len(nodes) / 2)
        members, group = [(number, False), *near], alone[number]
        weighted_residual, moments = _with_neighbours(
            kernel, covariance, members, stacked(seen, members), nodes[number], powers
        )
        result.append(
            KnownGroup(
                mean=group.noise_free - weighted_residual @ group.shared.conj(),
                uncertainty=group.uncertainty,
                moments=moments,
                sidelobes=group.sidelobes,
            )
        )
    return result


def _split_alone(
    kernel: EnvelopeKernel,
    factor: GroupFactor,
    points: Points,
    projected: Complex,
    powers: Real,
    noise: float,
) -> _GroupAlone:
    """Split one group, given its weighted visibilities projected on its nodes."""
    seen = factor.shared @ projected
    share = factor.sky.strengths / (1 + factor.sky.strengths)
    noise_free = (factor.private @ projected).conj() @ factor.private
    noise_free = (noise_free + seen.conj() @ factor.shared).conj()
    mean = noise_free - ((1 - share) * seen) @ factor.shared.conj()
    weighted_residual = projected - factor.gram @ mean
    by_envelope = [
        kernel.between(points, points, powers, (n,)) @ weighted_residual for n in PRIVATE
    ]
    uncertainty = None
    if noise:
        rows = np.r_[factor.private, np.sqrt(share)[:, None] * factor.shared].conj().T
        powers_seen, axes = np.linalg.eigh(rows.conj().T @ real_product(factor.gram, rows))
        uncertainty = rows @ axes[:, powers_seen > _NOTICEABLE / noise]
    return _GroupAlone(
        seen=seen,
        noise_free=noise_free,
        shared=factor.shared,
        sidelobes=np.transpose(by_envelope),
        uncertainty=uncertainty,
    )


def _with_neighbours(
    kernel: EnvelopeKernel,
    covariance: SharedCovariance,
    members: list[tuple[int, bool]],
    seen: Complex,
    nodes: GroupNodes,
    powers: Real,
) -> tuple[Complex, Complex]:
    """Return the first member's weighted residual and moments, given what all members have seen."""
    root, points = covariance.root(members), nodes.points
    weighted_residual = linalg.solve_triangular(
        root, solve_lower(root, seen), lower=True, trans="C"
    )
    skies = [covariance.sky(member) for member in members]
    by_member = np.split(weighted_residual, np.cumsum([len(sky.strengths) for sky in skies])[:-1])
    moments = np.zeros((len(nodes), len(SHARED), 7), dtype=complex)
    for sky, part in zip(skies, by_member, strict=True):
        strengths = kernel.strengths(powers, points.baseline, sky.pivots.baseline)
        for n in np.flatnonzero(strengths[: len(SHARED)]):
            moments[:, n] += kernel.moments(
                points, sky.pivots, n, strengths[n] * part @ sky.response.conj()
            )
    return by_member[0], moments
