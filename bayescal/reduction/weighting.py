"""From what was read to cross-correlations with their weights."""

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
    """

    pairs: Integer
    data: Complex
    weights: Real
    warnings: tuple[str, ...]
    phase_paths: Real | None = None

    @classmethod
    def of(
        cls, visibilities: Visibilities, noise: Noise, cuts: tuple[float, float], tolerance: float
    ) -> "WeightedPairs":
        """Take the pairs whose length lies between two `cuts`, in m."""
        relative = without_relative_gains(visibilities)
        baselines = relative.antennas.baselines(relative.pairs)
        kept = within_cut(baselines, cuts[1], tolerance)
        if not (kept := kept[np.hypot(*baselines[kept, :2].T) >= cuts[0]]).size:
            raise InputError(f"No baseline in the fit reaches min_baseline = {cuts[0]:g} m.")
        return cls.among(relative, noise, kept)

    @classmethod
    def among(cls, relative: Visibilities, noise: Noise, kept: Integer) -> "WeightedPairs":
        """Weight the pairs that `kept` indexes, of data whose relative gains are divided out."""
        nsamples, warnings = relative.nsamples[..., kept], list(relative.warnings)
        if not nsamples.any():
            raise NoDataError(f"All {relative.pol} data in this band and time span are flagged.")
        variance = noise.checked_variance(relative)[..., kept]
        weights = np.where(usable(variance), nsamples / np.where(usable(variance), variance, 1), 0)
        if not weights.any():
            raise InputError(
                "The noise cannot be told from these data: that takes autocorrelations, or two "
                'integrations. Configure [noise] with kind = "radiometer", and for raw data its '
                "amplitude."
            )
        if lost := np.count_nonzero(nsamples.any(axis=(0, 2)) & ~weights.any(axis=(0, 2))):
            text = f"{counted(lost, 'channel')} flagged for want of a noise level."
            warnings.append(CodedWarning("no_noise_level", text))
        antennas, pairs, data = relative.antennas, relative.pairs[kept], relative.data[..., kept]
        paths = None if relative.phase_paths is None else relative.phase_paths[:, kept]
        weighted = Weighted(data, weights, antennas.baselines(pairs), paths)
        factor = noise.level(weighted, relative.axes, antennas.site.latitude)
        if factor != 1:
            warnings.append(_unlike_the_header(factor, np.median(relative.axes.widths) / 1e3))
        return cls(
            pairs=pairs,
            data=data,
            weights=weights / factor,
            warnings=tuple(warnings),
            phase_paths=paths,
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


def without_relative_gains(visibilities: Visibilities) -> Visibilities:
    """Divide them out, and flag whatever is then not a number."""
    product: Complex = np.ones(1, dtype=complex)
    if (gains := visibilities.relative_gains) is not None:
        first, second = visibilities.antennas.index(visibilities.pairs).T
        gains = np.where(usable(gains), gains, float(visibilities.labelled))
        product = gains[..., first] * gains[..., second].conj()
    nsamples = visibilities.nsamples
    good = usable(visibilities.data) & usable(product) & usable(nsamples) & (nsamples > 0)
    return attrs.evolve(
        visibilities,
        data=np.where(good, visibilities.data, 0) / np.where(good, product, 1),
        nsamples=np.where(good, nsamples, 0),
    )
