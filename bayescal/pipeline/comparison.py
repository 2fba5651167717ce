"""A comparison of models from its plan to its files."""

from collections.abc import Mapping, Sequence

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.selection import check_comparable, notes_on, on_the_same_data
from bayescal.core.data import Json
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.formats import atomic
from bayescal.pipeline import findings
from bayescal.pipeline.block_stage import BlockStage
from bayescal.pipeline.job import Job
from bayescal.pipeline.plan import Plan
from bayescal.pipeline.selection import Selection
from bayescal.pipeline.workspace import error_of
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution
from bayescal.results.summary import RESULT_FILES, comparison_of, write_result


def plan_comparison(
    selection: Selection, models: Mapping[str, Calibrator], seed: int, begun: Json
) -> Plan:
    """Plan all models, so that they see the same data."""
    check_comparable(models)
    cuts = [
        each.max_baseline or 0
        for each in Plan.of(selection, models, seed, begun).calibrators.values()
    ]
    return Plan.of(selection, on_the_same_data(models, cuts), seed, begun)


def run_comparison(job: Job, plan: Plan, progress: Progress) -> Comparison:
    """Solve every block with every model, and write the result."""
    configuration = plan.configuration(next(iter(plan.calibrators)))
    del configuration["calibrator"]
    configuration["models"] = {
        name: plan.configuration(name)["calibrator"] for name in plan.calibrators
    }
    configuration["comparison_notes"] = list(notes_on(plan.calibrators.values()))
    if (earlier := job.earlier_result(plan.dataset, configuration)) is not None:
        with atomic.staged(job.folder) as scratch:
            job.draw(earlier, scratch, progress)
        return comparison_of(earlier)
    with job.working(plan.dataset, configuration):
        plan = job.reduced(plan, progress)
        if plan.night and plan.night.lost:
            raise InputError(next(iter(plan.night.lost.values())))
        # Models that cannot be compared show it on the first block, before the rest is solved.
        with findings.noted_on_failure(lambda: findings.in_blocks(blocks)):
            for count in (len(plan.calibrators), None):
                job.finish(blocks := BlockStage(plan, job.workspace, count), progress)
                solutions = _by_model(blocks)
            if not blocks.solved:
                raise error_of(blocks.gaps)
    with (
        findings.noted_on_failure(lambda: findings.in_blocks(blocks)),
        atomic.staged(job.folder, RESULT_FILES) as scratch,
    ):
        results = write_result(
            scratch,
            (each for listed in solutions.values() for each in listed),
            kind="comparison",
            labels=[name for name, listed in solutions.items() for _ in listed],
            configuration=configuration,
        )
        job.draw(results, scratch, progress)
    job.close()
    return Comparison(solutions, tuple(configuration["comparison_notes"]))


def _by_model(blocks: BlockStage) -> Mapping[str, Sequence[Solution]]:
    """Read the solutions. A model that fails on any block cannot be ranked."""
    if any(gap["failed"] for gap in blocks.gaps):
        raise error_of(blocks.gaps)
    solutions = {
        name: [blocks.solution(task) for task in blocks.solved if task.model == name]
        for name in blocks.plan.calibrators
    }
    try:
        _ = Comparison(solutions).ranking
    except InputError:
        # No second try can mend this.
        blocks.workspace.remove()
        raise
    return solutions
