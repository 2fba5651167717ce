"""What a Measurement Set needs beyond pyuvdata's reader."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.errors import InputError

if TYPE_CHECKING:
    from pyuvdata import UVData

SAME_SIGN = "MSSIGN"
"""A gain file's keyword: its data were stored with pyuvdata's sign, not with CASA's."""
WINDOWS_ARE_ROWS = "MSSPWROW"
"""A gain file's keyword: its windows are numbered by the rows of a SPECTRAL_WINDOW table."""


def is_measurement_set(path: Path) -> bool:
    """Tell it from the folder's content."""
    return (path / "table.dat").exists()


def lacking_casacore(subject: str) -> str | None:
    """Say what to install, if the optional library is missing."""
    if importlib.util.find_spec("casacore"):
        return None
    return f"{subject} needs casacore: pip install python-casacore."


def read(path: Path, column: str) -> "UVData":
    """Read one column, with every baseline running from its first antenna to its second."""
    if cause := lacking_casacore(f"Reading {path}"):
        raise InputError(cause)
    from unittest import mock

    from casacore.tables import table
    from pyuvdata import UVData
    from pyuvdata.utils.io import ms

    with table(str(path), ack=False) as main:
        if column not in main.colnames():
            cure = " Have CASA's setjy or ft write it, with usescratch=True."
            raise InputError(f"{path} has no {column} column.{cure * (column == 'MODEL_DATA')}")
        used = set(main.getcol("DATA_DESC_ID").tolist())
    described = {
        row: each for row, each in ms.read_ms_data_description(str(path)).items() if row in used
    }
    with (
        # pyuvdata would ask astropy's online list for the site. Now the antennas' mean serves.
        mock.patch.object(ms, "known_telescopes", list),
        # It fails on a window that has no rows.
        mock.patch.object(ms, "read_ms_data_description", return_value=described),
    ):
        uvdata = UVData.from_file(
            str(path), file_type="ms", data_column=column, ignore_single_chan=False, run_check=False
        )
    if _runs_backwards(uvdata):
        uvdata.uvw_array, uvdata.data_array = -uvdata.uvw_array, uvdata.data_array.conj()
    return uvdata


def _runs_backwards(uvdata: "UVData") -> bool:
    """pyuvdata assumes CASA's sign of the baselines, but LOFAR's and DP3's sets have the other."""
    expected = uvdata.copy(metadata_only=True)
    expected.set_uvws_from_antenna_positions(update_vis=False)
    overlap = np.vdot(expected.uvw_array, uvdata.uvw_array)
    return bool(overlap < -0.5 * np.vdot(expected.uvw_array, expected.uvw_array))


def _from_pyuvdata(path: Path) -> bool:
    from pyuvdata.utils.io import ms

    return bool(ms.read_ms_history(str(path), "", check_origin=True, raise_err=False)[1])


def unit_weight(uvdata: "UVData", path: Path) -> float:
    """Return the weight of one ordinary sample. Only pyuvdata writes counts as the weights."""
    if not is_measurement_set(path) or _from_pyuvdata(path):
        return 1.0
    weights = uvdata.nsample_array[~uvdata.flag_array]
    weights = weights[np.isfinite(weights) & (weights > 0)]
    return float(np.median(weights)) if weights.size else 1.0


def gain_keywords(uvdata: "UVData", path: Path) -> tuple[str, ...]:
    """Return those of the keywords above that hold for a file's gains."""
    if not is_measurement_set(path):
        return ()
    from casacore.tables import table

    row = np.linalg.norm(uvdata.uvw_array, axis=1).argmax()
    with table(str(path), ack=False) as main:
        own = main.getcol("ANTENNA1") == uvdata.ant_1_array[row]
        own &= main.getcol("ANTENNA2") == uvdata.ant_2_array[row]
        stored = main.getcol("UVW")[own]
    same = np.isclose(stored, uvdata.uvw_array[row]).all(axis=1).any()
    return (SAME_SIGN,) * bool(same) + (WINDOWS_ARE_ROWS,) * (not _from_pyuvdata(path))
