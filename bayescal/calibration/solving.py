"""From a block's peak to its solution."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration import gain_samples, known_parameters
from bayescal.calibration.band_means import BandMeans
from bayescal.calibration.best_fit import Fit
from bayescal.calibration.block.plain import PlainSolution
from bayescal.calibration.feeds import swap_warnings
from bayescal.calibration.fitting import Fitted
from bayescal.calibration.unknowns import Scene, Unknowns
from bayescal.core.data import Real
from bayescal.core.errors import in_megahertz
from bayescal.core.priors import at_medians
from bayescal.core.problem import Samples
from bayescal.core.progress import Progress
from bayescal.gains.base import GainModel
from bayescal.inference.reference import Reference
from bayescal.results.diagnostics import FAINT
from bayescal.results.solution import GainSamples, SkyFit, Solution
from bayescal.samplers.checkpoint import journalled


def solve(fitted: Fitted, seed: int, progress: Progress, checkpoint: str | Path | None) -> Solution:
    """Sample the posterior. `Calibrator.calibrate` describes the arguments."""
    model, peak = fitted.best.model, fitted.best.peak
    reference = Reference(model.posterior, peak, progress)
    problem = reference.problem(model.shortcut(model.posterior.state_at(peak.fit)))
    sampler = fitted.prepared.settings.calibrator.sampler
    with journalled(problem, Path(checkpoint)) if checkpoint else nullcontext(problem) as problem:
        drawn = sampler.run(problem, seed=seed, progress=progress)
    progress("Summarising", None)
    x, theta, _ = reference.transform(drawn.points)
    return summarised(fitted, drawn, x, theta, seed)


def summarised(fitted: Fitted, drawn: Samples, x: Real, theta: Real, seed: int) -> Solution:
    """Return the solution for a sampler's draws, whose coefficients and θ are given."""
    best, free, prepared = fitted.best, fitted.free, fitted.prepared
    model, block, data = best.model, best.model.block, prepared.visibilities
    samples = gain_samples.from_coefficients(block, model.posterior, x, theta, drawn.weights)
    samples = _with_parameters(fitted, samples, x, theta, np.random.default_rng([seed, 4]))
    sky = _with_parameters_known(model.sky_fit(samples, x, theta, seed))
    means = BandMeans.of(best, samples, _plain(fitted))
    moved = means.applied(samples, block.lattice, seed)
    if fitted.shapes:
        moved = fitted.shapes.applied(moved, block.lattice, seed)
    positions, steps, astray = gain_samples.antenna_geometry(
        block, data, prepared.settings.calibrator.tolerance
    )
    evidence = None
    if drawn.log_evidence is not None:
        evidence = np.array(
            [drawn.log_evidence + fitted.log_volume, drawn.log_evidence_error], dtype=float
        )
    return Solution(
        pol=data.pol,
        axes=data.axes,
        antennas=data.antennas,
        ideal_positions=positions,
        relative_gains=data.relative_gains,
        subarray_steps=steps if steps.size else None,
        redundant_chi2=prepared.grouped.chi2,
        antenna_chi2=prepared.grouped.antenna_chi2,
        channel_order=data.channel_order,
        samples=gain_samples.flagged(moved, means.collapsed | best.bad),
        sky=gain_samples.rescaled(sky, samples, moved)
        if means.shift.any() or fitted.shapes
        else sky,
        evidence=evidence,
        diagnostics={
            **best.diagnostics,
            **means.diagnostics,
            **({"gain_model_misfit": free.sigmas} if free else {}),
            "effective_samples": drawn.effective_size,
            **drawn.diagnostics,
        },
        warnings=(
            *swap_warnings(model.plain, at_medians(prepared.settings.calibrator.sky)),
            *(free.warnings() if free else ()),
            *means.warnings(),
            *best.warnings,
            *drawn.warnings,
            *block.warnings,
            *astray,
        ),
        notes=(
            *prepared.settings.notes,
            *best.notes,
            *block.notes,
            *_on_channels(best, means),
        ),
    )


def _on_channels(best: Fit, means: BandMeans) -> Iterator[str]:
    """Name the channels behind a collapsed amplitude, or a fit that has not converged."""
    freqs = best.model.block.observation.axes.freqs
    if (collapsed := means.collapsed.any(axis=0)).any():
        yield f"The amplitude has collapsed or run away at {in_megahertz(freqs[collapsed])}."
    if (faint := best.stalling()).any():
        yield (
            f"A is under {FAINT:.0%} of the sub-band's median at {in_megahertz(freqs[faint])}, "
            "which can keep the fit from converging. Try --flag-band there."
        )


def _with_parameters(
    fitted: Fitted, samples: GainSamples, x: Real, theta: Real, rng: np.random.Generator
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


def _priors(fitted: Fitted) -> dict[str, Real]:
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


def _plain(fitted: Fitted) -> PlainSolution:
    """Return the plain solution, against the known sky with its templates as they were fitted."""
    model, block = fitted.best.model, fitted.best.model.block
    if not len(block.templates):
        return model.plain
    coefficients = model.template_coefficients(model.posterior.state_at(fitted.best.peak.fit))
    known = block.known + sum(block.templates.visibilities(coefficients).values())
    free_in_time = model.posterior.parameters.basis.free_in_time
    return PlainSolution.of(attrs.evolve(block, known=known), each_integration=free_in_time)
