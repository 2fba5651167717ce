"""CASA's bandpass table, which `applycal` applies to a Measurement Set."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import Integer
from bayescal.formats import measurement_sets
from bayescal.formats.full_disk import check_room
from bayescal.formats.gain_writing import GainLayout, to_divide, too_large
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    from pyuvdata import UVCal

# A table holds a complex gain, its error, weight, signal-to-noise ratio and flag, in 21 bytes.
_BYTES_A_GAIN, _BYTES_A_ROW, _BYTES_OF_A_TABLE = 24, 200, 2**20


def obstacle(layout: GainLayout) -> str | None:
    """Say why some gains cannot be written as such a table, if they cannot."""
    return measurement_sets.lacking_casacore("A CASA table") or too_large(
        layout, len(layout.axes.times), "a CASA table"
    )


def write(uvcal: "UVCal", path: Path) -> None:
    """Write gains that have no `obstacle` as a B Jones table, with a row for each antenna."""
    uvcal, keywords = to_divide(uvcal), uvcal.extra_keywords or {}
    if measurement_sets.SAME_SIGN in keywords:
        # pyuvdata conjugates the gains, as it does the data of CASA's own sets.
        uvcal.gain_array = uvcal.gain_array.conj()
    # pyuvdata would store χ² as the gains' errors.
    uvcal.quality_array = uvcal.total_quality_array = None
    # A Measurement Set lists its windows in the order of their channels in pyuvdata.
    uvcal.spw_array = np.array(list(dict.fromkeys(uvcal.flex_spw_id_array)))
    # casacore aborts the process if the disk fills up.
    check_room(
        path.parent,
        _BYTES_OF_A_TABLE
        + _BYTES_A_GAIN * uvcal.gain_array.size
        + _BYTES_A_ROW * uvcal.gain_array[:, 0].size * uvcal.Nspws,
    )
    with offline():
        uvcal.write_ms_cal(str(path))
    if measurement_sets.WINDOWS_ARE_ROWS in keywords:
        _move_windows(path, uvcal.spw_array)


def _move_windows(path: Path, rows: Integer) -> None:
    """Put the windows in the rows that they have in the data. CASA matches them by row."""
    from casacore.tables import table

    with table(str(path), readonly=False, ack=False) as main:
        main.putcol("SPECTRAL_WINDOW_ID", rows[main.getcol("SPECTRAL_WINDOW_ID")])
    with table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as windows:
        written = dict(zip(rows.tolist(), windows[:], strict=True))
        windows.addrows(max(written) + 1 - len(written))
        unused = written[min(written)] | {"FLAG_ROW": True, "NAME": "unused"}
        for row in range(max(written) + 1):
            windows[row] = written.get(row, unused) | {"ASSOC_SPW_ID": np.array([row])}
