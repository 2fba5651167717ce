"""Writing names that are not ASCII. pyuvdata reads them from HDF5, but cannot write them."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from bayescal.formats.hdf5_writing import hdf5_stream
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData, UVFlag

_Table = TypeVar("_Table", "UVCal", "UVData", "UVFlag")
_OPTIONAL_TEXTS = ("observer", "sky_catalog", "ref_antenna_name", "diffuse_model")


def in_ascii(text: str) -> str:
    r"""Spell é as \xe9, for formats that hold only ASCII. Distinct names stay distinct."""
    return text.encode("ascii", "backslashreplace").decode()


def respelt(table: _Table, spell: Callable[[str], object] = in_ascii) -> _Table:
    """Return a copy whose names are spelt anew. It shares the large arrays of the original."""

    def text(value: object) -> object:
        return spell(value) if isinstance(value, str) and not value.isascii() else value

    def texts(values: dict[str, object]) -> dict[str, object]:
        return {key: text(value) for key, value in values.items()}

    arrays = (getattr(table, f"{name}_array", None) for name in ("data", "flag", "nsample", "gain"))
    table = copy.deepcopy(table, {id(each): each for each in arrays})
    telescope = table.telescope
    telescope.name, telescope.instrument = text(telescope.name), text(telescope.instrument)
    if not all(str(name).isascii() for name in telescope.antenna_names):
        telescope.antenna_names = [spell(str(name)) for name in telescope.antenna_names]
    table.history = in_ascii(table.history)
    table.extra_keywords = texts(table.extra_keywords or {})
    if getattr(table, "phase_center_catalog", None):
        table.phase_center_catalog = {
            number: texts(each) for number, each in table.phase_center_catalog.items()
        }
    for name in _OPTIONAL_TEXTS:
        if getattr(table, name, None):
            setattr(table, name, text(getattr(table, name)))
    return table


def write_hdf5(table: "UVCal | UVData | UVFlag", path: Path, **checks: bool) -> None:
    """Write an object's own HDF5 format, with names in UTF-8, so that they still match the data's.

    `checks` are options of its `check`.
    """
    with offline(), hdf5_stream(path) as stream:
        table.check(**checks)
        encoded = respelt(table, lambda text: np.bytes_(text.encode()))
        if writer := getattr(encoded, "write_uvh5", getattr(encoded, "write_calh5", None)):
            writer(stream, run_check=False)
        else:
            encoded.write(stream)
