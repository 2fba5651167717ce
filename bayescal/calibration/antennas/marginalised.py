"""What a fit says beyond the gains: the missing sky, χ², and the errors that all antennas share."""

from functools import partial

import attrs
import numpy as np

from bayescal.calibration.antenna_solution import Marginalised
from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.core.data import Boolean, Complex, Integer, Real
from bayescal.inference.antennas.equations import Equations
from bayescal.reduction.chi_square import antenna_misfits, per_freedom


def marginalised(
    block: AntennaBlock, equations: Equations, logs: Complex, draws: Complex, good: Boolean
) -> Marginalised:
    """Describe the fit at its peak.

    `logs` are the final ln g, `draws` their errors, and `good` marks the gains that are kept.
    """
    places = block.baselines.positions[:, :2]
    slopes = np.linalg.pinv(places - places.mean(axis=0)) @ draws.imag.reshape(*draws.shape[:2], -1)
    common = [2 * draws.real.mean(axis=1), *slopes.swapaxes(0, 1).reshape(2, -1, *draws.shape[2:])]
    on_axes = block.on_axes(np.transpose(common, (2, 3, 1, 0)).astype(float))
    chi2, antenna_chi2 = _chi_squares(block, equations, good)
    return Marginalised(
        missing=partial(_missing_sky, block, equations, logs),
        chi2=chi2,
        antenna_chi2=antenna_chi2,
        common=on_axes.transpose(2, 0, 1, 3),
    )


def _chi_squares(block: AntennaBlock, equations: Equations, good: Boolean) -> tuple[Real, Real]:
    """Return those of `Marginalised`. If the fit has joined the times, they share one value."""
    misfits = np.abs(equations.weighted) ** 2 / equations.likelihood.sample_weights
    (count, times, channels), baselines = misfits.shape, block.baselines
    seen = (block.weights > 0).reshape(count, times, -1, channels).max(axis=2)
    present = seen * baselines.products(good.astype(np.float32))
    # Only the phase that all gains share, which is half of a complex number, changes no residual.
    totals = antenna_misfits(
        (misfits * present).reshape(count, -1),
        present.reshape(count, -1),
        baselines.gather,
        good.shape[1] / times,
        0.5,
    )
    sums, freedoms = (each.T.reshape(-1, times, channels) for each in totals)
    chi2 = block.on_axes(per_freedom(sums.sum(axis=0), freedoms.sum(axis=0)))
    by_antenna = block.by_antenna(per_freedom(sums, freedoms))
    repeats = len(block.problem.observation.axes.times) // len(chi2)
    return chi2.repeat(repeats, axis=0), by_antenna.repeat(repeats, axis=0)


def _missing_sky(
    block: AntennaBlock, equations: Equations, logs: Complex, pairs: Integer
) -> tuple[Complex, Real]:
    """Do as `Marginalised.missing` does."""
    likelihood, rows, baselines = equations.likelihood, block.rows_of(pairs), block.baselines
    levels, variances = np.zeros((2, len(block.pairs)))
    for each in likelihood.covariances:
        if ((rows >= each.members.rows.start) & (rows < each.members.rows.stop)).any():
            levels[each.members.rows] = level = each.noise
            kept = level - level**2 * each.weights()[0].mean(axis=(1, 2))
            variances[each.members.rows] = kept.clip(0) / 2
    sky: Complex = equations.jacobian[rows]
    sky += np.broadcast_to(equations.templates, equations.jacobian.shape)[rows]
    if levels.any():
        sky += equations.residuals[rows] - equations.weighted[rows] * levels[rows, None, None]
    chosen = attrs.evolve(baselines, first=baselines.first[rows], second=baselines.second[rows])
    sky = chosen.scaled(sky, likelihood.reference - logs) / likelihood.noise.whitening
    known = block.known[rows].reshape(*sky.shape[:2], -1, sky.shape[2]).mean(axis=2)
    return block.unstopped(sky - known, rows) * (rows >= 0), variances[rows] * (rows >= 0)
