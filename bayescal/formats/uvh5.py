"""The layouts of uvh5 files that pyuvdata reads wrongly, or not in part."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from bayescal.formats.recent_files import remembered_facts

_ARRAYS = ("visdata", "flags", "nsamples")
# Fewer values than this are unpacked in a few milliseconds.
_WORTH_COMPARING = 1e6


def is_transposed(path: Path) -> bool:
    """Tell whether the polarisation axis comes before frequency, as HERA's correlator has it."""
    with h5py.File(path) as file:
        return "visdata" in file.get("Data", ()) and _transposed(file)


def _transposed(file: h5py.File) -> bool:
    usual = tuple(int(file["Header"][name][()]) for name in ("Nfreqs", "Npols"))
    return usual != file["Data/visdata"].shape[-2:] == usual[::-1]


class Storage(NamedTuple):
    """How a file holds its arrays.

    Attributes:
        apart: Whether a correlation can be read without the others.
        constants: The value of the flags and that of the nsamples, if it is the same throughout.
    """

    apart: bool = False
    constants: tuple[np.generic | None, ...] = (None, None)


def storage_of(path: Path) -> Storage | None:
    """Return None if the file cannot be read in part."""
    return remembered_facts(path, _storage)


def _storage(path: Path) -> Storage | None:
    with h5py.File(path) as file:
        if "flex_spw_polarization_array" in file["Header"]:
            return None
        chunks = file["Data/visdata"].chunks
        return Storage(
            apart=chunks is not None and chunks[-2 if _transposed(file) else -1] == 1,
            constants=tuple(_only_value(file["Data"][name]) for name in _ARRAYS[1:]),
        )


def read_slab(
    path: Path,
    rows: range,
    channels: range,
    products: slice = slice(None),
    constants: tuple[np.generic | None, ...] = (None, None),
) -> list[np.ndarray]:
    """Return the data, flags and nsamples of any layout, shape (row, frequency, correlation).

    `constants` are those of `Storage`. Such arrays are not read, and cannot be changed.
    """
    arrays, columns = list[np.ndarray](), slice(channels.start, channels.stop)
    with h5py.File(path) as file:
        transposed = _transposed(file)
        for name, value in zip(_ARRAYS, (None, *constants), strict=True):
            if value is not None:
                arrays.append(np.broadcast_to(value, arrays[0].shape))
                continue
            dataset = file["Data"][name]
            index = (slice(rows.start, rows.stop), *[slice(1)] * (dataset.ndim - 3))
            if transposed:
                values = dataset[(*index, products, columns)].swapaxes(-2, -1)
            else:
                values = dataset[(*index, columns, products)]
            values = values[:, 0] if values.ndim > 3 else values
            if values.dtype.names:
                parts, values = values, np.empty(values.shape, np.complex64)
                values.real, values.imag = parts["r"], parts["i"]
            arrays.append(values)
    return arrays


def _only_value(dataset: h5py.Dataset) -> np.generic | None:
    """Return it if there is one. Chunks whose compressed bytes are equal are unpacked once."""
    if not dataset.compression or dataset.size < _WORTH_COMPARING:
        return None
    sizes, shape, stored = np.array(dataset.chunks), np.array(dataset.shape), dataset.id
    starts, examples = [], dict[object, tuple[slice, ...]]()
    stored.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
    if len(starts) < np.prod(-(-shape // sizes)):
        return None
    for start, filled in zip(starts, np.minimum(sizes, shape - starts), strict=True):
        if (key := (stored.read_direct_chunk(start), filled.tobytes())) not in examples:
            examples[key] = tuple(map(slice, start, start + filled))
        # Only its edges give such a dataset chunks of more than one kind.
        if len(examples) > 2 ** len(shape):
            return None
    value = dataset[(0,) * len(shape)]
    return value if all((dataset[each] == value).all() for each in examples.values()) else None
