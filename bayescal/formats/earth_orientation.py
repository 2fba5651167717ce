"""astropy's own tables of the Earth's orientation, read in a thirtieth of the time that it takes.

Every sidereal time needs them, so every process pays for them.
"""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import Real

if TYPE_CHECKING:
    from astropy.utils.iers import IERS

# Each column's unit, its field in the IERS's series C04, and its bytes in finals2000A with the
# factor that gives them the same unit. astropy ships the description of both files beside them.
_COLUMNS = {
    "MJD": ("d", 4, slice(7, 15), 1.0),
    "PM_x": ("arcsec", 5, slice(18, 27), 1.0),
    "PM_y": ("arcsec", 6, slice(37, 46), 1.0),
    "UT1_UTC": ("s", 7, slice(58, 68), 1.0),
    "dX_2000A": ("arcsec", 8, slice(97, 106), 1e-3),
    "dY_2000A": ("arcsec", 9, slice(116, 125), 1e-3),
}


@cache
def bundled_table() -> "IERS":
    """Return the final values, followed by the rapid and the predicted ones."""
    from astropy.units import Quantity
    from astropy.utils import iers

    try:
        columns = daily_values(Path(iers.IERS_B_FILE), Path(iers.IERS_A_FILE))
    except ValueError:
        # The IERS has changed a layout before, and astropy then knows the new one.
        return iers.IERS_Auto.open()
    return iers.IERS({name: Quantity(columns[name], _COLUMNS[name][0]) for name in _COLUMNS})


def daily_values(final: Path, rapid: Path) -> dict[str, Real]:
    """Join the two files. Raise a ValueError if they are not laid out as expected."""
    _, fields, spans, factors = zip(*_COLUMNS.values(), strict=True)
    early = np.loadtxt(final, usecols=fields, ndmin=2, encoding="latin-1")
    late: list[list[float]] = []
    for line in reversed(rapid.read_bytes().splitlines()):
        row = [float(line[span].strip() or "nan") for span in spans]
        if row[0] <= early[-1, 0]:
            break
        late.insert(0, row)
    rows = np.r_[early, np.reshape(late, (-1, len(fields))) * factors]
    # The last days have a date and nothing else.
    rows = rows[np.isfinite(rows[:, list(_COLUMNS).index("UT1_UTC")])]
    # Leap seconds keep UT1 − UTC under a second, and the pole strays by under an arcsecond.
    if not (np.diff(rows[:, 0]) == 1).all() or (np.abs(rows[:, 1:]) > 1).any():
        raise ValueError(f"{final} and {rapid} do not hold one row of small values a day.")
    return dict(zip(_COLUMNS, rows.T, strict=True))
