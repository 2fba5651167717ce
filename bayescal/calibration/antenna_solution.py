"""A `Solution` from each antenna's gain. A is then their mean |g|², and the slopes are zero."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy.special import ndtri

from bayescal.core.data import (
    Boolean,
    Complex,
    Integer,
    Real,
    Visibilities,
    divide_or_zero,
    of_pairs,
    usable,
)
from bayescal.core.errors import InputError, NoDataError
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.chi_square import chi_squares
from bayescal.reduction.weighting import WeightedPairs
from bayescal.results import diagnostics
from bayescal.results.solution import GainSamples, SkyFit, Solution

# This many quantiles of a Gaussian have its standard deviation to 1%.
_QUANTILES = 100
# Without redundancy, a solution would hold the data several times over. This many groups are all
# of HERA's core.
_MOST_GROUPS = 630


@attrs.frozen(kw_only=True, eq=False)
class Marginalised:
    """What a solver that fits the missing sky knows beyond the gains and their errors.

    Attributes:
        missing: For some pairs, gives the posterior mean of what the known sky lacks, shape (time,
            frequency, pair) in Jy, and the variance of its real or imaginary part, shape (pair,).
        chi2: Shape (time, frequency): `Solution.redundant_chi2`. Each sample is set against what
            all the others predict of it.
        antenna_chi2: Likewise, shape (time, frequency, antenna).
        common: Shape (draw, time or 1, frequency, 3): errors of ln A, tip and tilt.
    """

    missing: Callable[[Integer], tuple[Complex, Real]]
    chi2: Real
    antenna_chi2: Real
    common: Real


def antenna_solution(
    visibilities: Visibilities,
    pairs: WeightedPairs,
    known: Complex,
    seen: Boolean,
    gains: Complex,
    errors: Real,
    tolerance: float,
    fitted: Marginalised | None,
) -> Solution:
    """Do what `GainProblem.solution` describes.

    `known` is the sky on the `pairs`, and `seen` marks the gains that have data.
    """
    antennas, given = visibilities.antennas, visibilities.relative_gains
    ends, (gains, errors) = antennas.index(pairs.pairs), _checked(visibilities, gains, errors)
    good = usable(gains) & seen.reshape(len(gains), -1, *seen.shape[1:]).any(axis=1)
    if not good.any():
        raise NoDataError("The solver has flagged every gain.")
    if not (np.isfinite(errors) & (errors >= 0))[good].all():
        raise InputError("A solver's errors must be finite and not negative where it gives a gain.")
    gains, errors = np.where(good, gains, 0), np.where(good, errors, np.nan)
    samples = _samples(np.where(good, gains, 1), errors, fitted.common if fitted else None)
    relative = gains / np.sqrt(np.nan_to_num(samples.mean(samples.amplitude), nan=1))[..., None]
    if fitted is None:
        chi2, antenna_chi2, found = _misfits(pairs, known, gains, ends)
    else:
        chi2, antenna_chi2, found = fitted.chi2, fitted.antenna_chi2, {}

    shown = _shown(visibilities, pairs, tolerance)
    shapes = _products(relative, ends[shown])
    grouped = attrs.evolve(
        pairs,
        pairs=pairs.pairs[shown],
        data=of_pairs(pairs.data, shown) * divide_or_zero(shapes.conj(), np.abs(shapes) ** 2),
        weights=of_pairs(pairs.weights, shown) * np.abs(shapes) ** 2,
    )
    missing, variances = (
        fitted.missing(shown) if fitted else (0 * grouped.data, np.zeros(len(shown)))
    )
    return Solution(
        pol=visibilities.pol,
        axes=visibilities.axes,
        antennas=antennas,
        ideal_positions=antennas.positions[:, :2] - antennas.positions[:, :2].mean(axis=0),
        relative_gains=np.where(good & seen, relative, np.nan) * (1 if given is None else given),
        gain_errors=errors,
        channel_order=visibilities.channel_order,
        samples=samples,
        sky=_by_group(visibilities, grouped, of_pairs(known, shown), missing, variances, tolerance),
        diagnostics=found,
        warnings=(*pairs.warnings, *(diagnostics.misfit_warnings(found) if found else ())),
        notes=(),
        redundant_chi2=chi2,
        antenna_chi2=antenna_chi2,
    )


def _products(gains: Complex, ends: Integer) -> Complex:
    return of_pairs(gains, ends[:, 0]) * of_pairs(gains.conj(), ends[:, 1])


def _misfits(
    pairs: WeightedPairs, known: Complex, gains: Complex, ends: Integer
) -> tuple[Real, Real, dict[str, float]]:
    """Return χ² against the known sky by sample, by antenna and in all. Zero gains are flagged."""
    products, good = _products(gains, ends), gains != 0
    weights = pairs.weights * (products != 0)
    misfits = weights * np.abs(pairs.data - products * known) ** 2 / 2
    # Only the phase that all gains share, which is half of a complex number, changes no residual.
    chi2, antenna_chi2 = chi_squares(
        misfits, weights > 0, ends, good.shape[2], len(gains) / len(misfits), 0.5
    )
    freedom = max(2 * np.count_nonzero(weights) - 2 * good.sum() + good.any(axis=2).sum(), 1)
    found = {
        "reduced_chi2": float(2 * misfits.sum() / freedom),
        "degrees_of_freedom": float(freedom),
        "noise_scale": 1.0,
        "data_power": float((pairs.weights * np.abs(pairs.data) ** 2).sum()),
    }
    return chi2, antenna_chi2, found


def _checked(visibilities: Visibilities, gains: Complex, errors: Real) -> tuple[Complex, Real]:
    times, channels = visibilities.axes.shape
    gains, count = np.asarray(gains, dtype=complex), len(visibilities.antennas.numbers)
    if gains.shape not in ((1, channels, count), (times, channels, count)):
        raise InputError(
            f"A solver gave gains of shape {gains.shape}; expected (time, frequency, antenna) = "
            f"(1 or {times}, {channels}, {count})."
        )
    try:
        return gains, np.broadcast_to(np.asarray(errors, dtype=float), gains.shape)
    except ValueError:
        raise InputError(
            f"A solver gave errors of shape {np.shape(errors)} for gains of shape {gains.shape}."
        ) from None


def _samples(gains: Complex, errors: Real, common: Real | None) -> GainSamples:
    """Return the spread of A and the slopes. Without `common`, the errors are independent.

    The errors are NaN where the gains are 1.
    """
    counts = np.isfinite(errors).sum(axis=2).astype(float)
    mean = np.where(counts, divide_or_zero(2 * np.log(np.abs(gains)).sum(axis=2), counts), np.nan)
    if common is None:
        std = divide_or_zero(np.sqrt(2 * np.nansum(errors**2, axis=2)), counts)
        deviates = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        common = (std * deviates[:, None, None])[..., None] * [1, 0, 0]
    return GainSamples(
        weights=np.full(len(common), 1 / len(common)),
        amplitude=np.exp(mean + common[..., 0]),
        tip=0 * mean + common[..., 1],
        tilt=0 * mean + common[..., 2],
        hyperparameters={},
    )


def _shown(visibilities: Visibilities, pairs: WeightedPairs, tolerance: float) -> Integer:
    """Index the pairs of the shortest groups."""
    groups = Groups.of(visibilities.antennas.baselines(pairs.pairs), tolerance)
    return np.flatnonzero(groups.index < _MOST_GROUPS)


def _by_group(
    visibilities: Visibilities,
    pairs: WeightedPairs,
    known: Complex,
    missing: Complex,
    variances: Real,
    tolerance: float,
) -> SkyFit:
    """Average the data and the sky alike. A baseline without a partner is a group of one."""
    baselines = visibilities.antennas.baselines(pairs.pairs)
    groups = Groups.of(baselines, tolerance)
    weights, vectors = groups.total(pairs.weights), groups.vectors(baselines)
    shares = pairs.weights * of_pairs(divide_or_zero(1, weights), groups.index)
    data, known, missing = (
        groups.total(shares * groups.align(each, baselines, visibilities.axes.freqs))
        for each in (pairs.data, known, missing)
    )
    return SkyFit(
        baselines=vectors,
        ideal_baselines=vectors[:, :2],
        data=data,
        weights=weights,
        known=known,
        missing=missing,
        missing_std=np.sqrt(groups.total(variances)) / groups.sizes * (weights > 0),
    )
