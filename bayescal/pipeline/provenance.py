"""The record of a job's inputs, by which earlier work is known to be its own."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration.relative import RelativeCalibrator
from bayescal.config.components import describe
from bayescal.core.data import Json
from bayescal.formats.dataset import Dataset


def inputs(dataset: Dataset, relative: RelativeCalibrator | None) -> Json:
    """Describe the data files, and whatever is done to them before any sky is fitted."""
    files, gains, flags = dataset.files, dataset.gains, dataset.flags.given
    found: Json = {
        "data_files": [str(file.path) for file in files.files] + list(map(str, files.unreadable)),
        "gain_files": [str(file.path) for file in gains.files] if gains else [],
    }
    optional = {"flags": flags, "relative": relative}
    return found | {key: describe(value) for key, value in optional.items() if value}


def stamps(dataset: Dataset, *components: object) -> Json:
    """Return the size and modification time of every file that the data and components name."""
    listed = inputs(dataset, None)
    paths = [*listed["data_files"], *listed["gain_files"]]
    paths += _paths_in((dataset.flags.given, *components))
    return {str(path): _stamp(Path(path)) for path in paths}


def digests(dataset: Dataset, pieces: Iterable[tuple[Iterable[Path], object]]) -> list[str]:
    """Sum up the inputs of pieces of work: each one's data files, and the rest in JSON's types.

    They also hold what the pieces take from the night as a whole, which a further file may change.
    """
    files, flags = dataset.files, dataset.flags
    shared = (files.pairs, files.antennas.positions, files.axes.freqs, flags.spans, flags.bands)
    night = hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in shared)).hexdigest()
    known = {file.path: (str(file.path), _stamp(file.path), file.summed) for file in files.files}
    return [
        hashlib.sha256(json.dumps([night, [known[p] for p in paths], rest]).encode()).hexdigest()
        for paths, rest in pieces
    ]


def _paths_in(value: object) -> list[Path]:
    if attrs.has(kind := type(value)):
        value = [getattr(value, field.name) for field in attrs.fields(kind)]
    if isinstance(value, tuple | list):
        return [path for item in value for path in _paths_in(item)]
    return [value] if isinstance(value, Path) and value.exists() else []


def _stamp(path: Path) -> list[int]:
    """Return a size and a modification time. MIRIAD and Measurement Sets are folders."""
    parts = (
        [part for part in path.rglob("*") if part.is_file() and part.suffix != ".lock"]
        if path.is_dir()
        else [path]
    )
    return [
        sum(part.stat().st_size for part in parts),
        max((part.stat().st_mtime_ns for part in parts), default=0),
    ]
