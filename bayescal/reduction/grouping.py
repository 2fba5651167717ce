"""From antenna pairs to weighted redundant groups."""

import attrs
import numpy as np

from bayescal.core.data import (
    Complex,
    Integer,
    Real,
    Visibilities,
    usable,
)
from bayescal.core.errors import InputError, NoDataError, counted
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.averaging import Average, average
from bayescal.reduction.degeneracies import degeneracy_warnings
from bayescal.reduction.noise import Noise

_SHORT_BASELINES = 2.05
_NOT_REDUNDANT = 0.25
# Real antennas are not quite redundant: healthy HERA ones reach a χ² of 7.
_BAD_ANTENNA = 10.0


@attrs.frozen(kw_only=True, eq=False)
class GroupedData:
    """Data with the relative gains divided out, averaged over redundant groups.

    Attributes:
        baselines: Shape (group, 3), in m.
        values: Shape (time, frequency, group), in the data's units.
        weights: The same shape, 1/σ²; zero means flagged.
        averaged: Whether the data came already averaged.
        warnings: Doubts about the data.
    """

    baselines: Real
    values: Complex
    weights: Real
    averaged: bool
    warnings: tuple[str, ...]


def short_baseline_cut(baselines: Real, tolerance: float) -> float:
    """Return the default cut in m: twice the shortest baseline, or as much more as is needed.

    It takes in at least three groups, and both directions if the array has two.
    """
    lengths = np.hypot(*baselines[:, :2].T)
    baselines, lengths = baselines[lengths > tolerance], lengths[lengths > tolerance]
    if not len(lengths):
        raise NoDataError("The data hold no cross-correlations.")
    along = baselines[lengths.argmin(), :2] / lengths.min()
    across = np.abs(baselines[:, :2] @ [-along[1], along[0]]) > np.maximum(tolerance, lengths / 50)
    cut = max(
        _SHORT_BASELINES * lengths.min(), lengths[across].min() + tolerance if across.any() else 0
    )
    while len(Groups.of(baselines[lengths <= cut], tolerance)) < 3 and cut < lengths.max():
        cut = lengths[lengths > cut].min() + tolerance
    return float(cut)


def within_cut(baselines: Real, cut: float, tolerance: float) -> Integer:
    """Index the baselines whose group is no longer than `cut`, so that no group is split."""
    lengths = np.hypot(*baselines[:, :2].T)
    near = np.flatnonzero((lengths > tolerance) & (lengths <= cut + 2 * tolerance))
    if near.size:
        groups = Groups.of(baselines[near], tolerance)
        near = near[
            (np.hypot(*groups.vectors(baselines[near])[:, :2].T) <= cut + 1e-3)[groups.index]
        ]
    if not near.size:
        raise InputError(
            f"No baseline is within max_baseline = {cut:g} m. The shortest is "
            f"{lengths[lengths > tolerance].min(initial=np.inf):.1f} m."
        )
    return near


def reduce(visibilities: Visibilities, noise: Noise, cut: float, tolerance: float) -> GroupedData:
    """Divide out the relative gains, weight by the noise, and average redundant baselines."""
    relative = _divide_relative_gains(visibilities)
    antennas, gains = relative.antennas, visibilities.relative_gains
    kept = within_cut(antennas.baselines(relative.pairs), cut, tolerance)
    pairs, nsamples = relative.pairs[kept], relative.nsamples[..., kept]
    weights, unweighted = _noise_weights(relative, noise, kept)
    groups = Groups.of(antennas.baselines(pairs), tolerance)
    mean = average(relative.data[..., kept], weights, antennas, pairs, groups, relative.axes.freqs)
    averaged = bool(groups.sizes.max() == 1 and np.median(nsamples[nsamples > 0]) > 1)

    warnings = [*visibilities.warnings, *unweighted, *_redundancy_warnings(mean, gains)]
    warnings += _antenna_warnings(mean, pairs)
    if averaged and gains is not None and not np.allclose(gains, gains[..., :1]):
        warnings.append(
            "The data look redundantly averaged, so the relative gains of the antennas that label "
            "their groups do not apply to them. Leave out --gains."
        )
    if mean.redundant or (gains is not None and not averaged):
        warnings += degeneracy_warnings(relative, tolerance)
    changing = gains is not None and np.nan_to_num(np.diff(gains, axis=0)).any()
    excess = noise.excess(mean, relative.axes, antennas.site.latitude) if changing else 1
    return GroupedData(
        baselines=mean.baselines,
        values=mean.values,
        weights=mean.weights / excess,
        averaged=averaged,
        warnings=tuple(warnings),
    )


