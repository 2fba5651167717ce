"""The built-in solver."""

from collections.abc import Sequence
from typing import ClassVar

import attrs

from bayescal.calibration.problem import GainProblem
from bayescal.calibration.redundant.choices import redundant_settings
from bayescal.calibration.redundant.fitting import settle
from bayescal.calibration.redundant.solving import sample
from bayescal.calibration.settings import Settings
from bayescal.calibration.solver import Solver
from bayescal.calibration.specification import Specification
from bayescal.core.data import Antennas, Axes, Integer
from bayescal.results.solution import Solution


@attrs.frozen(kw_only=True)
class RedundantSolver(Solver):
    """Redundant calibration, and then BayesCal for the amplitude and the phase slopes."""

    uses_redundancy: ClassVar[bool] = True

    def solve(self, problem: GainProblem) -> Solution:
        return sample(settle(problem), problem.seed, problem.progress, problem.checkpoint)

    def settings_for(
        self, spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
    ) -> Settings:
        return redundant_settings(spec, antennas, pairs, blocks)
