"""From antenna pairs to weighted redundant groups."""

import attrs
import numpy as np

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
from bayescal.core.warning import CodedWarning
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.averaging import Average, average
from bayescal.reduction.chi_square import chi_squares
from bayescal.reduction.noise import Noise, Weighted
from bayescal.reduction.subarrays import Subarrays, TiedData
from bayescal.reduction.ties import Links
from bayescal.reduction.weighting import WeightedPairs, within_cut, without_relative_gains

# Twice the shortest baseline, with a margin: the paper's nine groups of a hexagon.
_SHORT_BASELINES = 2.05
# Gains of random phase leave all power in the scatter within groups. This much is left by gains
# that err by about 40%.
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
        gauge_fixed: Whether the gains' degeneracies are known to be the same at all times.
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
    gauge_fixed: bool = False


@attrs.frozen(kw_only=True, eq=False)
class AveragedVisibilities(Visibilities):
    """Group averages of raw data, whose relative gains have been divided out already.

    Each pair stands for a group. `GroupedData` describes the attributes. The `weights` are those
    that the autocorrelations gave.
    """

    baselines: Real
    weights: Real
    subarrays: Subarrays | None
    steps: Integer | None
    chi2: Real
    antenna_chi2: Real

    def radiometer_variance(self) -> Real:
        return np.where(self.weights > 0, divide_or_zero(self.nsamples, self.weights), np.nan)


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


def reduce(visibilities: Visibilities, noise: Noise, cut: float, tolerance: float) -> GroupedData:
    """Divide out the relative gains, weight by the noise, and average redundant baselines."""
    if isinstance(visibilities, AveragedVisibilities):
        grouped, changing = _as_averaged(visibilities, noise, cut, tolerance), True
    else:
        grouped, changing = _averaged(visibilities, noise, cut, tolerance)
    return _with_gain_noise(grouped, noise, visibilities) if changing else grouped


def _as_averaged(
    given: AveragedVisibilities, noise: Noise, cut: float, tolerance: float
) -> GroupedData:
    kept = within_cut(given.baselines, cut, tolerance)
    weighted = WeightedPairs.among(given, noise, kept)
    return GroupedData(
        baselines=given.baselines[kept],
        values=weighted.data,
        weights=weighted.weights,
        averaged=False,
        warnings=weighted.warnings,
        notes=(),
        relative_gains=given.relative_gains,
        subarrays=given.subarrays,
        steps=None if given.steps is None else given.steps[kept],
        chi2=given.chi2,
        antenna_chi2=given.antenna_chi2,
        gauge_fixed=True,
    )


def _averaged(
    visibilities: Visibilities, noise: Noise, cut: float, tolerance: float
) -> tuple[GroupedData, bool]:
    """Average data that came by pair. Also tell whether their relative gains change in time."""
    relative, antennas = without_relative_gains(visibilities), visibilities.antennas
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

    weighted = WeightedPairs.among(relative, noise, kept)
    mean = average(weighted.data, weighted.weights, antennas, pairs, groups, relative.axes.freqs)
    warnings = [*weighted.warnings, *_redundancy_warnings(mean, relative)]
    warnings += [*_antenna_warnings(mean, pairs), *tied.warnings]
    warnings += _needless_gain_warnings(gains) if averaged and gains is not None else []
    changing = gains is not None and bool(np.nan_to_num(np.diff(gains, axis=0)).any())
    links = Links.of(antennas, pairs, groups).select(weighted.weights.sum(axis=(0, 1)) > 0)
    chi2 = antenna_chi2 = None
    if mean.redundant:
        # Gains that were solved in each sample have taken freedom, but for four real degeneracies.
        chi2, antenna_chi2 = chi_squares(
            mean.misfits / 2,
            mean.freedoms / 2,
            antennas.index(pairs),
            len(antennas.numbers),
            float(changing),
            2,
        )
    grouped = GroupedData(
        baselines=mean.baselines,
        values=mean.values,
        weights=mean.weights,
        averaged=averaged,
        warnings=tuple(warnings),
        notes=(),
        relative_gains=gains,
        subarrays=tied.subarrays,
        steps=tied.subarrays.of_groups(links) if tied.subarrays else None,
        chi2=chi2,
        antenna_chi2=antenna_chi2,
    )
    return grouped, changing


def _has_gains(visibilities: Visibilities) -> bool:
    """Tell relative gains from ones that only carry the user's flags."""
    gains = visibilities.relative_gains
    return gains is not None and bool((gains[usable(gains)] != 1).any())


def _with_gain_noise(grouped: GroupedData, noise: Noise, data: Visibilities) -> GroupedData:
    """Lower the weights for the noise of the relative gains, and flag the loudest channels."""
    mean = Weighted(grouped.values, grouped.weights, grouped.baselines)
    factors = noise.excess(mean, data.axes, data.antennas.site.latitude)
    ratios = np.sqrt(np.ravel(factors / np.min(factors)))

    def described(chosen: Boolean, outcome: str) -> list[str]:
        if not chosen.any():
            return []
        listed = ", ".join(f"{each / 1e6:.2f}" for each in data.axes.freqs[chosen])
        return [
            f"{counted(chosen.sum(), 'channel')} {outcome}, at {listed} MHz, for having up to "
            f"{ratios[chosen].max():.2g} times the usual noise. The limit is {_LOUDEST:g}."
        ]

    loud = ratios > _LOUDEST
    warnings = [CodedWarning("noisy_channels", text) for text in described(loud, "flagged")]
    return attrs.evolve(
        grouped,
        weights=grouped.weights / np.where(loud[:, None], np.inf, factors),
        warnings=(*grouped.warnings, *warnings),
        notes=tuple(described((ratios > 1) & ~loud, "given less weight")),
    )


def _needless_gain_warnings(gains: Complex) -> list[str]:
    """Warn if gains that were given for averaged data differ between antennas."""
    spread = np.nan_to_num(np.abs(gains - gains[..., :1])).max()
    if spread <= 1e-5 * np.nan_to_num(np.abs(gains)).max():
        return []
    return [
        CodedWarning(
            "averaged_with_gains",
            "The data look redundantly averaged, so the relative gains of the antennas that label "
            "their groups do not apply to them. Leave out --gains.",
        )
    ]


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
        CodedWarning(
            "not_redundant",
            f"The data are not redundant after the relative gains are divided out: {found}. "
            "Check that the gains belong to these data, and their gain_convention.",
        )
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
        CodedWarning(
            "bad_antenna",
            f"Antenna {tested[chi2.argmax()]} disagrees with its redundant groups, with a χ² of "
            f"{chi2.max():.3g} where the median is {np.median(chi2):.3g}. That biases the gains: "
            "flag it, with --flag-antenna.",
        )
    ]
