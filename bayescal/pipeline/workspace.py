"""The folder in which finished work is kept until the whole job is done."""

import json
import shutil
import traceback
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import attrs

from bayescal.core.data import Json
from bayescal.core.errors import BayescalError, InputError, NoDataError
from bayescal.formats import atomic
from bayescal.formats.full_disk import as_full_disk
from bayescal.results import store

NAME = "blocks"
FORMAT_VERSION = 1

_MANIFEST = "manifest.json"
_LOST = "lost"
# Work that does not list these settings was done with these values.
_LATER_SETTINGS: Json = {
    "calibrator": {
        "weights": "noise",
        "likelihood": "automatic",
        "refit": True,
        "checks": ["rival_prior", "band_means", "free_gains", "swapped_feeds"],
        "solver": {"kind": "redundant"},
    },
    "relative": {"flaggers": []},
}


def check_unchanged(stored: Json, current: Json, where: Path) -> None:
    """Refuse to go on from work that was done with other inputs or settings."""
    stored = stored | {
        key: later | stored[key] for key, later in _LATER_SETTINGS.items() if key in stored
    }
    changed = [
        key
        for key in current | stored
        if key not in ("notes", "join") and stored.get(key) != current.get(key)
    ]
    if not changed:
        return
    key = changed[0]
    before, now = stored.get(key), current.get(key)
    if isinstance(before, dict) and isinstance(now, dict):
        inner = min(name for name in before | now if before.get(name) != now.get(name))
        key = inner if key == "file_stamps" else f"{key}.{inner}"
    raise InputError(
        f"Cannot resume {where}: {key} has changed. Restore it, or pass --overwrite to start again."
    )


def _without_files(configuration: Json, paths: Container[str]) -> Json:
    """Leave some data files out of a configuration."""
    return configuration | {
        "data_files": [path for path in configuration["data_files"] if path not in paths],
        "file_stamps": {
            path: stamp for path, stamp in configuration["file_stamps"].items() if path not in paths
        },
    }


def outcome_of(error: Exception) -> Json:
    """Describe the error that is being handled. Having no data is no failure.

    A full disk is no fault of one piece, so it is raised again and ends the job.
    """
    if full := as_full_disk(error):
        raise full from None
    if isinstance(error, BayescalError):
        failed = not isinstance(error, NoDataError)
        return {"failed": failed, "reason": str(error), "traceback": None}
    reason = f"{type(error).__name__}: {error}"
    return {"failed": True, "reason": reason, "traceback": traceback.format_exc()}


def error_of(outcomes: list[Json]) -> BayescalError:
    """Return the error for a stage none of whose pieces succeeded."""
    worst = max(outcomes, key=lambda outcome: outcome["failed"])
    return BayescalError(worst["traceback"]) if worst["traceback"] else InputError(worst["reason"])


@attrs.frozen
class Workspace:
    """For each finished piece, NAME.h5 with its result, or NAME.json with why it has none.

    Attributes:
        folder: Where they are.
        run: The name of the run that works there. The workers of any other are turned away.
    """

    folder: Path
    run: str

    @property
    def _owner(self) -> Path:
        return self.folder / f".run-{self.run}"

    @property
    def begun(self) -> bool:
        """Whether an earlier run left work here."""
        return (self.folder / _MANIFEST).exists()

    @property
    def has_results(self) -> bool:
        """Whether any of the work is worth keeping."""
        return any(self.folder.glob("*.h5"))

    def manifest(self) -> Json:
        """Return the configuration with which the work was begun."""
        return dict(json.loads((self.folder / _MANIFEST).read_text()))

    def begin(self, configuration: Json, *, resume: bool, unreadable: Iterable[Path]) -> None:
        """Start afresh, or take up the earlier work and forget its failures.

        Data files that a run could not use may have been mended or left out since. `unreadable`
        are those that this run knows of beforehand.
        """
        manifest = {
            "format_version": FORMAT_VERSION,
            "versions": store.package_versions(),
            **configuration,
        }
        lost, failed = set(map(str, unreadable)), list[str]()
        if resume and self.begun:
            failed, earlier = self._failures()
            stored, current = (
                _without_files(each, earlier) for each in (self.manifest(), manifest)
            )
            check_unchanged(stored, current, self.folder.parent)
            lost |= earlier
            self.forget(".run-*")
            atomic.sweep(self.folder)
        elif not self.begun and self.folder.exists() and any(self.folder.glob("[!.]*")):
            raise InputError(f"{self.folder} is in the way, and is not bayescal's. Move it.")
        else:
            self.forget(".run-*")
            self.remove()
        with atomic.staged(self.folder) as scratch:
            (scratch / self._owner.name).touch()
            (scratch / _MANIFEST).write_text(json.dumps(manifest))
        self.note(_LOST, {"files": sorted(lost)})
        for name in failed:
            # A sampler's journal stays.
            self.result(name).unlink(missing_ok=True)
            self.forget(f"{name}.json")
            self.forget(f"{name}-*.json")

    def _failures(self) -> tuple[list[str], set[str]]:
        """Return the pieces that failed or lacked a file, and the files that may be to blame."""
        records = {path.stem: json.loads(path.read_text()) for path in self.folder.glob("*.json")}
        failed, files = [], set(records.get(_LOST, {}).get("files", ()))
        for name, record in records.items():
            if record.get("failed"):
                failed.append(name)
                files.update(records.get(f"{name}-inputs", {}).get("files", ()))
            elif record.get("lost_files"):
                failed.append(name.partition("-")[0])
                files.update(record["lost_files"])
        return failed, files

    def numbers(self, kind: str, keys: Sequence[str]) -> list[int]:
        """Number some pieces by the digests of their inputs, so that no stale one is taken up.

        A piece keeps its number when others come or go. The first pieces get theirs in order.
        """
        known = (self.noted(kind) or {}).get("numbers", {})
        for key in keys:
            known.setdefault(key, len(known))
        self.note(kind, {"numbers": known})
        return [known[key] for key in keys]

    def check_visible(self) -> None:
        """Fail on a worker that does not share the folder, or whose run has been succeeded."""
        if not self._owner.exists():
            raise InputError(
                f"A worker cannot see {self.folder}, or another run has taken it over. All "
                "machines must share it."
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield a scratch folder, whose files join the work if that is still this run's."""
        self.check_visible()
        with atomic.staged(self.folder) as scratch:
            yield scratch
            self.check_visible()

    def remove(self) -> None:
        """Delete the work."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def result(self, name: str) -> Path:
        """Return where a piece's result belongs."""
        return self.folder / f"{name}.h5"

    def finished(self, name: str) -> bool:
        """Tell whether a piece has a result, or a reason to have none."""
        return self.result(name).exists() or (self.folder / f"{name}.json").exists()

    def note(self, name: str, record: Json) -> None:
        """Finish a piece with a record in place of a result."""
        with self.writing() as scratch:
            (scratch / f"{name}.json").write_text(json.dumps(record))

    def give_up(self, name: str, outcome: Json, files: Iterable[Path]) -> None:
        """Finish a piece without a result. If it has failed, its data `files` may be mended."""
        if outcome["failed"]:
            self.note(f"{name}-inputs", {"files": list(map(str, files))})
        self.note(name, outcome)

    def noted(self, name: str) -> Json | None:
        """Return the record of a piece that finished without a result."""
        path = self.folder / f"{name}.json"
        if self.result(name).exists() or not path.exists():
            return None
        return dict(json.loads(path.read_text()))

    def forget(self, pattern: str) -> None:
        """Delete the pieces whose names match."""
        for path in self.folder.glob(pattern):
            path.unlink()
