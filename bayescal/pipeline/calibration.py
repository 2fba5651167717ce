"""A calibration from its plan to its files."""

from collections.abc import Iterable
from pathlib import Path

import attrs

from bayescal import fields
from bayescal.config.configuration import Configuration
from bayescal.core.data import Json
from bayescal.core.errors import InputError, NoDataError
from bayescal.core.progress import Progress, silent
from bayescal.formats import atomic, autocorrelations
from bayescal.pipeline import findings
from bayescal.pipeline.block_stage import BlockStage
from bayescal.pipeline.feed_stage import FeedStage
from bayescal.pipeline.gain_output import application_notes, pieces_of
from bayescal.pipeline.job import Job
from bayescal.pipeline.plan import Plan
from bayescal.pipeline.small_jobs import with_workers_chosen
from bayescal.results import smooth, store
from bayescal.results.solution import gain_block
from bayescal.results.summary import RESULT_FILES, write_summary
from bayescal.smoothing.absolute import AbsoluteError
from bayescal.smoothing.joining import Joint
from bayescal.smoothing.smoother import Smoother, check_channels, smooth_in_place


@attrs.frozen(kw_only=True)
class Finish:
    """What is done once the blocks are solved. A resumed job may change it.

    Attributes:
        join: Whether to join the blocks, so that their edges leave no step.
        smoother: What smooths the gains, if anything does.
    """

    join: bool = fields.flag(default=True)
    smoother: Smoother | None = None

    @classmethod
    def of(
        cls, configuration: Configuration, join: bool | None, smooth: bool | Smoother | None
    ) -> "Finish":
        """Lay the arguments of `calibrate` over a configuration."""
        if not isinstance(smooth, bool | Smoother | None):
            raise InputError(f"smooth must be True, False or a Smoother, not {smooth!r}.")
        if smooth is True or (smooth is None and "smooth" in configuration.table):
            smooth = configuration.smoother()
        joins = configuration.joins()
        return cls(join=joins if join is None else join, smoother=smooth or None)


def run_calibration(
    job: Job, plan: Plan, finish: Finish, progress: Progress = silent
) -> tuple[store.StoredResults, list[str]]:
    """Solve and merge all blocks. Return the result, and notes on applying its gains."""
    configuration = plan.configuration()
    if finish.smoother:
        check_channels(plan.dataset.gain_layout("").axes)
    if (earlier := job.earlier_result(plan.dataset, configuration)) is not None:
        if earlier.configuration.get("join", finish.join) != finish.join:
            raise InputError(f"Cannot resume {job.folder}: join has changed. Pass --overwrite.")
        if (job.folder / smooth.FILE).exists() and not finish.smoother:
            raise InputError(f"Resuming would undo the smoothing in {job.folder}. Add --smooth.")
        job = attrs.evolve(job, output=job.output.with_those_in(job.folder))
        with atomic.staged(job.folder) as scratch:
            notes = _derive(job, earlier, plan, finish, scratch, progress)
        return earlier, ["No block was left to do.", *notes]
    with job.working(plan.dataset, configuration):
        blocks = BlockStage(job.reduced(plan, progress), job.workspace)
        blocks = attrs.evolve(blocks, threads=job.threads(blocks.memory, plan.block_memory))
        with findings.noted_on_failure(lambda: findings.in_blocks(blocks)):
            with_workers_chosen(job, blocks, progress).finish(blocks, progress)
            if not blocks.solved:
                raise findings.without_solutions(blocks)
            job.finish(feeds := FeedStage(blocks), progress)
            notes = _write(job, feeds, configuration, finish, progress)
    return job.close(), notes


def _write(
    job: Job, feeds: FeedStage, configuration: Json, finish: Finish, progress: Progress
) -> list[str]:
    """Join the solved blocks, and write the result."""
    progress("Writing the result", None)
    blocks, plan, solved = feeds.blocks, feeds.blocks.plan, feeds.blocks.solved
    joined = finish.join and plan.uses_redundancy
    joint = Joint.of(lambda n: blocks.solution(solved[n]), len(solved) * joined)
    with atomic.staged(job.folder, RESULT_FILES) as scratch:
        store.write(
            scratch / store.FILE,
            (joint.applied(number, feeds.solution(task)) for number, task in enumerate(solved)),
            labels=[task.band for task in solved],
            configuration=configuration | {"join": finish.join},
            gaps=blocks.gaps,
            jumps=joint.jumps,
            inspection=findings.record_of(blocks) | blocks.losses(),
        )
        return _derive(
            job, store.load(scratch), plan, finish, scratch, progress, blocks.autocorrelations()
        )


def _derive(
    job: Job,
    results: store.StoredResults,
    plan: Plan,
    finish: Finish,
    folder: Path,
    progress: Progress,
    autos: Iterable[autocorrelations.Autos] | None = None,
) -> list[str]:
    """Write the files that follow from the solutions. Without `autos`, the data give them."""
    edges = ", ".join(
        f"{band['first_hz'] / 1e6:.6g}-{band['last_hz'] / 1e6:.6g}"
        for band in results.configuration["bands"]
    )
    joined = results.configuration.get("join") and plan.uses_redundancy
    history = (
        f"Absolute calibration by bayescal {results.versions['bayescal']}, solved apart in "
        f"{edges} MHz{', and joined' if joined else ''}."
    )
    tied = [each.cross_phase is not None for each in results if each.pol in ("nn", "yy", "rr")]
    layout = attrs.evolve(plan.dataset.gain_layout(history), feeds_tied=bool(tied) and all(tied))
    convention = layout.write_calh5(folder / smooth.MERGED, map(gain_block, results))
    files = plan.dataset.files.without(results.inspection.get("lost_files", ()))
    autocorrelations.write(folder, layout, autos or autocorrelations.in_data(files, tolerant=True))
    notes = []
    if finish.smoother:
        known = list(map(AbsoluteError.of, results))
        try:
            smooth_in_place(finish.smoother, folder, layout, known, job.workers, progress)
        except NoDataError as error:
            # The result is still wanted, for it tells why.
            for name in (smooth.FILE, smooth.UNSMOOTHED):
                (folder / name).unlink(missing_ok=True)
            notes.append(str(error))
    notes += job.output.convert(folder, folder, layout, pieces_of(plan.dataset))
    write_summary(results, folder)
    job.draw(results, folder, progress)
    return application_notes(plan.dataset, layout, convention) + notes
