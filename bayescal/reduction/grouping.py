"""From antenna pairs to weighted redundant groups."""

import attrs
import numpy as np
from scipy import sparse

from bayescal.core.data import (
    Boolean,
    Complex,
    Integer,
    Real,
    Visibilities,
    divide_or_zero,
    usable,
)
from bayescal.core.errors import InputError, NoDataError, counted
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.averaging import Average, average
from bayescal.reduction.noise import AutomaticNoise, Noise, understatement
from bayescal.reduction.subarrays import Subarrays, TiedData
from bayescal.reduction.ties import Links

_SHORT_BASELINES = 2.05
_NOT_REDUNDANT = 0.25
# Real antennas are not quite redundant: healthy HERA ones reach a χ² of 7.
_BAD_ANTENNA = 10.0
# A channel is flagged if it has more than this many times the usual σ.
_LOUDEST = 3.0


@attrs.frozen(kw_only=True, eq=False)
class GroupedData:
    """Data with the relative gains divided out, averaged over redundant groups.

    Attributes:
        baselines: Shape (group, 3), in m.
        values: Shape (time, frequency, group), in the data's units.
        weights: The same shape, 1/σ²; zero means flagged.
        averaged: Whether the data came already averaged.
        warnings: Doubts about the data.
        notes: On channels that are given less weight.
        relative_gains: As given, less those of antennas that nothing ties to the rest.
        subarrays: If the array has any.
        steps: If so, each group's n_q − n_p, shape (group, degeneracy).
        chi2: Shape (time, frequency): that of the redundant fit, per degree of freedom.
        antenna_chi2: The same by antenna. Both are None for data that came averaged.
    """

    baselines: Real
    values: Complex
    weights: Real
    averaged: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    relative_gains: Complex | None
    subarrays: Subarrays | None
    steps: Integer | None
    chi2: Real | None
    antenna_chi2: Real | None


@attrs.frozen(kw_only=True, eq=False)
class AveragedVisibilities(Visibilities):
    """Group averages of raw data, whose relative gains have been divided out already.

    The first pair is a typical autocorrelation, and each other stands for a group. `GroupedData`
    describes the attributes.
    """

    baselines: Real
    subarrays: Subarrays | None
    steps: Integer | None
    chi2: Real
    antenna_chi2: Real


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
    if isinstance(visibilities, AveragedVisibilities):
        return _weighted(visibilities, noise, cut, tolerance)
    relative, antennas = _divide_relative_gains(visibilities), visibilities.antennas
    kept = within_cut(antennas.baselines(relative.pairs), cut, tolerance)
    pairs, nsamples = relative.pairs[kept], relative.nsamples[..., kept]
    groups = Groups.of(antennas.baselines(pairs), tolerance)
    averaged = bool(
        groups.sizes.max() == 1 and nsamples.any() and np.median(nsamples[nsamples > 0]) > 1
    )
    tied = TiedData(visibilities=relative)
    if nsamples.any() and (groups.sizes.max() > 1 or (_has_gains(relative) and not averaged)):
        tied = TiedData.of(relative, tolerance)
    relative, gains = tied.visibilities, tied.visibilities.relative_gains

    weights, unweighted = _noise_weights(relative, noise, kept)
    mean = average(relative.data[..., kept], weights, antennas, pairs, groups, relative.axes.freqs)
    warnings = [*visibilities.warnings, *unweighted, *_redundancy_warnings(mean, relative)]
    warnings += [*_antenna_warnings(mean, pairs), *tied.warnings]
    if (
        averaged
        and gains is not None
        and np.nan_to_num(np.abs(gains - gains[..., :1])).max()
        > 1e-5 * np.nan_to_num(np.abs(gains)).max()
    ):
        warnings.append(
            "The data look redundantly averaged, so the relative gains of the antennas that label "
            "their groups do not apply to them. Leave out --gains."
        )
    changing = gains is not None and bool(np.nan_to_num(np.diff(gains, axis=0)).any())
    factors, loud, notes = _excess(noise, mean, relative) if changing else (1.0, (), ())
    links = Links.of(antennas, pairs, groups)
    weighted = links.select(np.flatnonzero(weights.any(axis=(0, 1))))
    chi2, antenna_chi2 = _chi2(mean, links, solved=changing) if mean.redundant else (None, None)
    return GroupedData(
        baselines=mean.baselines,
        values=mean.values,
        weights=mean.weights / factors,
        averaged=averaged,
        warnings=(*warnings, *loud),
        notes=notes,
        relative_gains=gains,
        subarrays=tied.subarrays,
        steps=tied.subarrays.of_groups(weighted) if tied.subarrays else None,
        chi2=chi2,
        antenna_chi2=antenna_chi2,
    )


def _weighted(
    given: AveragedVisibilities, noise: Noise, cut: float, tolerance: float
) -> GroupedData:
    """Do what is left of `reduce` for data that the relative calibration has averaged."""
    kept = within_cut(given.baselines, cut, tolerance)
    weights, unweighted = _noise_weights(given, noise, 1 + kept)
    mean = Average(
        baselines=given.baselines[kept],
        values=given.data[..., 1 + kept],
        weights=weights,
        misfits=np.zeros(0),
        freedoms=np.zeros(0),
        power=0.0,
    )
    factors, loud, notes = _excess(noise, mean, given)
    return GroupedData(
        baselines=mean.baselines,
        values=mean.values,
        weights=weights / factors,
        averaged=False,
        warnings=(*given.warnings, *unweighted, *loud),
        notes=notes,
        relative_gains=given.relative_gains,
        subarrays=given.subarrays,
        steps=None if given.steps is None else given.steps[kept],
        chi2=given.chi2,
        antenna_chi2=given.antenna_chi2,
    )


