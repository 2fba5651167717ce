"""The default choice between the built-in solvers."""

from collections.abc import Callable
from typing import ClassVar

import attrs

from bayescal.calibration.antennas.solver import SkySolver
from bayescal.calibration.circumstances import Circumstances
from bayescal.calibration.problem import GainProblem
from bayescal.calibration.redundant.solver import RedundantSolver
from bayescal.calibration.solver import Solver
from bayescal.calibration.specification import Specification, adapts, fitted_terms
from bayescal.core.priors import nested_priors
from bayescal.results.solution import Solution

# On simulated skies of 91 HERA antennas, the sky solver's gains err half as much as the redundant
# route's, in half of the time. Smaller arrays keep the route that has been checked on real data.
_MANY_ANTENNAS = 80
# These settings describe A and the slopes, or the way in which those are fitted.
_OF_NO_OTHER_FIT = ("sampler", "likelihood", "optimiser")
_OF_THE_REDUNDANT_FIT = ("gains", "noise_scale", "weights", "refit", "checks", *_OF_NO_OTHER_FIT)


@attrs.frozen(kw_only=True)
class AutomaticSolver(Solver):
    """The sky solver or the redundant one, whichever suits the data. This is the default.

    It takes the sky solver for an array that is not redundant or only partly so, for a field that
    is tracked, and for raw data of 80 or more antennas, unless a setting needs the redundant one.
    """

    # That holds for a block of a redundant array. A job asks the solver that `chosen` gives.
    uses_redundancy: ClassVar[bool] = True

    def solve(self, problem: GainProblem) -> Solution:
        data, spec = problem.visibilities, problem.settings.spec
        solver, _ = self.chosen(spec, lambda: Circumstances.of_block(data, spec.tolerance))
        settings = solver.settings_for(spec, data.antennas, data.pairs, [data.axes])
        return solver.solve(attrs.evolve(problem, settings=settings))

    def chosen(
        self, spec: Specification, data: Callable[[], Circumstances]
    ) -> tuple[Solver, tuple[str, ...]]:
        by_antenna, reason = _choice(spec, data())
        name = "sky" if by_antenna else "redundant"
        solver = SkySolver() if by_antenna else RedundantSolver()
        return solver, (f"The solver is “{name}”, because {reason}.",)


def _choice(spec: Specification, data: Circumstances) -> tuple[bool, str]:
    """Tell whether to fit each antenna against the sky, and why."""
    layout, count = data.layout, len(data.layout.tied)
    if layout.averaged:
        return False, "the data are averaged over redundant groups"
    if data.in_memory and not data.tracking and _changed(spec, _OF_NO_OTHER_FIT):
        return False, "it is the one that goes with the given sampler, likelihood or optimiser"
    if data.raw and not layout.redundant:
        return True, layout.text
    if data.begun_by_redundancy:
        return False, "the work was begun with it"
    if data.tracking:
        return True, "the data track a field"
    if not data.raw:
        return False, "the data have their relative gains, or need none"
    if count < _MANY_ANTENNAS:
        return False, f"{layout.text}, and they are fewer than {_MANY_ANTENNAS}"
    if asked := (*data.for_redundancy, *_for_redundancy(spec)):
        return False, f"{layout.text}, and it is the one that goes with {' and '.join(asked)}"
    return True, f"it is the more accurate and the quicker for raw data of {count} antennas"


def _for_redundancy(spec: Specification) -> list[str]:
    """Name the user's settings that mean something else to the sky solver, or nothing."""
    asked = [f"the given {name}" for name in _changed(spec, _OF_THE_REDUNDANT_FIT)]
    if not (adapts(spec) and len(fitted_terms(spec)) == 1):
        asked.append("the given fitted sky" if fitted_terms(spec) else "plain abscal")
    known = tuple(part for part in spec.sky if part.has_known_part())
    return asked + ["priors on the known sky or the beam"] * bool(nested_priors((known, spec.beam)))


def _changed(spec: Specification, names: tuple[str, ...]) -> list[str]:
    usual = Specification(sky=spec.sky)
    return [name for name in names if getattr(spec, name) != getattr(usual, name)]
