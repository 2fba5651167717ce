"""The layouts of uvh5 files that pyuvdata reads wrongly, or not in part."""

from pathlib import Path

import h5py
import numpy as np

_ARRAYS = ("visdata", "flags", "nsamples")


def has_flexible_pols(path: Path) -> bool:
    """Tell whether each spectral window has a polarisation of its own."""
    with h5py.File(path) as file:
        return "flex_spw_polarization_array" in file["Header"]


def is_transposed(path: Path) -> bool:
    """Tell whether the polarisation axis comes before frequency, as HERA's correlator has it."""
    with h5py.File(path) as file:
        return "visdata" in file.get("Data", ()) and _transposed(file)


def _transposed(file: h5py.File) -> bool:
    usual = tuple(int(file["Header"][name][()]) for name in ("Nfreqs", "Npols"))
    return usual != file["Data/visdata"].shape[-2:] == usual[::-1]


def read_slab(path: Path, rows: range, channels: range) -> list[np.ndarray]:
    """Return the data, flags and nsamples of any layout, shape (row, frequency, correlation)."""
    arrays, columns = [], slice(channels.start, channels.stop)
    with h5py.File(path) as file:
        for dataset in (file["Data"][name] for name in _ARRAYS):
            index = (slice(rows.start, rows.stop), *[0] * (dataset.ndim - 3))
            if _transposed(file):
                values = dataset[(*index, slice(None), columns)].swapaxes(1, 2)
            else:
                values = dataset[(*index, columns)]
            if values.dtype.names:
                values = values["r"].astype(np.float32) + np.complex64(1j) * values["i"].astype(
                    np.float32
                )
            arrays.append(values)
    return arrays
