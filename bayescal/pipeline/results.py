"""A stored result as users have it, with the files that can be made of it."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import attrs

from bayescal.core.errors import InputError
from bayescal.formats import atomic
from bayescal.formats.gain_files import open_uvcal
from bayescal.formats.gain_merging import layout_of
from bayescal.pipeline.gain_output import FORMS
from bayescal.results import store
from bayescal.results.gain_file import gain_file_of
from bayescal.results.smooth import SmoothGains

if TYPE_CHECKING:
    from pyuvdata import UVCal


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Results(store.StoredResults):
    """A result: a sequence of solutions, each read from disk when it is asked for.

    Attributes:
        path: That of its solutions.h5.
        kind: "calibration", "relative", "smoothing", "comparison" or "demo".
        labels: One for each solution: its band, or in a comparison its model.
        configuration: With every default filled in.
        versions: Of the packages that made it.
        gaps: The blocks that have no solution, each with its reason.
        inspection: Each antenna's χ², and what was flagged and why. See docs/formats.md.
        jumps: The real jumps that joining the blocks has kept.
        notes: What the run that has just made it says of applying its gains.
    """

    notes: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        """That of all its files. It is an error if they may now be another result's."""
        self._check_unchanged()
        if self.path.name != store.FILE:
            raise InputError(
                f"{self.path} is not called {store.FILE}, so the files beside it may be another "
                "result's. Put it under that name in a folder of its own."
            )
        return self.path.parent

    @property
    def failures(self) -> int:
        """The number of blocks that failed and of files that were lost. Their gains are flagged."""
        return store.failures(self)

    @property
    def smooth(self) -> SmoothGains:
        """The smooth gains with their errors. It is an error if they were not smoothed."""
        return SmoothGains.load(self.folder)

    @contextmanager
    def _gain_file(self) -> Iterator[Path]:
        with TemporaryDirectory() as scratch:
            yield gain_file_of(self.folder, Path(scratch))

    def to_uvcal(self) -> "UVCal":
        """Return all the gains, smooth if they were smoothed, as a pyuvdata `UVCal`."""
        with self._gain_file() as source:
            return open_uvcal(source, None)

    def write_gains(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write those as .calh5, .calfits, .bcal (a CASA table) or .fits (for hyperdrive)."""
        path, forms = Path(path).expanduser(), {form.suffix: form for form in FORMS.values()}
        if (suffix := path.suffix.lower()) not in (".calh5", *forms):
            raise InputError(
                f"{path}: the name of a gain file must end in .calh5 or .calfits, or in .bcal for "
                "CASA or .fits for hyperdrive."
            )
        atomic.check_writable(path.parent, [path.name], overwrite=overwrite)
        with self._gain_file() as source, atomic.staged(path.parent) as scratch:
            if suffix == ".calh5":
                shutil.copyfile(source, scratch / path.name)
            elif obstacle := forms[suffix].obstacle(layout_of(source)):
                raise InputError(f"{obstacle} Write calh5, or calibrate with per_file.")
            else:
                forms[suffix].write(open_uvcal(source, None), scratch / path.name)

    def write_report(self, path: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write the report and return its path. By default it replaces the one in `folder`."""
        from bayescal.report import page

        self._check_unchanged()
        target = self.path.parent / page.FILE if path is None else Path(path).expanduser()
        atomic.check_writable(target.parent, [target.name], overwrite=overwrite or path is None)
        alone = atomic.claimed(target.parent) if path is None else nullcontext()
        with alone, atomic.staged(target.parent) as scratch, TemporaryDirectory() as drawn:
            # Only the result's own folder gets the pictures that go beside the page.
            page.write_report(self, scratch if path is None else Path(drawn))
            if path is not None:
                shutil.copyfile(Path(drawn, page.FILE), scratch / target.name)
        return target


def load(folder: str | Path) -> Results:
    """Open the result in an output folder, or the HDF5 file itself."""
    return with_notes(store.load(folder), ())


def with_notes(stored: store.StoredResults, notes: Iterable[str]) -> Results:
    """Return a stored result as users have it."""
    values = {
        field.name.lstrip("_"): getattr(stored, field.name)
        for field in attrs.fields(store.StoredResults)
    }
    return Results(**values, notes=tuple(notes))
