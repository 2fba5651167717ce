"""Opening one file of visibilities, of any type and layout, as a pyuvdata object."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.errors import InputError
from bayescal.formats import headers, measurement_sets, uvh5
from bayescal.formats.claimed_sizes import check_sizes
from bayescal.formats.headers import FREQUENCY_TOLERANCE, distinct
from bayescal.formats.reading import container_of, reading
from bayescal.formats.recent_files import remembered

if TYPE_CHECKING:
    from pyuvdata import UVData

WHAT = "visibilities (uvh5, uvfits, MIRIAD or a Measurement Set)"


def open_uvdata(path: Path, *, header_only: bool = False, column: str | None = None) -> "UVData":
    """Read a file with pyuvdata, whatever its extension. Only uvh5 can be read without its data.

    `column` names a Measurement Set's, if it is not DATA.
    """
    return remembered(path, (header_only, column), lambda: _opened(path, header_only, column))


def _opened(path: Path, header_only: bool, column: str | None) -> "UVData":
    with reading(path, WHAT):
        if measurement_sets.is_measurement_set(path):
            uvdata = measurement_sets.read(path, column or "DATA")
        elif column:
            raise InputError(f"{path} is not a Measurement Set, so it has no {column} column.")
        else:
            uvdata = _read(path, header_only)
        headers.mend_positions(
            uvdata.telescope, np.r_[uvdata.ant_1_array, uvdata.ant_2_array], path
        )
        if uvdata.flex_spw_polarization_array is not None:
            _unfold_pols(uvdata, path)
        return uvdata


def _read(path: Path, header_only: bool) -> "UVData":
    from pyuvdata import UVData

    check_sizes(path)
    container, transposed = container_of(path), False
    if container == "hdf5":
        transposed = not header_only and uvh5.is_transposed(path)
        options = {"file_type": "uvh5", "read_data": not (header_only or transposed)}
    elif container == "fits":
        options = {"file_type": "uvfits"}
    elif (path / "vartable").exists():
        options = {"file_type": "miriad"}
    else:
        raise InputError(f"{path} is of another type; expected {WHAT}.")
    try:
        uvdata = UVData.from_file(str(path), run_check=False, **options)
    except ImportError as error:
        raise InputError(f"Reading {path} needs {error}.") from error
    if transposed:
        uvdata.data_array, uvdata.flag_array, uvdata.nsample_array = uvh5.read_slab(
            path, range(uvdata.Nblts), range(uvdata.Nfreqs)
        )
    return uvdata


def _unfold_pols(uvdata: "UVData", path: Path) -> None:
    """Give the polarisations an axis of their own. Windows of like channels become one."""
    uvdata.remove_flex_pol()
    if len(distinct(uvdata.freq_array, FREQUENCY_TOLERANCE)) < uvdata.Nfreqs:
        raise InputError(
            f"{path} has a polarisation to each spectral window, and windows that overlap in part. "
            "Write each polarisation to a file of its own."
        )
