"""Checking the sizes that a file claims, before pyuvdata sets memory aside for them."""

import math
from pathlib import Path

import h5py

from bayescal.core.errors import InputError
from bayescal.formats.limits import MOST_HDF5_ROWS
from bayescal.formats.reading import container_of

# A header's arrays up to this length cost nothing to read, whatever is wrong with them.
_HARMLESS = 100_000


def check_sizes(path: Path) -> None:
    """Refuse a file of pyuvdata's or pyradiosky's whose header claims more than it holds."""
    if (container := container_of(path)) == "hdf5":
        _check_hdf5(path)
    elif container == "fits":
        _check_fits(path)


def _check_fits(path: Path) -> None:
    """uvfits and calfits keep their data in the first unit. Random groups have an axis of 0."""
    from astropy.io import fits

    with path.open("rb") as stream:
        header = fits.Header.fromfile(stream)
    axes = [header[f"NAXIS{n + 1}"] or 1 for n in range(header["NAXIS"])]
    claimed = header.get("GCOUNT", 1) * math.prod(axes) * abs(header["BITPIX"]) // 8
    if claimed > (size := path.stat().st_size):
        raise _damaged(path, f"its header claims {claimed:,} bytes, but it has {size:,}")


def _check_hdf5(path: Path) -> None:
    with h5py.File(path) as file:
        if not isinstance(header := file.get("Header"), h5py.Group):
            return
        arrays = {
            name: each
            for name, each in header.items()
            if isinstance(each, h5py.Dataset) and each.shape is not None
        }
        longest = max((each.size for each in arrays.values()), default=0)
        counts = {
            name: int(each[()])
            for name, each in arrays.items()
            if name.startswith("N") and each.shape == () and each.dtype.kind in "iuf"
        }
        for name, each in arrays.items():
            if each.size > _HARMLESS and not _is_stored(each):
                raise _damaged(path, f"{name} claims {each.size:,} values, which it does not hold")
            if each.shape and max(each.shape) > MOST_HDF5_ROWS:
                raise InputError(
                    f"{path}: {name} has over {MOST_HDF5_ROWS:,} rows, which is the limit. Split "
                    "the file."
                )
        # A sky's positions are one level down, and its header's other arrays may all be short.
        stokes = file.get("Data/stokes")
        longest = max(longest, getattr(stokes, "size", 0), _HARMLESS)
        for name, count in counts.items():
            if not 0 <= count <= longest:
                raise _damaged(path, f"{name} is {count:,}, but no array is that long")
        if isinstance(data := file.get("Data/visdata"), h5py.Dataset):
            shape = [counts.get(name, 0) for name in ("Nblts", "Nfreqs", "Npols")]
            if data.size != math.prod(shape):
                raise _damaged(
                    path, f"Nblts, Nfreqs and Npols are {shape}, but the data are {data.shape}"
                )


def _is_stored(dataset: h5py.Dataset) -> bool:
    """HDF5 makes up whatever was never written, so a small file can claim any size."""
    if dataset.is_virtual or dataset.external:
        return True
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size())
    spans = zip(dataset.shape, dataset.chunks, strict=True)
    return bool(dataset.id.get_num_chunks() >= math.prod(-(-size // step) for size, step in spans))


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy or write it again.")
