"""The built-in solver for any layout."""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal import fields
from bayescal.calibration.antennas.choices import longest_run, sky_settings
from bayescal.calibration.antennas.fitting import AntennaFit
from bayescal.calibration.antennas.interference import without_bursts
from bayescal.calibration.antennas.result import DRAWS, solution_of
from bayescal.calibration.antennas.screening import Screened
from bayescal.calibration.problem import GainProblem
from bayescal.calibration.settings import Settings
from bayescal.calibration.solver import Solver
from bayescal.calibration.specification import Specification, fitted_terms
from bayescal.calibration.unknowns import Unknowns, of_scene
from bayescal.core.data import Antennas, Axes, Integer
from bayescal.core.errors import InputError
from bayescal.reduction.runs import RunAverages
from bayescal.results.solution import Solution


@attrs.frozen(kw_only=True)
class SkySolver(Solver):
    """BayesCal for each antenna's complex gain, on any layout.

    The missing sky and each baseline's departure from its redundant group are marginalised. Without
    a fitted sky it is plain least squares. The posterior is Gaussian, so it needs no sampler.

    Attributes:
        max_chi2: An antenna is flagged if its χ² per degree of freedom against the known sky is
            higher. The usual misfit of each length of baseline counts as noise. A channel that
            is this much worse than its neighbours loses weight. Plain least squares does neither.
        average: Whether a job may average a large block of raw data in time as it is read.
    """

    max_chi2: float = fields.quantity(default=3.0, within=(1, 1e30))
    average: bool = fields.flag(default=True)

    def solve(self, problem: GainProblem) -> Solution:
        spec, rng = problem.settings.spec, np.random.default_rng(problem.seed)
        _refuse_priors_on_the_known_sky(problem)
        problem, doubts = without_bursts(problem)
        problem.progress("Finding delays and bad antennas", None)
        screened = Screened.of(problem, self.max_chi2 if fitted_terms(spec) else np.inf)
        data, block = problem.visibilities, screened.block
        block = block.as_one() if isinstance(data, RunAverages) and data.as_one else block
        fit = AntennaFit.of(block, screened.start, DRAWS, rng)
        solution = solution_of(screened, fit, rng)
        return attrs.evolve(solution, warnings=(*doubts, *solution.warnings))

    def settings_for(
        self, spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
    ) -> Settings:
        return sky_settings(spec, antennas, pairs, blocks)

    def longest_average(
        self, spec: Specification, antennas: Antennas, pairs: Integer, axes: Axes
    ) -> float:
        return longest_run(spec, antennas, pairs, axes) if self.average else 0.0


def _refuse_priors_on_the_known_sky(problem: GainProblem) -> None:
    scene = problem.settings.spec.beam or problem.settings.beam, problem.sky
    if priors := of_scene(scene, problem.observation)[0]:
        names = ", ".join(Unknowns(scene, priors).values(np.zeros((1, len(priors)))))
        raise InputError(
            f"The sky solver keeps the known sky and its beam fixed, so it cannot fit {names}. "
            "Give a number, describe the change by templates, or use --solver redundant."
        )
