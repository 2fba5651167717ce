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
from bayescal.sky.missing.envelope_kernel import PRIVATE, SHARED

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
        sidelobes: Shape (node, private envelope): what came through each.
    """

    mean: Complex
    uncertainty: Complex | None
    moments: Complex
    sidelobes: Complex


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
        chooser: With the block's kernel.
        nodes: Of each group.
        groups: Each one's visibilities and weights, both of shape (time, frequency).
        powers: Of the known sky, shape (fall, envelope).
        noise: The variance of the model's noise over that of the data's, or 0.
        report: Called with the finished fraction.
    """
    kernel, covariance = chooser.kernel, SharedCovariance(chooser.kernel, powers)
    seen: dict[int, Complex] = {}
    alone = []
    for number, (own, (values, weights)) in enumerate(zip(nodes, groups, strict=True)):
        report(number / len(nodes) / 2)
        factor = GroupFactor.of(chooser, own, weights, powers)
        covariance.add(number, factor.sky)
        projected, points = own.project(weights * values), own.points
        seen[number] = factor.shared @ projected
        share = factor.sky.strengths / (1 + factor.sky.strengths)
        noise_free = (factor.private @ projected).conj() @ factor.private
        noise_free = (noise_free + seen[number].conj() @ factor.shared).conj()
        mean = noise_free - ((1 - share) * seen[number]) @ factor.shared.conj()
        pull = projected - factor.gram @ mean
        by_envelope = [kernel.between(points, points, powers, (n,)) @ pull for n in PRIVATE]
        uncertainty = None
        if noise:
            rows = np.r_[factor.private, np.sqrt(share)[:, None] * factor.shared].conj().T
            powers_seen, axes = np.linalg.eigh(rows.conj().T @ real_product(factor.gram, rows))
            uncertainty = rows @ axes[:, powers_seen > _NOTICEABLE / noise]
        alone.append((noise_free, factor.shared, np.transpose(by_envelope), uncertainty))

    baselines = np.array([own.points.baseline for own in nodes])
    most = _NEIGHBOURS if np.mean([len(own) for own in nodes]) < _MANY_NODES else _FEWER_NEIGHBOURS
    result = []
    for number, near in enumerate(nearest(baselines, kernel.aperture, most, earlier=False)):
        report(0.5 + number / len(nodes) / 2)
        members, points = [(number, False), *near], nodes[number].points
        root = covariance.root(members)
        pull = linalg.solve_triangular(
            root, solve_lower(root, stacked(seen, members)), lower=True, trans="C"
        )
        skies = [covariance.sky(member) for member in members]
        pulls = np.split(pull, np.cumsum([len(sky.strengths) for sky in skies])[:-1])
        moments = np.zeros((len(nodes[number]), len(SHARED), 7), dtype=complex)
        for sky, part in zip(skies, pulls, strict=True):
            strengths = kernel.strengths(powers, points.baseline, sky.pivots.baseline)
            for n in np.flatnonzero(strengths[: len(SHARED)]):
                moments[:, n] += kernel.moments(
                    points, sky.pivots, n, strengths[n] * part @ sky.response.conj()
                )
        noise_free, shared, sidelobes, uncertainty = alone[number]
        result.append(
            KnownGroup(
                mean=noise_free - pulls[0] @ shared.conj(),
                uncertainty=uncertainty,
                moments=moments,
                sidelobes=sidelobes,
            )
        )
    return result
