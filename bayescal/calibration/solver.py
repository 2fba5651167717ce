"""What a solver must supply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

from bayescal.calibration.circumstances import Circumstances
from bayescal.calibration.problem import GainProblem
from bayescal.calibration.settings import Settings
from bayescal.calibration.specification import Specification
from bayescal.core.data import Antennas, Axes, Integer
from bayescal.core.errors import InputError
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

    def chosen(
        self, spec: Specification, data: Callable[[], Circumstances]
    ) -> tuple["Solver", tuple[str, ...]]:
        """Return the solver to use and any notes on that, or refuse data that it cannot solve.

        It is asked before anything else. `data` measures them, which takes a moment.
        """
        if not self.uses_redundancy and data().layout.averaged:
            raise InputError(
                f"{type(self).__name__} fits each antenna, but these data hold one baseline for "
                "each redundant group. Use the redundant solver, or give all antenna pairs."
            )
        return self, ()

    def settings_for(
        self, spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
    ) -> Settings:
        """Fill in a calibrator's defaults from headers alone, once for all blocks of a night."""
        return Settings.of(spec, antennas, pairs, blocks)

    def longest_average(
        self, spec: Specification, antennas: Antennas, pairs: Integer, axes: Axes
    ) -> float:
        """Return the time in s over which a job may average raw data before this solver sees them.

        The known sky is averaged alike, and the solution returns to the recorded integrations.
        """
        return 0.0
