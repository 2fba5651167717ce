"""What the jobs that write gains share: an output folder, workers, and work to resume."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar
from uuid import uuid4

import attrs

from bayescal import fields
from bayescal.core.data import Json
from bayescal.core.errors import BayescalError, DiskFullError, InputError
from bayescal.core.progress import Progress
from bayescal.formats import atomic
from bayescal.formats.dataset import Dataset
from bayescal.pipeline import block_stage, workspace
from bayescal.pipeline.file_stage import FileStage
from bayescal.pipeline.gain_output import GainOutput, pieces_of
from bayescal.pipeline.local_pool import workers_that_fit
from bayescal.pipeline.plan import Plan
from bayescal.pipeline.selection import Selection
from bayescal.pipeline.workers import Stage, run
from bayescal.results import store
from bayescal.results.summary import RESULT_FILES

_Item = TypeVar("_Item")
_BLOCKS = "blocks"


@attrs.frozen(kw_only=True)
class Job:
    """Where the result goes, and how the work is run. None of this changes the gains.

    Attributes:
        folder: For the result.
        overwrite: Whether an earlier result, or earlier work, may be replaced.
        resume: Whether to take up earlier work.
        output: The further forms in which to write the gains.
        report: Whether to write report.html.
        workers: The number of local processes. None chooses it.
        scheduler: The address of a Dask scheduler to use in their place.
        name: What tells this run from any other.
    """

    folder: Path
    overwrite: bool = fields.flag(default=False)
    resume: bool = fields.flag(default=False)
    output: GainOutput = attrs.field(factory=GainOutput)
    report: bool = fields.flag(default=True)
    workers: int | None = fields.integer(default=None, minimum=1)
    scheduler: str | None = None
    name: str = attrs.field(factory=lambda: uuid4().hex)

    def __attrs_post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise InputError("workers are local processes, so they do not go with a scheduler.")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out of the folder, from before it is looked at until the job ends."""
        with atomic.claimed(self.folder):
            self.check_folder()
            yield

    @property
    def workspace(self) -> workspace.Workspace:
        """Where finished work is kept."""
        return workspace.Workspace(self.folder.absolute() / workspace.NAME, self.name)

    def check_folder(self) -> None:
        """Fail if the job would replace something that it may not."""
        if self.workspace.begun and not (self.resume or self.overwrite):
            raise InputError(f"{self.folder} holds unfinished work. Pass --resume or --overwrite.")
        ours = self.resume and (self.workspace.begun or (self.folder / store.FILE).exists())
        atomic.check_writable(self.folder, RESULT_FILES, overwrite=self.overwrite or ours)

    def begun(self) -> Json:
        """Return the configuration of the work that is to be resumed, or nothing."""
        if self.resume and self.workspace.begun:
            return self.workspace.manifest()
        if self.resume and (self.folder / store.FILE).exists():
            return store.load(self.folder).configuration
        return {}

    def earlier_result(self, dataset: Dataset, configuration: Json) -> store.StoredResults | None:
        """Check all that can be checked beforehand. Return the result, if it is there already."""
        self.check_folder()
        atomic.check_not_inputs(self.folder, RESULT_FILES, configuration["file_stamps"])
        self.output.check(
            dataset.gain_layout(""), pieces_of(dataset), configuration["data"]["pols"]
        )
        if not self.resume or self.workspace.begun or not (self.folder / store.FILE).exists():
            return None
        earlier = store.load(self.folder)
        workspace.check_unchanged(earlier.configuration, configuration, self.folder)
        return earlier

    @contextmanager
    def working(self, dataset: Dataset, configuration: Json) -> Iterator[None]:
        """Open the workspace. A job that fails before it has anything to keep leaves no trace."""
        self.workspace.begin(configuration, resume=self.resume, unreadable=dataset.files.unreadable)
        try:
            yield
        except BayescalError as error:
            if not (self.workspace.has_results or isinstance(error, DiskFullError)):
                self.workspace.remove()
            raise

    def finish(self, stage: Stage[_Item], progress: Progress) -> None:
        """Do what is left of a stage."""
        run(stage, workers=self.workers, scheduler=self.scheduler, progress=progress)

    def threads(self, stage_memory: float | None, piece_memory: float) -> int:
        """Return the number of pieces to do at once in this process, if no workers are started."""
        here = stage_memory is None and not (self.workers or self.scheduler)
        return workers_that_fit(piece_memory) if here else 1

    def reduce(self, selection: Selection, progress: Progress) -> FileStage | None:
        """Reduce the files, if they are raw."""
        if not (selection.raw and selection.relative):
            return None
        files = FileStage.of(selection.raw, selection.relative, self.workspace)
        if not (self.workspace.noted(_BLOCKS) or all(map(files.finished, files.items))):
            # Released versions did not record which files a block was solved from.
            self.workspace.forget(block_stage.NAMES)
        self.finish(files, progress)
        return files

    def reduced(self, plan: Plan, progress: Progress) -> Plan:
        """Give a plan its reduced files, if its solver takes those, and number its blocks."""
        if plan.uses_redundancy and (files := self.reduce(plan.selection, progress)):
            plan = attrs.evolve(plan, night=files.night(), reduced_files=files.names)
        numbered = zip(plan.tasks, self.workspace.numbers(_BLOCKS, plan.digests()), strict=True)
        return attrs.evolve(plan, tasks=tuple(attrs.evolve(task, number=n) for task, n in numbered))

    def draw(self, results: store.StoredResults, folder: Path, progress: Progress) -> None:
        """Write the report, if one is wanted."""
        if self.report:
            from bayescal.report.page import write_report

            progress("Drawing the report", None)
            write_report(results, folder)

    def close(self) -> store.StoredResults:
        """Return the written result. The work is kept only if a second try may mend something."""
        results = store.load(self.folder)
        if not store.failures(results):
            self.workspace.remove()
        return results
