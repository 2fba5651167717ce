"""solutions.h5: solutions with their configuration. docs/formats.md describes it."""

import hashlib
import json
import pickle
import typing
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, overload

import attrs
import h5py
import numpy as np

from bayescal.core import registry
from bayescal.core.cache import Cache
from bayescal.core.data import Json
from bayescal.core.errors import InputError, UnknownKeyError, unknown_name
from bayescal.core.warning import CodedWarning
from bayescal.formats.hdf5_writing import hdf5_file
from bayescal.formats.reading import reading
from bayescal.results.old_codes import guessed_code
from bayescal.results.solution import Solution

FILE = "solutions.h5"
FORMAT = "bayescal-solutions"
FORMAT_VERSION = 3
"""Later versions only add attributes that have defaults, and the warnings' codes."""

_WHAT = "a bayescal result"
_CODES = "warning_codes"
_PACKAGES = (
    "numpy",
    "scipy",
    "astropy",
    "pyuvdata",
    "healpy",
    "h5py",
    "finufft",
    "dynesty",
    "emcee",
)
# A job goes through its solutions a dozen times. HDF5 takes 10 ms over the forty arrays of one, as
# long as it takes to digest a file of this size. So those of smaller files are kept, by digest.
_SMALL_FILE = 20e6
_recent = Cache(budget=2 * _SMALL_FILE)


@cache
def own_versions() -> dict[str, str]:
    """Return the versions of bayescal and all plug-ins."""
    named = (entries for kind in registry.BASES for entries in registry.installed(kind).values())
    packages = dict.fromkeys(entry.dist for entries in named for entry in entries)
    plug_ins = [package.name for package in packages if package]
    return {name: metadata.version(name) for name in ("bayescal", *plug_ins)}


@cache
def package_versions() -> dict[str, str]:
    """Return those, and the versions of the main dependencies."""
    return own_versions() | {name: metadata.version(name) for name in _PACKAGES}


def write(path: Path, solutions: Iterable[Solution], **header: object) -> None:
    """Write solutions one by one. `header` holds the JSON-valued attributes of `StoredResults`."""
    with hdf5_file(path) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        group = file.create_group("solutions")
        for number, solution in enumerate(solutions):
            _put(group, str(number), solution)
            _put(group[str(number)], _CODES, solution.warning_codes)
        file["header"] = json.dumps({"versions": package_versions(), **header})


def _put(parent: h5py.Group, name: str, value: object) -> None:
    if attrs.has(cls := type(value)):
        value = {field.name: getattr(value, field.name) for field in attrs.fields(cls)}
    if isinstance(value, Mapping):
        group = parent.create_group(name, track_order=True)
        for key, item in value.items():
            _put(group, key, item)
    elif isinstance(value, np.ndarray):
        parent.create_dataset(name, data=value, fletcher32=value.size > 1000)
    elif isinstance(value, tuple):
        parent[name] = np.array([str(item) for item in value], dtype=h5py.string_dtype())
    elif value is not None:
        parent.attrs[name] = value


def _get(node: h5py.Group | h5py.Dataset, hint: type) -> Any:
    if isinstance(node, h5py.Dataset):
        return tuple(node.asstr()[()]) if node.dtype.kind == "O" else node[()]
    hints = typing.get_type_hints(hint) if attrs.has(hint) else {}
    items = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in node.attrs.items()
    }
    items |= {name: _get(child, hints.get(name, dict)) for name, child in node.items()}
    if "warnings" in hints:
        codes = items.pop(_CODES, None) or map(guessed_code, items["warnings"])
        items["warnings"] = tuple(map(CodedWarning, codes, items["warnings"]))
    return hint(**items) if hints else items


@attrs.frozen(kw_only=True, eq=False, repr=False)
class StoredResults(Sequence[Solution]):
    """A sequence of solutions in a file, with its header. `Results` describes the attributes."""

    path: Path
    kind: str = "calibration"
    labels: list[str]
    configuration: Json = attrs.field(factory=dict)
    versions: dict[str, str]
    gaps: list[Json] = attrs.field(factory=list)
    inspection: Json = attrs.field(factory=dict)
    jumps: list[Json] = attrs.field(factory=list)
    _stamp: tuple[int, int]

    @cached_property
    def _digest(self) -> bytes:
        with reading(self.path, _WHAT):
            digest = hashlib.sha256(self.path.read_bytes()).digest()
        self._check_unchanged()
        return digest

    def __len__(self) -> int:
        return len(self.labels)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    @overload
    def __getitem__(self, index: str) -> Solution | list[Solution]: ...
    def __getitem__(self, index: int | slice | str) -> Solution | list[Solution]:
        """Read by position, or by label or polarisation. A name that several have gives a list."""
        if isinstance(index, str):
            names = self.labels if index in self.labels else [each.pol for each in self]
            if not (found := [self[n] for n, name in enumerate(names) if name == index]):
                raise UnknownKeyError(str(unknown_name("solution", index, {*self.labels, *names})))
            return found if len(found) > 1 else found[0]
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number = range(len(self))[index]
        if self._stamp[0] > _SMALL_FILE:
            return self._read(number)
        self._check_unchanged()
        # It is kept packed, so that each caller gets arrays of its own.
        packed = _recent.get(
            (self._digest, number), lambda: memoryview(pickle.dumps(self._read(number)))
        )
        return pickle.loads(packed)

    def _read(self, number: int) -> Solution:
        with reading(self.path, _WHAT), h5py.File(self.path) as file:
            self._check_unchanged()
            return _get(file["solutions"][str(number)], Solution)

    def _check_unchanged(self) -> None:
        if not self.path.exists() or _stamp_of(self.path) != self._stamp:
            raise InputError(f"{self.path} has been replaced since it was loaded. Load it again.")

    def __repr__(self) -> str:
        return f"Results: a {self.kind} with {len(self)} solutions, in {self.path}"


def failures(results: StoredResults) -> int:
    """Count the blocks that failed and the files that were lost."""
    return sum(gap["failed"] for gap in results.gaps) + len(
        results.inspection.get("lost_files", ())
    )


def _stamp_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def load(folder: str | Path) -> StoredResults:
    """Open the result in an output folder, or the HDF5 file itself."""
    path = (Path(folder) / FILE if Path(folder).is_dir() else Path(folder)).absolute()
    with reading(path, _WHAT), h5py.File(path) as file:
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is of another type; expected {_WHAT}.")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, which is newer than this bayescal reads "
                f"({FORMAT_VERSION}). Upgrade bayescal."
            )
        return StoredResults(path=path, stamp=_stamp_of(path), **json.loads(file["header"][()]))
