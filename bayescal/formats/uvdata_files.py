"""Opening one file of visibilities, of any type and layout, as a pyuvdata object."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescal.core.errors import InputError
from bayescal.formats import headers, uvh5
from bayescal.formats.headers import FREQUENCY_TOLERANCE, distinct
from bayescal.formats.reading import container_of, reading

if TYPE_CHECKING:
    from pyuvdata import UVData

WHAT = "visibilities (uvh5, uvfits, MIRIAD or a Measurement Set)"


def open_uvdata(path: Path, *, header_only: bool = False, **selection: Any) -> "UVData":
    """Read a file with pyuvdata, whatever its extension. Only uvh5 is read in part.

    `selection` has `blt_inds`, `freq_chans` and `polarizations`, or nothing. More may be read.
    """
    from pyuvdata import UVData

    with reading(path, WHAT):
        container = container_of(path)
        options: dict[str, object] = {"run_check": False}
        if container == "hdf5":
            if not header_only and uvh5.is_transposed(path):
                return _read_transposed(path, selection)
            part = {} if uvh5.has_flexible_pols(path) else selection
            options |= {"file_type": "uvh5", "read_data": not header_only, **part}
        elif container == "fits":
            options |= {"file_type": "uvfits"}
        elif (path / "vartable").exists():
            options |= {"file_type": "miriad"}
        elif (path / "table.dat").exists():
            options |= {"file_type": "ms", "ignore_single_chan": False}
        else:
            raise InputError(f"{path} is of another type; expected {WHAT}.")
        try:
            uvdata = UVData.from_file(str(path), **options)
        except ImportError as error:
            cure = (
                "casacore: pip install python-casacore" if options["file_type"] == "ms" else error
            )
            raise InputError(f"Reading {path} needs {cure}.") from error
        headers.mend_positions(
            uvdata.telescope, np.r_[uvdata.ant_1_array, uvdata.ant_2_array], path
        )
        if uvdata.flex_spw_polarization_array is not None:
            _unfold_pols(uvdata, path)
        return uvdata


def _read_transposed(path: Path, selection: dict[str, Any]) -> "UVData":
    uvdata = open_uvdata(path, header_only=True)
    rows = selection.get("blt_inds", np.arange(uvdata.Nblts))
    channels = selection.get("freq_chans", np.arange(uvdata.Nfreqs))
    slab = uvh5.read_slab(path, range(rows[0], rows[-1] + 1), range(channels[0], channels[-1] + 1))
    uvdata.select(blt_inds=rows, freq_chans=channels, run_check=False)
    uvdata.data_array, uvdata.flag_array, uvdata.nsample_array = (
        each[rows - rows[0]][:, channels - channels[0]] for each in slab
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
