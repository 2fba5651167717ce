"""One block, from visibilities to a solution."""

from contextlib import nullcontext
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration import gain_samples, unknowns
from bayescal.calibration.band_means import BandMeans
from bayescal.calibration.best_fit import best_fit
from bayescal.calibration.block.data import Block
from bayescal.calibration.free_gains import FreeFit
from bayescal.calibration.gain_shapes import GainShapes, best_deviates
from bayescal.calibration.settings import Settings
from bayescal.core.cache import Cache
from bayescal.core.data import Visibilities
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.inference.reference import Reference
from bayescal.reduction import grouping
from bayescal.reduction.degeneracies import jump_warnings
from bayescal.results.solution import Solution
from bayescal.samplers.checkpoint import journalled
from bayescal.sky.base import Observation


def prepare(
    settings: Settings, visibilities: Visibilities, cache: Cache, progress: Progress
) -> tuple[Block, grouping.GroupedData]:
    """Average the data over redundant groups, and put the known sky beside them."""
    calibrator = settings.calibrator
    grouped = grouping.reduce(
        visibilities, calibrator.noise, settings.max_baseline, calibrator.tolerance
    )
    observation = Observation(
        site=visibilities.antennas.site,
        axes=visibilities.axes,
        baselines=grouped.baselines,
        pol=visibilities.pol,
        beam=settings.beam,
        averaged=grouped.averaged,
        cache=cache,
    )
    progress("Predicting the known sky", None)
    basis = calibrator.gains.checked_basis(visibilities.axes)
    block = Block.of(
        grouped,
        calibrator.sky,
        observation,
        basis,
        calibrator.tolerance,
        calibrator.min_baseline or 0,
        visibilities.antennas.numbers,
    )
    given = not isinstance(visibilities, grouping.AveragedVisibilities)
    if given and grouped.relative_gains is not None and not basis.free_in_time:
        reach = float(np.hypot(*block.ideal_baselines.T).max())
        jumps = jump_warnings(grouped.relative_gains, visibilities.antennas, reach)
        block = attrs.evolve(block, warnings=(*block.warnings, *jumps))
    return block, grouped


def solve(
    settings: Settings,
    visibilities: Visibilities,
    seed: int,
    progress: Progress,
    cache: Cache,
    checkpoint: str | Path | None,
) -> Solution:
    """Return the posterior of the gains. `Calibrator.calibrate` describes the arguments."""
    shaping = unknowns.of_gains(settings.calibrator.gains, visibilities.axes)
    settings, shapes = settings.changed(gains=shaping.at_medians), None
    block, grouped = prepare(settings, visibilities, cache, progress)
    if len(shaping):
        first = best_fit(settings.changed(refit=False), block, seed, progress)
        progress("Scanning the gain model's parameters", None)
        chosen = best_deviates(shaping, FreeFit.of(first), visibilities.axes)
        settings = settings.changed(gains=shaping.at(chosen))
    calibrator = settings.calibrator
    visibilities = attrs.evolve(visibilities, relative_gains=grouped.relative_gains)
    best = best_fit(settings, block, seed, progress)
    model, block, posterior, top = best.model, best.model.block, best.model.posterior, best.peak.fit
    if not posterior.parameters.within_bounds(top.mean[None], top.mean)[0]:
        low, high = posterior.parameters.basis.limits
        raise InputError(f"The gain amplitude is outside its prior range, {low:g} to {high:g}.")
    reference = Reference(posterior, best.peak, progress)
    problem = reference.problem(model.shortcut(posterior.state_at(top)))
    with journalled(problem, Path(checkpoint)) if checkpoint else nullcontext(problem) as problem:
        drawn = calibrator.sampler.run(problem, seed=seed, progress=progress)

    progress("Summarising", None)
    x, theta, _ = reference.transform(drawn.points)
    samples = gain_samples.from_coefficients(block, posterior, x, theta, drawn.weights)
    sky = model.sky_fit(samples, x, theta, seed)
    means, free = BandMeans.of(best, samples), FreeFit.beside(best)
    moved = means.applied(samples, block.lattice, seed)
    if len(shaping):
        shapes = GainShapes.about(chosen, shaping, free or FreeFit.of(best), visibilities.axes)
        moved = shapes.applied(moved, block.lattice, seed)
    positions, steps, warnings = gain_samples.antenna_geometry(
        block, visibilities, calibrator.tolerance
    )
    return Solution(
        pol=visibilities.pol,
        axes=visibilities.axes,
        antennas=visibilities.antennas,
        ideal_positions=positions,
        relative_gains=visibilities.relative_gains,
        subarray_steps=steps if steps.size else None,
        redundant_chi2=grouped.chi2,
        antenna_chi2=grouped.antenna_chi2,
        channel_order=visibilities.channel_order,
        samples=gain_samples.flagged(moved, means.collapsed | best.bad),
        sky=gain_samples.rescaled(sky, samples, moved) if means.shift.any() or shapes else sky,
        evidence=None
        if drawn.log_evidence is None
        else np.array(
            [drawn.log_evidence + (shapes.log_volume if shapes else 0), drawn.log_evidence_error],
            dtype=float,
        ),
        diagnostics={
            **best.diagnostics,
            **means.diagnostics,
            **({"gain_model_misfit": free.sigmas} if free else {}),
            "effective_samples": drawn.effective_size,
            **drawn.diagnostics,
        },
        warnings=(
            *(free.warnings() if free else ()),
            *means.warnings(),
            *best.warnings,
            *drawn.warnings,
            *block.warnings,
            *warnings,
        ),
        notes=(*settings.notes, *best.notes, *block.notes),
    )
