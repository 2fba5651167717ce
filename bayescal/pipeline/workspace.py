"""The folder in which finished blocks are kept until the whole job is done."""

import json
import shutil
import traceback
from pathlib import Path

import attrs

from bayescal.core.cache import Cache
from bayescal.core.data import Json
from bayescal.core.errors import BayescalError, InputError, NoDataError
from bayescal.core.progress import Progress, silent
from bayescal.formats import atomic
from bayescal.pipeline.plan import Plan, Task
from bayescal.results import store
from bayescal.results.solution import Solution

NAME = "blocks"
FORMAT_VERSION = 1

_MANIFEST = "manifest.json"
# Work that does not list these settings was done with these values.
_LATER_SETTINGS = {"weights": "noise", "likelihood": "automatic", "refit": True}


def check_unchanged(stored: Json, current: Json, where: Path) -> None:
    """Refuse to go on from work that was done with other inputs or settings."""
    stored = {**stored, "calibrator": _LATER_SETTINGS | stored.get("calibrator", {})}
    changed = [key for key in current if key != "notes" and stored.get(key) != current[key]]
    if not changed:
        return
    key, before = changed[0], stored.get(changed[0])
    if isinstance(before, dict):
        inner = min(
            name for name in {*before, *current[key]} if before.get(name) != current[key].get(name)
        )
        key = inner if key == "file_stamps" else f"{key}.{inner}"
    raise InputError(
        f"Cannot resume {where}: {key} has changed. Restore it, or pass --overwrite to start again."
    )


@attrs.frozen
class Workspace:
    """For each finished block, either its solution or the reason why it has none."""

    folder: Path

    @property
    def begun(self) -> bool:
        """Whether an earlier run left work here."""
        return (self.folder / _MANIFEST).exists()

    def begin(self, plan: Plan, *, resume: bool) -> None:
        """Start afresh, or take up the earlier work and forget its failures."""
        manifest = {
            "format_version": FORMAT_VERSION,
            "versions": store.package_versions(),
            **plan.configuration(),
        }
        if resume and self.begun:
            check_unchanged(
                json.loads((self.folder / _MANIFEST).read_text()), manifest, self.folder.parent
            )
            for task in plan.tasks:
                if (self.gap(task) or {}).get("failed"):
                    self._path(task, ".json").unlink()
            return
        if not self.begun and self.folder.exists() and any(self.folder.glob("[!.]*")):
            raise InputError(f"{self.folder} is in the way, and is not bayescal's. Move it.")
        self.remove()
        with atomic.staged(self.folder) as scratch:
            (scratch / _MANIFEST).write_text(json.dumps(manifest))

    def remove(self) -> None:
        """Delete the work."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, task: Task, suffix: str) -> Path:
        return self.folder / f"{task.number:06}{suffix}"

    def solved(self, task: Task) -> bool:
        """Tell whether a block has a solution."""
        return self._path(task, ".h5").exists()

    def finished(self, task: Task) -> bool:
        """Tell whether a block has a solution, or a reason to have none."""
        return self.solved(task) or self._path(task, ".json").exists()

    def solution(self, task: Task) -> Solution:
        """Read a block's solution."""
        return store.load(self._path(task, ".h5"))[0]

    def gap(self, task: Task) -> Json | None:
        """Return the record of a block that finished without a solution."""
        path = self._path(task, ".json")
        return json.loads(path.read_text()) if path.exists() and not self.solved(task) else None

    def record_gap(
        self, plan: Plan, task: Task, reason: str, *, failed: bool, trace: str | None = None
    ) -> None:
        """Note why a block has no solution. Having no data is no failure."""
        times = plan.axes(task).times[[0, -1]].tolist()
        record = {
            "pol": task.pol,
            "band": task.band,
            "times_jd": times,
            "failed": failed,
            "reason": reason,
            "traceback": trace,
        }
        with atomic.staged(self.folder) as scratch:
            (scratch / self._path(task, ".json").name).write_text(json.dumps(record))

    def solve(self, plan: Plan, tasks: list[Task], progress: Progress = silent) -> None:
        """Solve those of some blocks that are not finished. This is what a worker runs."""
        cache = Cache()
        for task in tasks:
            if not self.begun:
                raise InputError(f"A worker cannot see {self.folder}. All machines must share it.")
            if self.finished(task):
                continue
            checkpoint = (
                self._path(task, ".journal") if plan.calibrator.sampler.long_running else None
            )
            try:
                solution = plan.calibrator.calibrate(
                    plan.read(task),
                    seed=plan.seed,
                    cache=cache,
                    progress=progress,
                    checkpoint=checkpoint,
                )
            except BayescalError as error:
                self.record_gap(plan, task, str(error), failed=not isinstance(error, NoDataError))
            except Exception as error:
                self.record_gap(
                    plan,
                    task,
                    f"{type(error).__name__}: {error}",
                    failed=True,
                    trace=traceback.format_exc(),
                )
            else:
                with atomic.staged(self.folder) as scratch:
                    store.write(
                        scratch / self._path(task, ".h5").name, [solution], labels=[task.band]
                    )
            if checkpoint:
                checkpoint.unlink(missing_ok=True)
