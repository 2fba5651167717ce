"""From a block's peak to its solution."""

from contextlib import nullcontext
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration.bursts import gains_without
from bayescal.calibration.redundant import gain_samples, known_parameters
from bayescal.calibration.redundant.band_means import BandMeans
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.feeds import swap_warnings
from bayescal.calibration.redundant.fitting import SettledBlock
from bayescal.calibration.unknowns import Scene, Unknowns
from bayescal.core.data import Real
from bayescal.core.priors import at_medians
from bayescal.core.problem import Samples
from bayescal.core.progress import Progress
from bayescal.gains.base import GainModel
from bayescal.inference.reference import Reference
from bayescal.results.solution import GainSamples, SkyFit, Solution
from bayescal.samplers.checkpoint import journalled


def sample(
    fitted: SettledBlock, seed: int, progress: Progress, checkpoint: Path | None
) -> Solution:
    """Sample the posterior. `GainProblem` describes the arguments."""
    model, peak = fitted.best.model, fitted.best.peak
    reference = Reference(model.posterior, peak, progress)
    problem = reference.problem(model.shortcut(model.posterior.state_at(peak.fit)))
    sampler = fitted.prepared.settings.spec.sampler
    with journalled(problem, checkpoint) if checkpoint else nullcontext(problem) as problem:
        drawn = sampler.run(problem, seed=seed, progress=progress)
    progress("Summarising", None)
    x, theta, _ = reference.transform(drawn.points)
    return summarised(fitted, drawn, x, theta, seed)


def summarised(fitted: SettledBlock, drawn: Samples, x: Real, theta: Real, seed: int) -> Solution:
    """Return the solution for a sampler's draws, whose coefficients and θ are given."""
    best, free, prepared = fitted.best, fitted.free, fitted.prepared
    model, block, data = best.model, best.model.block, prepared.visibilities
    samples = gain_samples.from_coefficients(block, model.posterior, x, theta, drawn.weights)
    samples = _with_parameters(fitted, samples, x, theta, np.random.default_rng([seed, 4]))
    sky = _with_parameters_known(model.sky_fit(samples, x, theta, seed))
    spec = prepared.settings.spec
    means = BandMeans.of(best, samples, _plain(fitted)) if "band_means" in spec.checks else None
    moved = means.applied(samples, block.lattice, seed) if means else samples
    if fitted.shapes:
        moved = fitted.shapes.applied(moved, block.lattice, seed)
    positions, steps, astray = gain_samples.antenna_geometry(block, data, spec.tolerance)
    evidence = None
    if drawn.log_evidence is not None:
        evidence = np.array(
            [drawn.log_evidence + fitted.log_volume, drawn.log_evidence_error], dtype=float
        )
    unusable = best.bad | (means.collapsed if means else False) | (not best.converged)
    return Solution(
        pol=data.pol,
        axes=data.axes,
        antennas=data.antennas,
        ideal_positions=positions,
        relative_gains=data.relative_gains
        if block.bursts is None
        else gains_without(block.bursts, data),
        subarray_steps=steps if steps.size else None,
        redundant_chi2=prepared.grouped.chi2,
        antenna_chi2=prepared.grouped.antenna_chi2,
        channel_order=data.channel_order,
        samples=gain_samples.flagged(moved, unusable),
        sky=gain_samples.rescaled(sky, samples, moved)
        if (means and means.shift.any()) or fitted.shapes
        else sky,
        evidence=evidence,
        diagnostics={
            **best.diagnostics,
            **(means.diagnostics if means else {}),
            **({"gain_model_misfit": free.sigmas} if free else {}),
            "effective_samples": drawn.effective_size,
            **drawn.diagnostics,
        },
        warnings=(
            *(
                swap_warnings(model.plain, at_medians(spec.sky))
                if "swapped_feeds" in spec.checks
                else ()
            ),
            *(free.warnings() if free else ()),
            *(means.warnings() if means else ()),
            *best.warnings,
            *drawn.warnings,
            *block.warnings,
            *astray,
        ),
        notes=(
            *prepared.settings.notes,
            *best.notes,
            *block.notes,
            *(means.notes(block.observation.axes.freqs) if means else ()),
            *best.notes_on_stalling(),
        ),
    )


def _with_parameters(
    fitted: SettledBlock, samples: GainSamples, x: Real, theta: Real, rng: np.random.Generator
) -> GainSamples:
    """Draw what the sampler did not see: templates' coefficients, and components' parameters."""
    model, templates = fitted.best.model, fitted.best.model.block.templates
    numbers = fitted.covariance.values(fitted.profiles.draws(len(x), rng))
    coefficients: dict[str, Real] = {}
    if len(templates):
        states = model.posterior.states(x, model.posterior.values(theta))
        draws = [model.template_coefficients(states[n : n + 1], rng) for n in range(len(x))]
        coefficients = templates.split(np.array(draws))
    if len(fitted.known):
        numbers |= fitted.known.values(coefficients.pop(known_parameters.FAMILY))
    return attrs.evolve(
        samples,
        hyperparameters=samples.hyperparameters | numbers,
        coefficients=samples.coefficients | coefficients,
        priors=_priors(fitted),
    )


def _priors(fitted: SettledBlock) -> dict[str, Real]:
    posterior, deviates = fitted.best.model.posterior, np.linspace(-4, 4, 161)
    values = posterior.values(np.outer(deviates, np.ones(len(posterior.fitted))))
    found = {name: values[name] for name in posterior.fitted}
    families: list[Unknowns[Scene] | Unknowns[GainModel]] = [fitted.known, fitted.covariance]
    if fitted.shapes:
        families.append(fitted.shapes.unknowns)
    for each in families:
        found |= each.values(np.outer(deviates, np.ones(len(each))))
    return found


def _with_parameters_known(sky: SkyFit) -> SkyFit:
    """Count what the fitted parameters add as known sky, so that it is the best one."""
    others = dict(sky.other_terms)
    change = sky.terms.get(known_parameters.FAMILY)
    if change is None:
        return sky
    others.pop(known_parameters.FAMILY, None)
    main = None if sky.main_term == known_parameters.FAMILY else sky.main_term
    return attrs.evolve(
        sky,
        known=sky.known + change,
        known_change=change,
        missing=sky.missing - change,
        main_term=main,
        other_terms=others,
    )


def _plain(fitted: SettledBlock) -> PlainSolution:
    """Return the plain solution, against the known sky with its templates as they were fitted."""
    model, block = fitted.best.model, fitted.best.model.block
    if not len(block.templates):
        return model.plain
    coefficients = model.template_coefficients(model.posterior.state_at(fitted.best.peak.fit))
    known = block.known + sum(block.templates.visibilities(coefficients).values())
    free_in_time = model.posterior.parameters.basis.free_in_time
    return PlainSolution.of(attrs.evolve(block, known=known), each_integration=free_in_time)
