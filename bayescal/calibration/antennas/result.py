"""A `Solution` from the posterior of each antenna's gain."""

import attrs
import numpy as np

from bayescal.calibration.antennas import quality
from bayescal.calibration.antennas.band_means import band_means, beyond_chance, unfollowed_change
from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.calibration.antennas.fitting import AntennaFit
from bayescal.calibration.antennas.marginalised import marginalised
from bayescal.calibration.antennas.screening import Screened
from bayescal.calibration.antennas.settling import unsettled_channels
from bayescal.calibration.problem import solution_for
from bayescal.calibration.redundant.gain_samples import flagged as flagged_samples
from bayescal.calibration.specification import fitted_terms
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.core.errors import NoDataError
from bayescal.core.priors import Prior
from bayescal.core.warning import code_of
from bayescal.inference.antennas.prior import as_complex, as_real
from bayescal.reduction.reasons import Reason
from bayescal.results.diagnostics import bad_channel_warning
from bayescal.results.solution import Solution

DRAWS = 200
"""The number of draws from which the errors are taken. It gives each to 4%."""

# A gain is flagged if its error is as large as itself. So are all of an antenna's if their median
# error is near the 1.2 that noise alone gives, for the rest would be the noise's peaks.
_LARGEST_ERROR, _LARGEST_MEDIAN = 1.0, 0.8
# Beyond this many times its neighbours' misfit, a channel holds something other than the sky.
_BAD_CHANNEL = 10.0
# The errors' correlation is measured from this many draws of single antennas, and its weakest
# modes are dropped while they hold less than this share of the variance.
_POOLED, _DROPPED = 2048, 1e-4


def solution_of(screened: Screened, fit: AntennaFit, rng: np.random.Generator) -> Solution:
    """Summarise a fit, having fitted its band means again if the settings ask for that."""
    block, equations = screened.block, fit.posterior.equations
    spec, (logs, draws, shift) = block.problem.settings.spec, _with_band_means(block, fit, rng)
    changes, stated = unfollowed_change(block, equations, rng), np.median(_variances(draws))
    shifts = rng.standard_normal((DRAWS, len(changes), 2)) @ [1, 1j] * np.sqrt(changes / 2)
    draws += (shifts - shifts.mean(axis=0)).astype(draws.dtype)[..., None, None]
    errors = np.sqrt(_variances(draws))
    faint = np.median(errors, axis=(1, 2)) > _LARGEST_MEDIAN
    bad = screened.channel_misfits > (_BAD_CHANNEL if fitted_terms(spec) else np.inf)
    gains = np.where((errors < _LARGEST_ERROR) & ~faint[:, None, None] & ~bad, np.exp(logs), np.nan)
    unsettled = unsettled_channels(fit.posterior, errors)
    gains = gains if unsettled.all() else np.where(unsettled, np.nan, gains)
    doubts = [*block.problem.warnings]
    if bad.any():
        worst = screened.channel_misfits.max()
        doubts.append(bad_channel_warning(block.freqs[bad], worst, refitted=True))
    flagged, numbers = dict(screened.flagged), block.problem.visibilities.antennas.numbers
    if faint.any():
        reason = Reason.NO_SIGNAL.text
        flagged[reason] = np.union1d(
            numbers[block.antennas[faint]], flagged.get(reason, numbers[:0])
        )
    found = quality.diagnostics(fit) | {"band_mean_shift": shift}
    doubts += quality.warnings(block, fit, found)
    doubts += quality.change_warnings(block, changes, float(stated))
    useless = unsettled.all() or "conjugated" in map(code_of, doubts)
    if np.isnan(gains).all():
        raise NoDataError(" ".join(["No gain is known better than its own size.", *doubts]))
    fitted = marginalised(block, equations, logs, draws, np.isfinite(gains))
    solution = solution_for(
        block.problem, block.by_antenna(gains), block.by_antenna(errors), fitted
    )
    spread = isinstance(spec.noise_scale, Prior) / np.sqrt(2 * found["degrees_of_freedom"])
    return attrs.evolve(
        solution,
        samples=attrs.evolve(
            flagged_samples(solution.samples, np.array(useless)),
            hyperparameters={
                **fit.hyperparameters,
                "noise_scale": rng.lognormal(np.log(fit.misfit.noise_scale), spread, DRAWS),
            },
        ),
        error_modes=_error_modes(
            block, draws * divide_or_zero(1, errors).astype(draws.real.dtype), rng
        ),
        flagged_antennas=flagged,
        evidence=np.array(fit.log_evidence),
        diagnostics=solution.diagnostics | found,
        warnings=tuple(doubts),
        notes=(*solution.notes, *quality.notes(block, flagged)),
    )


def _variances(draws: Complex) -> Real:
    """Return those of draws whose mean is zero."""
    return (np.abs(draws) ** 2).mean(axis=0).astype(float)


def _with_band_means(
    block: AntennaBlock, fit: AntennaFit, rng: np.random.Generator
) -> tuple[Complex, Complex, float]:
    """Return ln g, draws of its errors, and how far the band means have moved the mean ln A."""
    spec, equations = block.problem.settings.spec, fit.posterior.equations
    draws = fit.posterior.draw(DRAWS, rng)
    sizes = [each.rms for term in fitted_terms(spec) if (each := term.envelopes())]
    if not (sizes and "band_means" in spec.checks and equations.prior.free[0].any()):
        return equations.logs, draws, 0.0
    means = band_means(equations, sizes)
    shifts, levels = means.equations.logs[:, 0, 0], means.draw(DRAWS, rng)
    shifts = beyond_chance(shifts, levels[..., 0, 0], block.baselines.positions[:, :2])
    weights = 1 / np.median(_variances(draws), axis=0)
    means_of_draws = np.tensordot(draws, (weights / weights.sum()).astype(draws.dtype), axes=2)
    draws += (levels - means_of_draws[..., None, None]).astype(draws.dtype)
    return equations.logs + shifts[:, None, None], draws, float(2 * shifts.real.mean())


def _error_modes(block: AntennaBlock, deviates: Complex, rng: np.random.Generator) -> Complex:
    """Return `Solution.error_modes`, from draws that are divided by their RMS."""
    flat = deviates.reshape(-1, np.prod(deviates.shape[2:]))
    rows: Real = as_real(flat[rng.permutation(len(flat))[:_POOLED]]).astype(float)
    if len(rows) > rows.shape[1]:
        powers, modes = (each.T[::-1] for each in np.linalg.eigh(rows.T @ rows / len(rows)))
        sizes = np.sqrt(powers.clip(0))
    else:
        _, sizes, modes = np.linalg.svd(rows / np.sqrt(len(rows)), full_matrices=False)
    kept = np.cumsum(sizes[::-1] ** 2)[::-1] > _DROPPED * (sizes @ sizes)
    shapes = as_complex(modes[kept] * sizes[kept, None]).T.reshape(*deviates.shape[2:], -1)
    return np.nan_to_num(block.on_axes(shapes)).astype(np.complex64)
