"""The job of `bayescal compare`."""

from pathlib import Path

import attrs

from bayescal.cache import Cache
from bayescal.calibrator import Calibrator
from bayescal.comparison import Comparison, check_comparable
from bayescal.errors import NoDataError
from bayescal.formats import atomic
from bayescal.io.config import DataOptions
from bayescal.io.loading import Dataset
from bayescal.io.summary import RESULT_FILES, write_result
from bayescal.pipeline.plan import Plan
from bayescal.progress import Progress, prefixed
from bayescal.solution import Solution


def plan_alternatives(
    dataset: Dataset, calibrators: dict[str, Calibrator], options: DataOptions, seed: int
) -> dict[str, Plan]:
    """Plan each model. Those that state no baseline cut share the shortest of all.

    None drops the channels that it fits badly, for then they would see different data.
    """
    check_comparable(calibrators)
    cuts = [
        Plan.of(dataset, each, options, seed).calibrator.max_baseline or 0
        for each in calibrators.values()
    ]
    return {
        name: Plan.of(
            dataset,
            attrs.evolve(each, max_baseline=each.max_baseline or min(cuts), refit=False),
            options,
            seed,
        )
        for name, each in calibrators.items()
    }


def run_comparison(
    plans: dict[str, Plan], folder: Path, *, report: bool, progress: Progress
) -> Comparison:
    """Solve every block with every model, and write the result."""
    first, cache = next(iter(plans.values())), Cache()
    solutions: dict[str, list[Solution]] = {name: [] for name in plans}
    for plan in plans.values():
        atomic.check_not_inputs(folder, RESULT_FILES, plan.configuration()["file_stamps"])
    empty = None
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
        comparison = Comparison(solutions)
    if empty and not any(solutions.values()):
        raise empty

    configuration = first.configuration()
    del configuration["calibrator"]
    configuration["models"] = {
        name: plan.configuration()["calibrator"] for name, plan in plans.items()
    }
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
