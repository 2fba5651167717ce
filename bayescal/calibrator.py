"""The composition of components into one calibration."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from bayescal import fields
from bayescal.assembly import diagnostics, summary
from bayescal.assembly.block import Block
from bayescal.assembly.first_fit import first_fit
from bayescal.assembly.fitted_sky import FittedModel
from bayescal.assembly.memory import MemoryBudget
from bayescal.cache import Cache
from bayescal.data import Antennas, Integer, Visibilities, wrap_angle
from bayescal.errors import InputError, PrecisionError
from bayescal.gains.base import GainModel
from bayescal.gains.spectral import FreeGains
from bayescal.inference.likelihood import MarginalLikelihood, to_cells
from bayescal.inference.near_peak import NearPeakLikelihood
from bayescal.inference.optimise import find_peak
from bayescal.inference.parameters import GainParameters
from bayescal.inference.posterior import Posterior
from bayescal.inference.reference import Reference
from bayescal.instrument import reduction
from bayescal.instrument.arrays import Array
from bayescal.instrument.beams import AiryBeam, Beam
from bayescal.instrument.degeneracies import jump_warnings
from bayescal.instrument.noise import AutomaticNoise, Noise
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE
from bayescal.priors import LogNormal, Prior
from bayescal.progress import Progress, silent
from bayescal.samplers.base import Sampler
from bayescal.samplers.checkpoint import journalled
from bayescal.samplers.importance import ImportanceSampler
from bayescal.sky.base import FittedSky, Observation, SkyComponent
from bayescal.solution import Solution

_NEAR_PEAK_BYTES = 200e6


@attrs.frozen(kw_only=True)
class Calibrator:
    """A model of an observation, and the means to fit it.

    Standard absolute calibration is a known sky with free gains. BayesCal adds fitted sky.

    Attributes:
        sky: Known and fitted components. At least one must be known: it sets the flux scale.
        array: Antenna positions to use in place of the data's own.
        beam: By default, an Airy beam of the data's dish diameter.
        gains: How the gains may vary.
        sampler: What explores the posterior.
        noise: How σ is told from the data.
        noise_scale: A factor on σ, or a prior on it.
        max_baseline: Longer baselines are left out of the fit. With a fitted sky, the default is
            twice the shortest baseline; without one, all are used.
        tolerance: Baselines closer than this are redundant.
        optimiser: How the slopes' peak is found before Newton's method refines it.
        memory_limit: A block that would need more is refused.
    """

    sky: tuple[SkyComponent, ...] = fields.parts(SkyComponent)
    array: Array | None = fields.part(Array, default=None)
    beam: Beam | None = fields.part(Beam, default=None)
    gains: GainModel = fields.part(GainModel, default=FreeGains())
    sampler: Sampler = fields.part(Sampler, default=ImportanceSampler())
    noise: Noise = fields.part(Noise, default=AutomaticNoise())
    noise_scale: Any = fields.quantity(
        default=LogNormal(median=1.0, sigma=1.0), within=(1e-9, 1e9), fittable=True
    )
    max_baseline: float | None = fields.quantity("m", default=None, within=(0.01, 1e7))
    tolerance: float = fields.quantity("m", default=DEFAULT_TOLERANCE, within=(1e-6, 10))
    optimiser: str = fields.choice("grid", "dual_annealing", default="grid")
    memory_limit: float = fields.quantity("byte", default="8 GB", within=(1e6, 1e15))

    def __attrs_post_init__(self) -> None:
        if all(component.fitted_terms() == (component,) for component in self.sky):
            raise InputError(
                "There is no known sky to set the flux scale. Give model visibilities with "
                "--model, or a known component under [[sky]]."
            )

    def calibrate(
        self,
        visibilities: Visibilities,
        *,
        seed: int = 0,
        progress: Progress = silent,
        cache: Cache | None = None,
        checkpoint: str | Path | None = None,
    ) -> Solution:
        """Return the posterior of the gains.

        Args:
            visibilities: One block, as `read_visibilities` gives it.
            seed: The same seed gives the same samples.
            progress: Called with the name of each stage and its finished fraction.
            cache: Pass one to several calls to share the sky's visibilities and covariance.
            checkpoint: A file in which the sampler's work is kept. If the same call was
                interrupted before, it resumes from there.
        """
        if seed < 0:
            raise InputError(f"The seed must not be negative, but is {seed}.")
        if not isinstance(visibilities, Visibilities):
            raise InputError(
                f"Expected Visibilities, not a {type(visibilities).__name__}. Read files with "
                "bayescal.read_visibilities."
            )
        visibilities = attrs.evolve(visibilities, antennas=placed(self, visibilities.antennas))
        arguments = (visibilities, seed, progress, cache or Cache(), checkpoint)
        # Threads slow matrices this small. Cores are better spent on separate blocks.
        with threadpool_limits(1):
            try:
                return self._solve(*arguments)
            except PrecisionError:
                if not isinstance(self.noise_scale, Prior):
                    raise
            # Data that are free of noise send a fitted scale to zero. χ² will show the rest.
            solution = attrs.evolve(self, noise_scale=1.0)._solve(*arguments)
        note = "The data seem free of noise, so the noise scale is held at 1."
        return attrs.evolve(solution, notes=(*solution.notes, note))

    def _solve(
        self,
        visibilities: Visibilities,
        seed: int,
        progress: Progress,
        cache: Cache,
        checkpoint: str | Path | None,
    ) -> Solution:
        block, fitted, posterior = assemble(self, visibilities, cache, progress)
        progress("Searching for the slopes", None)
        first = first_fit(block, posterior, anneal=self.optimiser == "dual_annealing", seed=seed)
        peak = find_peak(posterior, first.fit, progress)
        best, likelihood = peak.fit, posterior.likelihood
        if not posterior.parameters.within_bounds(best.mean[None], best.mean)[0]:
            low, high = posterior.parameters.basis.limits
            raise InputError(f"The gain amplitude is outside its prior range, {low:g} to {high:g}.")
        shortcut = None
        if (
            fitted.single_amplitude
            and 0 < 8 * block.live.size * likelihood.rank**2 < _NEAR_PEAK_BYTES
        ):
            shortcut = NearPeakLikelihood(
                likelihood,
                posterior.states(best.mean[None], posterior.values(best.theta[None])),
            )
        reference = Reference(posterior, peak, progress)
        problem = reference.problem(shortcut)
        with (
            journalled(problem, Path(checkpoint)) if checkpoint else nullcontext(problem) as problem
        ):
            drawn = self.sampler.run(problem, seed=seed, progress=progress)

        progress("Summarising", None)
        x, theta, _ = reference.transform(drawn.points)
        samples = summary.gain_samples(block, posterior, x, theta, drawn.weights)
        found = diagnostics.measure(block, posterior, first, peak)
        positions, warnings = summary.antenna_geometry(block, visibilities, self.tolerance)
        return Solution(
            pol=visibilities.pol,
            axes=visibilities.axes,
            antennas=visibilities.antennas,
            ideal_positions=positions,
            relative_gains=visibilities.relative_gains,
            channel_order=visibilities.channel_order,
            samples=samples,
            sky=summary.sky_fit(block, posterior, fitted, samples, x, theta, seed),
            evidence=None
            if drawn.log_evidence is None
            else np.array([drawn.log_evidence, drawn.log_evidence_error], dtype=float),
            diagnostics={
                **found,
                "effective_samples": drawn.effective_size,
                **drawn.diagnostics,
            },
            warnings=(
                *diagnostics.warnings(found),
                *drawn.warnings,
                *block.warnings,
                *warnings,
            ),
            notes=(*resolved(self, visibilities.antennas, visibilities.pairs)[1], *block.notes),
        )


def fitted_terms(calibrator: Calibrator) -> list[FittedSky]:
    """Return the unknown parts of a calibrator's sky."""
    return [term for component in calibrator.sky for term in component.fitted_terms()]


