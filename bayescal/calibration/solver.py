"""What a solver must supply."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from bayescal.calibration.problem import GainProblem
from bayescal.calibration.settings import Settings
from bayescal.calibration.specification import Specification
from bayescal.core.data import Antennas, Axes, Integer
from bayescal.results.solution import Solution


class Solver(ABC):
    """Finds the gains of one block from its data and the sky. A subclass need only write `solve`.

    Attributes:
        uses_redundancy: True if it solves only for what redundancy leaves open. Raw data then
            reach it as group averages with their relative gains, and its blocks are joined.
            Otherwise they reach it by antenna pair, as they were recorded but flagged.
    """

    uses_redundancy: ClassVar[bool] = False

    @abstractmethod
    def solve(self, problem: GainProblem) -> Solution:
        """Return the solution. `problem.solution` makes one of gains and their errors."""

    def settings_for(
        self, spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
    ) -> Settings:
        """Fill in a calibrator's defaults from headers alone, once for all blocks of a night."""
        return Settings.of(spec, antennas, pairs, blocks)
