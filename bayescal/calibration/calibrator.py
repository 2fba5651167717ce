"""The composition of components into one calibration."""

from pathlib import Path

import attrs
from threadpoolctl import threadpool_limits

from bayescal import fields
from bayescal.calibration.automatic import AutomaticSolver
from bayescal.calibration.circumstances import Circumstances
from bayescal.calibration.problem import GainProblem
from bayescal.calibration.redundant.fitting import settle
from bayescal.calibration.redundant.likelihood import Likelihood
from bayescal.calibration.settings import Settings
from bayescal.calibration.solver import Solver
from bayescal.calibration.specification import Specification
from bayescal.core.cache import Cache
from bayescal.core.data import Visibilities
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress, silent
from bayescal.instrument.arrays import placed
from bayescal.instrument.positions import overlap_warning, overlapping
from bayescal.results.solution import Solution


@attrs.frozen(kw_only=True)
class Calibrator(Specification):
    """A model of an observation, and the means to fit it.

    Standard absolute calibration is a known sky with free gains. BayesCal adds fitted sky,
    as in `Calibrator(sky=[known, AutomaticSky()])`, which is the command line's default.

    Attributes:
        sky: Known and fitted components. At least one must be known: it sets the flux scale.
        array: Antenna positions to use in place of the data's own.
        beam: By default, an Airy beam of the data's dish diameter.
        gains: How the gains may vary.
        solver: What fits them. By default, the sky solver or the redundant one, as the data suit.
        sampler: What explores the posterior.
        noise: How σ is told from the data.
        noise_scale: A factor on σ, or a prior on it.
        max_baseline: Longer baselines are left out of the fit. By default all are used, except
            that a fitted sky in the exact likelihood stops at twice the shortest.
        min_baseline: Shorter baselines are left out of the fit.
        weights: "noise" weights the data by 1/σ². "equal" weights all groups alike, which makes
            plain absolute calibration less prone to the diffuse sky.
        likelihood: "fast" costs in proportion to the groups, and serves `FittedEnvelopes`.
            "exact" serves any fitted sky. "automatic" takes the fast one where it can.
        refit: Whether to fit again without channels that fit badly. They are flagged either way.
        checks: What is done beside the fit: "rival_prior", "band_means", "free_gains" and
            "swapped_feeds". The first two can change the result. By default, all are made.
        tolerance: Baselines closer than this are redundant.
        optimiser: How the slopes' peak is found before Newton's method refines it.
        memory_limit: A block that would need more loses its longest baselines.
    """

    solver: Solver = fields.part(Solver, default=AutomaticSolver())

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
        solver, problem = self._problem(visibilities, seed, progress, cache, checkpoint)
        # Threads slow matrices this small. Cores are better spent on separate blocks.
        with threadpool_limits(1):
            solution = solver.solve(problem)
        if not isinstance(solution, Solution):
            raise InputError(
                f"{type(solver).__name__}.solve gave a {type(solution).__name__}, not a "
                "Solution. Return problem.solution(gains, errors)."
            )
        if (close := overlapping(solution.antennas)).any():
            # Most dishes are misplaced by a slip of the whole array, which spoils every gain.
            text = overlap_warning(solution.antennas)
            if close.mean() > 0.5:
                return attrs.evolve(solution, warnings=(text, *solution.warnings))
            return attrs.evolve(solution, notes=(*solution.notes, str(text)))
        return solution

    def likelihood_of(
        self, visibilities: Visibilities, *, seed: int = 0, cache: Cache | None = None
    ) -> Likelihood:
        """Return the likelihood that `calibrate` would sample, having found its peak."""
        solver, problem = self._problem(visibilities, seed, silent, cache, None)
        if not solver.uses_redundancy:
            raise InputError(f"{type(solver).__name__} has no likelihood of A and the slopes.")
        with threadpool_limits(1):
            return Likelihood(settle(problem))

    def _problem(
        self,
        visibilities: Visibilities,
        seed: int,
        progress: Progress,
        cache: Cache | None,
        checkpoint: str | Path | None,
    ) -> tuple[Solver, GainProblem]:
        if seed < 0:
            raise InputError(f"The seed must not be negative, but is {seed}.")
        if not isinstance(visibilities, Visibilities):
            raise InputError(
                f"Expected Visibilities, not a {type(visibilities).__name__}. Read files with "
                "bayescal.read_visibilities."
            )
        data = attrs.evolve(visibilities, antennas=placed(self.array, visibilities.antennas))
        solver, settings = settings_on(self, data)
        return solver, GainProblem(
            visibilities=data,
            settings=settings,
            seed=seed,
            progress=progress,
            cache=cache or Cache(),
            checkpoint=Path(checkpoint) if checkpoint else None,
        )


def settings_on(calibrator: Calibrator, data: Visibilities) -> tuple[Solver, Settings]:
    """Choose the solver and its settings for a block whose antennas are in their places."""
    solver, notes = calibrator.solver.chosen(
        calibrator, lambda: Circumstances.of_block(data, calibrator.tolerance)
    )
    settings = solver.settings_for(calibrator, data.antennas, data.pairs, [data.axes])
    # On one block the redundant solver is what a user expects, so only the other gets its reason.
    notes = () if solver.uses_redundancy else notes
    return solver, attrs.evolve(settings, notes=(*notes, *settings.notes))