def placed(calibrator: Calibrator, antennas: Antennas) -> Antennas:
    """Return the data's antennas at the positions of the calibrator's array, if it has one."""
    if calibrator.array is None:
        return antennas
    own = calibrator.array.antennas().select(antennas.numbers)
    apart = np.abs(
        wrap_angle(
            np.array(
                [
                    own.site.latitude - antennas.site.latitude,
                    own.site.longitude - antennas.site.longitude,
                ]
            )
        )
    )
    if apart.max() > np.radians(0.1):
        raise InputError(
            f"The array stands at latitude {np.degrees(own.site.latitude):.3f}°, longitude "
            f"{np.degrees(own.site.longitude):.3f}°, but the data were taken at "
            f"{np.degrees(antennas.site.latitude):.3f}°, "
            f"{np.degrees(antennas.site.longitude):.3f}°."
        )
    return attrs.evolve(
        antennas, positions=own.positions, diameter=own.diameter or antennas.diameter
    )


def resolved(
    calibrator: Calibrator, antennas: Antennas, pairs: Integer
) -> tuple[Calibrator, list[str]]:
    """Fill in the defaults that depend on the data, and say what was chosen."""
    baselines, notes = antennas.baselines(pairs), []
    longest = float(np.hypot(*baselines[:, :2].T).max()) + calibrator.tolerance
    if calibrator.max_baseline is None:
        cut = (
            reduction.short_baseline_cut(baselines, calibrator.tolerance)
            if fitted_terms(calibrator)
            else longest
        )
        if cut < longest - calibrator.tolerance:
            notes.append(
                f"Baselines over {cut:.1f} m are left out of the fit, to bound the cost of the "
                "fitted sky; all antennas still get gains. --max-baseline changes this."
            )
        calibrator = attrs.evolve(calibrator, max_baseline=round(cut, 2))
    if calibrator.beam is None:
        beam = AiryBeam(diameter=antennas.diameter) if antennas.diameter else AiryBeam()
        if not antennas.diameter:
            notes.append(
                f"The data give no dish diameter, so the beam is that of {beam.diameter:g} m."
            )
        calibrator = attrs.evolve(calibrator, beam=beam)
    return calibrator, notes