def _has_gains(visibilities: Visibilities) -> bool:
    """Tell relative gains from ones that only carry the user's flags."""
    gains = visibilities.relative_gains
    return gains is not None and bool((gains[usable(gains)] != 1).any())


def _excess(
    noise: Noise, mean: Average, data: Visibilities
) -> tuple[Real | float, tuple[str, ...], tuple[str, ...]]:
    """Return factors on σ², infinite in the channels to flag, a warning on those, and a note."""
    factors = noise.excess(mean, data.axes, data.antennas.site.latitude)
    ratios = np.sqrt(np.ravel(factors / np.min(factors)))

    def described(chosen: Boolean, outcome: str) -> tuple[str, ...]:
        if not chosen.any():
            return ()
        listed = ", ".join(f"{each / 1e6:.2f}" for each in data.axes.freqs[chosen])
        return (
            f"{counted(chosen.sum(), 'channel')} {outcome}, at {listed} MHz, for having up to "
            f"{ratios[chosen].max():.2g} times the usual noise. The limit is {_LOUDEST:g}.",
        )

    loud = ratios > _LOUDEST
    return (
        np.where(loud[:, None], np.inf, factors),
        described(loud, "flagged"),
        described((ratios > 1) & ~loud, "given less weight"),
    )


def _chi2(mean: Average, links: Links, *, solved: bool) -> tuple[Real, Real]:
    """Return χ² per degree of freedom in each sample: of all pairs, and of each antenna's.

    Gains that were `solved` in each sample have taken degrees of freedom.
    """
    rows = np.tile(np.arange(len(links.group)), 2)
    ends = sparse.csr_array(
        (np.ones(len(rows), np.float32), (rows, np.r_[links.first, links.second])),
        (len(links.group), links.antennas),
    )
    misfits, freedoms = (
        (each.reshape(-1, each.shape[2]) @ ends).reshape(*each.shape[:2], -1)
        for each in (mean.misfits, mean.freedoms)
    )
    taken = solved * 4 * (np.count_nonzero(freedoms > 1e-3, axis=2) - 2)
    freedoms *= np.maximum(1 - divide_or_zero(taken, freedoms.sum(axis=2)), 0)[..., None]
    chi2, antenna_chi2 = (
        np.where(freedom > 1e-3, divide_or_zero(misfit, freedom), np.nan).astype(np.float32)
        for misfit, freedom in ((misfits.sum(axis=2), freedoms.sum(axis=2)), (misfits, freedoms))
    )
    return chi2, antenna_chi2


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
    warnings = []
    if lost := np.count_nonzero(nsamples.any(axis=(0, 2)) & ~weights.any(axis=(0, 2))):
        warnings.append(f"{counted(lost, 'channel')} flagged for want of a noise level.")
    factor = understatement(relative, weights, kept) if isinstance(noise, AutomaticNoise) else 1
    if factor != 1:
        width = np.median(relative.axes.widths) / 1e3
        warnings.append(
            f"Time differences show {factor:.3g} times the noise variance that the radiometer "
            f"equation gives, so their level is used. The header's channel width, {width:.4g} kHz, "
            f"is the likely cause: {width / factor:.3g} kHz would fit. Otherwise, check "
            "nsample and the integration time."
        )
    return weights / factor, warnings


def _redundancy_warnings(mean: Average, visibilities: Visibilities) -> list[str]:
    """Refuse data that are not redundant, or warn if they stay so with their relative gains."""
    # The noise is allowed to be twice as large as stated.
    if not mean.scatter - 4 * mean.freedoms.sum(dtype=float) > _NOT_REDUNDANT * mean.power > 0:
        return []
    found = f"{mean.scatter / mean.power:.0%} of their power differs within redundant groups"
    if visibilities.relative_gains is None:
        raise InputError(
            f"The data are not redundant: {found}. Solve for their relative gains with bayescal "
            "relative or RelativeCalibrator, or give them with --gains."
        )
    return [
        f"The data are not redundant after the relative gains are divided out: {found}. "
        "Check that the gains belong to these data, and their gain_convention."
    ]


def _antenna_warnings(mean: Average, pairs: Integer) -> list[str]:
    """Name the antenna whose baselines stray most from their groups, if it stands out."""
    misfit, freedom = (
        np.bincount(pairs.ravel(), np.repeat(each.sum(axis=(0, 1), dtype=float), 2))
        for each in (mean.misfits, mean.freedoms)
    )
    tested = np.flatnonzero(freedom > 50)
    chi2 = misfit[tested] / freedom[tested]
    if not len(tested) or chi2.max() < max(_BAD_ANTENNA, 3 * np.median(chi2)):
        return []
    return [
        f"Antenna {tested[chi2.argmax()]} disagrees with its redundant groups, with a χ² of "
        f"{chi2.max():.3g} where the median is {np.median(chi2):.3g}. That biases the gains: flag "
        "it, with --flag-antenna."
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
