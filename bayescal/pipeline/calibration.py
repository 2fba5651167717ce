"""The job of `bayescal calibrate`."""

from contextlib import suppress
from pathlib import Path

import attrs

from bayescal.core.data import Json
from bayescal.core.errors import BayescalError, InputError
from bayescal.core.progress import Progress, silent
from bayescal.formats import atomic
from bayescal.pipeline import workers, workspace
from bayescal.pipeline.gain_output import check_calfits, write_gains
from bayescal.pipeline.plan import Plan, Task
from bayescal.results import store
from bayescal.results.summary import RESULT_FILES, write_result


@attrs.frozen(kw_only=True)
class Calibration:
    """Where the result goes, and how the work is run. None of this changes the gains.

    Attributes:
        folder: For the result.
        overwrite: Whether an earlier result, or earlier work, may be replaced.
        resume: Whether to take up earlier work.
        calfits: Whether to write the gains as calfits too.
        report: Whether to write report.html.
        workers: The number of local processes. None chooses it.
        scheduler: The address of a Dask scheduler to use in their place.
    """

    folder: Path
    overwrite: bool = False
    resume: bool = False
    calfits: bool = False
    report: bool = True
    workers: int | None = None
    scheduler: str | None = None

    @property
    def _workspace(self) -> workspace.Workspace:
        return workspace.Workspace(self.folder.absolute() / workspace.NAME)

    def check_folder(self) -> None:
        """Fail if the job would replace something that it may not."""
        if self._workspace.begun and not (self.resume or self.overwrite):
            raise InputError(f"{self.folder} holds unfinished work. Pass --resume or --overwrite.")
        ours = self.resume and (self._workspace.begun or (self.folder / store.FILE).exists())
        atomic.check_writable(self.folder, RESULT_FILES, overwrite=self.overwrite or ours)

    def run(self, plan: Plan, progress: Progress = silent) -> tuple[store.Results, list[str]]:
        """Solve and merge all blocks. Return the result, and notes on applying its gains."""
        self.check_folder()
        work, configuration = self._workspace, plan.configuration()
        atomic.check_not_inputs(self.folder, RESULT_FILES, configuration["file_stamps"])
        if self.calfits:
            check_calfits(plan.dataset)
        if self.resume and not work.begun and (self.folder / store.FILE).exists():
            earlier = store.load(self.folder)
            workspace.check_unchanged(earlier.configuration, configuration, self.folder)
            with atomic.staged(self.folder) as scratch:
                return earlier, [
                    "No block was left to do.",
                    *self._derive(earlier, plan, scratch, progress),
                ]
        solved, gaps = self._solve(plan, progress)
        progress("Writing the result", None)
        with atomic.staged(self.folder, RESULT_FILES) as scratch:
            results = write_result(
                scratch,
                map(work.solution, solved),
                labels=[task.band for task in solved],
                configuration=configuration,
                gaps=gaps,
            )
            notes = self._derive(results, plan, scratch, progress)
        if not any(gap["failed"] for gap in gaps):
            work.remove()
        return store.load(self.folder), notes

    def _solve(self, plan: Plan, progress: Progress) -> tuple[list[Task], list[Json]]:
        """Finish all blocks, and return those with a solution and the gaps. With none, fail."""
        work = self._workspace
        fresh = not self.folder.exists()
        work.begin(plan, resume=self.resume)
        try:
            workers.run(
                plan,
                work,
                workers=self.workers or workers.default_workers(plan),
                scheduler=self.scheduler,
                progress=progress,
            )
            solved = [task for task in plan.tasks if work.solved(task)]
            gaps = [gap for task in plan.tasks if (gap := work.gap(task))]
            if not solved:
                worst = max(gaps, key=lambda gap: gap["failed"])
                raise (
                    BayescalError(worst["traceback"])
                    if worst["traceback"]
                    else InputError(worst["reason"])
                )
        except BayescalError:
            if not any(map(work.solved, plan.tasks)):
                work.remove()
                with suppress(OSError):
                    if fresh:
                        self.folder.rmdir()
            raise
        return solved, gaps

    def _derive(
        self, results: store.Results, plan: Plan, folder: Path, progress: Progress
    ) -> list[str]:
        """Write the files that follow from the solutions."""
        notes = write_gains(folder, results, plan.dataset, calfits=self.calfits)
        if self.report:
            from bayescal.report.page import write_report

            progress("Drawing the report", None)
            write_report(results, folder)
        return notes