def assemble(
    calibrator: Calibrator, visibilities: Visibilities, cache: Cache, progress: Progress
) -> tuple[Block, FittedModel, Posterior]:
    """Reduce the data, evaluate the components on them, and build the posterior."""
    own: Any = resolved(calibrator, visibilities.antennas, visibilities.pairs)[0]
    grouped = reduction.reduce(visibilities, own.noise, own.max_baseline, own.tolerance)
    observation = Observation(
        site=visibilities.antennas.site,
        axes=visibilities.axes,
        baselines=grouped.baselines,
        pol=visibilities.pol,
        beam=own.beam,
        averaged=grouped.averaged,
        cache=cache,
    )
    basis, terms = own.gains.checked_basis(visibilities.axes), fitted_terms(own)
    budget = MemoryBudget.of(own.memory_limit, observation, terms, basis, len(visibilities.pairs))
    budget.check()

    progress("Predicting the known sky", None)
    block = Block.of(grouped, own.sky, observation, basis, own.tolerance)
    parameters = GainParameters(basis, block.live, block.lattice.reciprocal)
    if visibilities.relative_gains is not None and not basis.free_in_time:
        reach = float(np.hypot(*block.ideal_baselines.T).max())
        jumps = jump_warnings(visibilities.relative_gains, visibilities.antennas, reach)
        block = attrs.evolve(block, warnings=(*block.warnings, *jumps))
    fitted = FittedModel(terms, block, budget, progress)
    likelihood = MarginalLikelihood(
        data=to_cells(block.data, block.slots),
        known=to_cells(block.known, block.slots),
        weights=to_cells(block.weights, block.slots),
        baselines=block.search.baselines,
        modes=fitted.modes,
        families=fitted.families,
    )
    hyperparameters = {
        "noise_scale": own.noise_scale,
        **fitted.hyperparameters,
        **parameters.spreads,
    }
    posterior = Posterior(
        likelihood=likelihood,
        parameters=parameters,
        hyperparameters=hyperparameters,
        sky=fitted.prior,
    )
    return block, fitted, posterior
