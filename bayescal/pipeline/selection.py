"""The job of `bayescal compare`."""

from pathlib import Path

import attrs

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import in_memory
from bayescal.calibration.selection import check_comparable, notes_on, on_the_same_data
from bayescal.core.cache import Cache
from bayescal.core.errors import NoDataError
from bayescal.core.progress import Progress, prefixed
from bayescal.formats import atomic
from bayescal.pipeline.plan import Plan, Selection
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution
from bayescal.results.summary import RESULT_FILES, write_result


def plan_alternatives(
    selection: Selection, calibrators: dict[str, Calibrator], seed: int
) -> dict[str, Plan]:
    """Plan each model, so that all see the same data."""
    check_comparable(calibrators)

    def plan(calibrator: Calibrator) -> Plan:
        return Plan.of(selection, calibrator, seed)

    cuts = [plan(each).calibrator.max_baseline or 0 for each in calibrators.values()]
    return {name: plan(each) for name, each in on_the_same_data(calibrators, cuts).items()}


def run_comparison(
    plans: dict[str, Plan], folder: Path, *, report: bool, progress: Progress
) -> Comparison:
    """Solve every block with every model, and write the result."""
    first, cache = next(iter(plans.values())), Cache()
    solutions: dict[str, list[Solution]] = {name: [] for name in plans}
    for plan in plans.values():
        atomic.check_not_inputs(folder, RESULT_FILES, plan.configuration()["file_stamps"])
    if (raw := first.selection.raw) and (relative := first.selection.relative):
        night = in_memory(relative, raw, progress)
        plans = {name: attrs.evolve(plan, night=night) for name, plan in plans.items()}
    empty, notes = None, notes_on(plan.calibrator for plan in plans.values())
    for task in first.tasks:
        for name, plan in plans.items():
            try:
                solutions[name].append(
                    plan.calibrator.calibrate(
                        plan.read(task),
                        seed=plan.seed,
                        cache=cache,
                        progress=prefixed(progress, name),
                    )
                )
            except NoDataError as error:
                empty = error
        comparison = Comparison(solutions, notes)
    if empty and not any(solutions.values()):
        raise empty

    configuration = first.configuration()
    del configuration["calibrator"]
    configuration["models"] = {
        name: plan.configuration()["calibrator"] for name, plan in plans.items()
    }
    configuration["comparison_notes"] = list(notes)
    with atomic.staged(folder, RESULT_FILES) as scratch:
        results = write_result(
            scratch,
            (each for blocks in solutions.values() for each in blocks),
            kind="comparison",
            labels=[name for name, blocks in solutions.items() for _ in blocks],
            configuration=configuration,
        )
        if report:
            from bayescal.report.page import write_report

            write_report(results, scratch)
    return comparison
