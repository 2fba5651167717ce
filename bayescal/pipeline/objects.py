"""pyuvdata objects in the place of files. They are written out, so that workers can read them."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from bayescal import fields
from bayescal.core.errors import InputError
from bayescal.formats.full_disk import naming_a_full_disk
from bayescal.formats.names import write_hdf5

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData, UVFlag

Source: TypeAlias = "str | Path | UVData | UVCal | UVFlag"
Sources: TypeAlias = "Source | Iterable[Source] | None"

_FORMS = {
    "UVData": (".uvh5", "data_array", "Read it with its data"),
    "UVCal": (".calh5", "gain_array", "Read it with its data"),
    "UVFlag": (".h5", "flag_array", "Call its to_flag"),
}
"""For each class: its suffix, the array that it must have, and how to get that."""


class Spill:
    """A folder for the files that stand for objects."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._written_files = folder, list[Path]()

    def clear(self) -> None:
        """Remove what was written, and nothing else."""
        for path in self._written_files:
            path.unlink(missing_ok=True)
            with suppress(OSError):
                path.parent.rmdir()
                self._folder.rmdir()

    def paths(self, sources: Sources, name: str, kind: str) -> tuple[Path, ...]:
        """Return a file for each source of an argument. Objects must be of the class `kind`."""
        listed: Any = () if sources is None else sources
        # A pyuvdata object is iterable too, over the names of its parameters.
        single = isinstance(sources, str | Path) or _classes(sources) & _FORMS.keys()
        if single or not isinstance(listed, Iterable):
            listed = [sources]
        return tuple(
            fields.existing_path(each, name)
            if isinstance(each, str | Path)
            else self._written(each, name, number, kind)
            for number, each in enumerate(listed)
        )

    def _written(self, source: Any, name: str, number: int, kind: str) -> Path:
        if kind not in _classes(source):
            raise InputError(
                f"{name} must be paths or {kind} objects, not a {type(source).__name__}."
            )
        suffix, array, cure = _FORMS[kind]
        if getattr(source, array) is None:
            raise InputError(f"A {kind} in {name} has no {array}. {cure}.")
        own = source.filename[0] if len(source.filename or ()) == 1 else f"{name}-{number}{suffix}"
        path = self._folder / f"{name}-{number}" / f"{Path(own).stem}{suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        self._written_files.append(path)
        path.unlink(missing_ok=True)
        try:
            with naming_a_full_disk(self._folder):
                write_hdf5(source, path, **({"check_autos": True} if kind == "UVData" else {}))
        except (ValueError, TypeError) as error:
            raise InputError(f"A {kind} in {name} is not valid: {error}") from error
        # Resuming compares times of modification, so this one is made to follow the content.
        with path.open("rb") as stream:
            digest = int.from_bytes(hashlib.file_digest(stream, "sha1").digest()[:4]) // 2
        os.utime(path, (digest, digest))
        return path


def _classes(value: object) -> set[str]:
    """Name a value's classes. Importing pyuvdata to ask would cost a second."""
    return {each.__name__ for each in type(value).__mro__}


@contextmanager
def spilled(folder: Path) -> Iterator[Spill]:
    """Keep objects in a folder, which is made only if there are any, and then removed."""
    spill = Spill(folder)
    try:
        yield spill
    finally:
        spill.clear()