def _noise_weights(relative: Visibilities, noise: Noise, kept: Integer) -> tuple[Real, list[str]]:
    """Return 1/σ² for the pairs that `kept` indexes, and a warning on channels that have none."""
    nsamples = relative.nsamples[..., kept]
    if not nsamples.any():
        raise NoDataError(f"All {relative.pol} data in this band and time span are flagged.")
    variance = np.broadcast_to(noise.variance(relative), relative.data.shape)[..., kept]
    weights = np.where(usable(variance), nsamples / np.where(usable(variance), variance, 1), 0)
    if not weights.any():
        raise InputError(
            "The noise cannot be told from these data: that takes autocorrelations, or two "
            'integrations. Configure [noise] with kind = "radiometer", and for raw data its '
            "amplitude."
        )
    if lost := np.count_nonzero(nsamples.any(axis=(0, 2)) & ~weights.any(axis=(0, 2))):
        return weights, [f"{counted(lost, 'channel')} flagged for want of a noise level."]
    return weights, []


def _redundancy_warnings(mean: Average, gains: Complex | None) -> list[str]:
    """Refuse data that are not redundant, or warn if they stay so with their relative gains."""
    # The noise is allowed to be twice as large as stated.
    if not mean.scatter - 4 * mean.freedoms.sum() > _NOT_REDUNDANT * mean.power > 0:
        return []
    found = f"{mean.scatter / mean.power:.0%} of their power differs within redundant groups"
    if gains is None:
        raise InputError(
            f"The data are not redundant: {found}. Give their redundant gains with --gains."
        )
    return [
        f"The data are not redundant after the relative gains are divided out: {found}. "
        "Check that the gains belong to these data, and their gain_convention."
    ]


def _antenna_warnings(mean: Average, pairs: Integer) -> list[str]:
    """Name the antenna whose baselines stray most from their groups, if it stands out."""
    misfit, freedom = (
        np.bincount(pairs.ravel(), np.repeat(each, 2)) for each in (mean.misfits, mean.freedoms)
    )
    tested = np.flatnonzero(freedom > 50)
    chi2 = misfit[tested] / freedom[tested]
    if not len(tested) or chi2.max() < max(_BAD_ANTENNA, 3 * np.median(chi2)):
        return []
    return [
        f"Antenna {tested[chi2.argmax()]} disagrees with its redundant groups, with a χ² of "
        f"{chi2.max():.3g} where the median is {np.median(chi2):.3g}. That biases the gains: flag "
        "it."
    ]


def _divide_relative_gains(visibilities: Visibilities) -> Visibilities:
    product: Complex = np.ones(1, dtype=complex)
    if (gains := visibilities.relative_gains) is not None:
        first, second = visibilities.antennas.index(visibilities.pairs).T
        gains = np.where(usable(gains), gains, 0)
        product = gains[..., first] * gains[..., second].conj()
    nsamples = visibilities.nsamples
    good = usable(visibilities.data) & usable(product) & usable(nsamples) & (nsamples > 0)
    return attrs.evolve(
        visibilities,
        data=np.where(good, visibilities.data, 0) / np.where(good, product, 1),
        nsamples=np.where(good, nsamples, 0),
    )
