"""From antenna pairs to weighted redundant groups."""

import itertools

import attrs
import numpy as np

from bayescal.data import Antennas, Complex, Integer, Real, Visibilities, usable
from bayescal.errors import InputError, NoDataError, counted
from bayescal.instrument.noise import Noise
from bayescal.instrument.redundancy import Groups, average, phase_degeneracies

_SHORT_BASELINES = 2.05
_NOT_REDUNDANT = 0.25
_SCALE_JUMP = 0.01
_PHASE_JUMP = 0.02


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
    antennas, freqs = relative.antennas, relative.axes.freqs
    kept = within_cut(antennas.baselines(relative.pairs), cut, tolerance)
    pairs, nsamples = relative.pairs[kept], relative.nsamples[..., kept]
    if not nsamples.any():
        raise NoDataError(f"All {visibilities.pol} data in this band and time span are flagged.")

    variance = np.broadcast_to(noise.variance(relative), relative.data.shape)[..., kept]
    weights = np.where(usable(variance), nsamples / np.where(usable(variance), variance, 1), 0)
    if not weights.any():
        raise InputError(
            "The noise cannot be told from these data: that takes autocorrelations, or two "
            'integrations. Configure [noise] with kind = "radiometer".'
        )
    warnings = []
    if lost := np.count_nonzero(nsamples.any(axis=(0, 2)) & ~weights.any(axis=(0, 2))):
        warnings.append(f"{counted(lost, 'channel')} flagged for want of a noise level.")

    groups = Groups.of(antennas.baselines(pairs), tolerance)
    mean = average(relative.data[..., kept], weights, antennas, pairs, groups, freqs)
    # Noise alone adds 2 to the scatter for each excess member; allow it to be twice as large.
    if mean.scatter - 8 * mean.excess_members > _NOT_REDUNDANT * mean.power > 0:
        found = f"{mean.scatter / mean.power:.0%} of their power differs within redundant groups"
        if visibilities.relative_gains is None:
            raise InputError(
                f"The data are not redundant: {found}. Give their redundant gains with --gains."
            )
        warnings.append(
            f"The data are not redundant after the relative gains are divided out: {found}. "
            "Check that the gains belong to these data, and their gain_convention."
        )
    if mean.excess_members or visibilities.relative_gains is not None:
        warnings += _degeneracy_warnings(relative, tolerance)
    gains = visibilities.relative_gains
    changing = gains is not None and np.nan_to_num(np.diff(gains, axis=0)).any()
    excess = noise.excess(mean, relative.axes, antennas.site.latitude) if changing else 1
    return GroupedData(
        baselines=mean.baselines,
        values=mean.values,
        weights=mean.weights / excess,
        averaged=bool(groups.sizes.max() == 1 and np.median(nsamples[nsamples > 0]) > 1),
        warnings=tuple(warnings),
    )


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


def _degeneracy_warnings(visibilities: Visibilities, tolerance: float) -> list[str]:
    antennas, pairs = visibilities.antennas, visibilities.pairs
    pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & visibilities.nsamples.any(axis=(0, 1))]
    count = phase_degeneracies(antennas, pairs, tolerance)
    live = antennas.numbers
    if visibilities.relative_gains is not None:
        live = live[usable(visibilities.relative_gains).any(axis=(0, 1))]
    if visibilities.cut is not None and (count > 2 or np.setdiff1d(live, pairs).size):
        # Redundant calibration also had the long baselines that were not read.
        every = np.array(list(itertools.combinations(live, 2)))
        unread = every[np.hypot(*antennas.baselines(every)[:, :2].T) > visibilities.cut]
        count = phase_degeneracies(antennas, np.r_[pairs, unread], tolerance)
    if count <= 2:
        return []
    return [
        f"The redundant groups leave {count} phase degeneracies, but only two slopes are solved. "
        "Redundant calibration cannot have tied all antennas together: flag the outlying ones."
    ]


def jump_warnings(gains: Complex, antennas: Antennas, reach: float) -> list[str]:
    """Warn if the arbitrary scale or slope of relative gains changes between integrations.

    Args:
        gains: Shape (time, frequency, antenna), NaN where flagged.
        antennas: Their positions.
        reach: The longest baseline in use, in m.
    """
    steady = usable(gains).mean(axis=(0, 1)) > usable(gains).mean() / 2
    if len(gains) < 2 or steady.sum() < 4:
        return []
    gains, positions = gains[..., steady], antennas.positions[steady, :2]
    separations = np.linalg.norm(positions[:, None] - positions, axis=-1)
    # Between neighbours the phase differences do not wrap.
    first, second = np.nonzero(np.triu(separations < 1.1 * separations[separations > 0].min(), 1))
    steps = positions[second] - positions[first]
    scale = phase = 0.0
    for before, after in itertools.pairwise(gains):
        whole = (usable(before) & usable(after)).all(axis=1)
        if not whole.any():
            continue
        ratios = after[whole] / before[whole]
        logs, angles = 2 * np.log(np.abs(ratios)), np.angle(ratios[:, second] / ratios[:, first])
        slopes = angles @ np.linalg.pinv(steps, rcond=0.05).T
        # Noise in the gains moves each antenna by itself; a jump moves them together.
        if np.median(np.abs(logs.mean(axis=1)) - 2 * logs.std(axis=1)) > 0:
            scale = max(scale, np.median(np.abs(logs.mean(axis=1))))
        if (
            np.median(
                np.abs(slopes @ steps.T).max(axis=1) - 3 * (angles - slopes @ steps.T).std(axis=1)
            )
            > 0
        ):
            phase = max(phase, np.median(np.linalg.norm(slopes, axis=1)) * reach)
    if scale < _SCALE_JUMP and phase < _PHASE_JUMP:
        return []
    return [
        f"The relative gains jump between integrations, by up to {scale:.0%} in scale and "
        f"{phase:.2f} rad in slope across {reach:.0f} m, but the gain model does not. "
        'Use [gains] with kind = "independent", or fix their degeneracies over time.'
    ]
