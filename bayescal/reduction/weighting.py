"""From what was read to cross-correlations with their weights."""

import attrs
import numpy as np

from bayescal.core.data import (
    Boolean,
    Complex,
    Integer,
    Real,
    Visibilities,
    of_pairs,
    usable,
)
from bayescal.core.errors import InputError, NoDataError, counted
from bayescal.core.sums import membership
from bayescal.core.warning import CodedWarning
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.noise import Noise, Weighted


@attrs.frozen(kw_only=True, eq=False)
class WeightedPairs:
    """Cross-correlations, with any relative gains divided out.

    Attributes:
        pairs: Shape (pair, 2), antenna numbers.
        data: Shape (time, frequency, pair); zero where flagged.
        weights: The same shape, 1/σ².
        warnings: Doubts about the data.
        phase_paths: Those of `Visibilities`, for these pairs.
        rows: Index these pairs among those of the visibilities.
        level: The factor on σ² that the data have demanded.
    """

    pairs: Integer
    data: Complex
    weights: Real
    warnings: tuple[str, ...]
    phase_paths: Real | None = None
    rows: Integer
    level: float

    @classmethod
    def of(
        cls,
        visibilities: Visibilities,
        noise: Noise,
        cuts: tuple[float, float],
        tolerance: float,
        level: float | None = None,
    ) -> "WeightedPairs":
        """Take the pairs whose length lies between two `cuts`, in m."""
        kept = between_cuts(visibilities.antennas.baselines(visibilities.pairs), cuts, tolerance)
        return cls.among(without_relative_gains(visibilities), noise, kept, level)

    @classmethod
    def among(
        cls, relative: Visibilities, noise: Noise, kept: Integer, level: float | None = None
    ) -> "WeightedPairs":
        """Weight the pairs that `kept` indexes, of data whose relative gains are divided out.

        The `level` is measured unless it is given.
        """
        nsamples, warnings = of_pairs(relative.nsamples, kept), list(relative.warnings)
        if not nsamples.any():
            raise NoDataError(f"All {relative.pol} data in this band and time span are flagged.")
        weights = of_pairs(noise.checked_variance(relative), kept).astype(float, copy=False)
        weights[~usable(weights)] = np.inf
        np.divide(nsamples, weights, out=weights)
        if not weights.any():
            raise InputError(
                "The noise cannot be told from these data: that takes autocorrelations, or two "
                'integrations. Configure [noise] with kind = "radiometer", and for raw data its '
                "amplitude."
            )
        if lost := np.count_nonzero(nsamples.any(axis=(0, 2)) & ~weights.any(axis=(0, 2))):
            text = f"{counted(lost, 'channel')} flagged for want of a noise level."
            warnings.append(CodedWarning("no_noise_level", text))
        antennas, pairs, data = (
            relative.antennas,
            relative.pairs[kept],
            of_pairs(relative.data, kept),
        )
        paths = None if relative.phase_paths is None else relative.phase_paths[:, kept]
        weighted = Weighted(data, weights, antennas.baselines(pairs), paths)
        factor = level or noise.level(weighted, relative.axes, antennas.site.latitude)
        if factor != 1:
            weights /= factor
            warnings.append(_unlike_the_header(factor, np.median(relative.axes.widths) / 1e3))
        return cls(
            pairs=pairs,
            data=data,
            weights=weights,
            warnings=tuple(warnings),
            phase_paths=paths,
            rows=kept,
            level=factor,
        )


def _unlike_the_header(factor: float, kilohertz: np.floating) -> str:
    return CodedWarning(
        "noise_unlike_header",
        f"Time differences show {factor:.3g} times the noise variance that the radiometer equation "
        f"gives, so their level is used. The header's channel width, {kilohertz:.4g} kHz, is the "
        f"likely cause: {kilohertz / factor:.3g} kHz would fit. Otherwise, check nsample and the "
        "integration time.",
    )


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


def between_cuts(baselines: Real, cuts: tuple[float, float], tolerance: float) -> Integer:
    """Index the baselines of a fit, given its least and its greatest length in m."""
    kept = within_cut(baselines, cuts[1], tolerance)
    if not (kept := kept[np.hypot(*baselines[kept, :2].T) >= cuts[0]]).size:
        raise InputError(f"No baseline in the fit reaches min_baseline = {cuts[0]:g} m.")
    return kept


def antennas_with(counts: Real, ends: Integer, antennas: int) -> Boolean:
    """Mark, in shape (time, frequency, antenna), where any cross-correlation has counts above zero.

    `counts` has shape (time, frequency, pair). `ends`, shape (pair, 2), are the antennas' rows.
    """
    if counts.size and counts.min() > 0:
        present = np.bincount(ends[np.not_equal(*ends.T)].ravel(), minlength=antennas) > 0
        return np.tile(present, (*counts.shape[:2], 1))
    members = (membership(ends[:, 0], antennas) + membership(ends[:, 1], antennas)) * np.not_equal(
        *ends.T
    )
    totals = members.tocsr() @ counts.transpose(2, 0, 1).reshape(len(ends), -1)
    return (totals > 0).T.reshape(*counts.shape[:2], antennas)


def without_relative_gains(visibilities: Visibilities) -> Visibilities:
    """Divide them out, and flag whatever is then not a number."""
    data, nsamples = visibilities.data, visibilities.nsamples
    good = usable(data) & np.isfinite(nsamples) & (nsamples > 0)
    if (gains := visibilities.relative_gains) is not None:
        first, second = visibilities.antennas.index(visibilities.pairs).T
        gains = np.where(usable(gains), gains, float(visibilities.labelled))
        product = of_pairs(gains, first) * of_pairs(gains.conj(), second)
        good &= usable(product)
        data = np.where(good, data, 0) / np.where(good, product, 1)
    elif good.all() and np.iscomplexobj(data):
        return visibilities
    else:
        data = np.where(good, data, 0j)
    return attrs.evolve(visibilities, data=data, nsamples=np.where(good, nsamples, 0))
