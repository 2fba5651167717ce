"""Whether the antennas can stand where their positions say."""

import numpy as np
from scipy.spatial import KDTree

from bayescal.core.data import Antennas, Boolean, Real
from bayescal.core.errors import InputError
from bayescal.core.warning import CodedWarning

# In diameters. A stated diameter may be an effective one, a little over the true one. But metres
# that were taken for feet, the mildest slip of unit, put touching dishes 0.3 of it apart.
_TOUCHING, _IMPOSSIBLE = 0.9, 1 / 3
# In m: no antenna that is correlated with its neighbours is smaller.
_SMALLEST = 0.1
# A rise over a run. The Earth's own axes, taken for local ones, tilt any site below 75° by more.
_STEEPEST = 0.25
_REMEDY = "Mend the header, or give the true positions as the [array] of a configuration."


def _nearest(positions: Real) -> Real:
    return KDTree(positions).query(positions, k=2)[0][:, 1]


def check_positions(antennas: Antennas) -> None:
    """Refuse positions that are in the wrong unit or frame, as the array as a whole shows."""
    positions, diameter = antennas.positions, antennas.diameter
    if len(positions) < 2:
        return
    spacing = float(np.median(_nearest(positions)))
    if spacing < (_IMPOSSIBLE * diameter if diameter else _SMALLEST):
        dishes = f"dishes of {diameter:g} m" if diameter else "antennas"
        raise InputError(
            f"The antennas' positions cannot be right: they put most {dishes} within "
            f"{spacing:.2g} m of another. Are they in metres? {_REMEDY}"
        )
    # Half of the antennas decide, so that one which is astray or on a hill does not.
    offsets = positions - np.median(positions, axis=0)
    rise, run = np.median(np.abs(offsets[:, 2])), np.median(np.hypot(*offsets[:, :2].T))
    if rise > _STEEPEST / np.sqrt(2) * run and len(positions) > 3:
        raise InputError(
            f"The antennas' positions cannot be right: their heights span "
            f"{np.ptp(positions[:, 2]):.3g} m in an array that is "
            f"{np.ptp(positions[:, :2], axis=0).max():.3g} m across. Local and geocentric axes "
            f"look mixed up, or the site is wrong. {_REMEDY}"
        )


def overlapping(antennas: Antennas) -> Boolean:
    """Mark the dishes that would cut into another."""
    if not antennas.diameter or len(antennas.numbers) < 2:
        return np.zeros(len(antennas.numbers), dtype=bool)
    return _nearest(antennas.positions) < _TOUCHING * antennas.diameter


def overlap_warning(antennas: Antennas) -> str:
    """Name those dishes."""
    nearest, close = _nearest(antennas.positions), overlapping(antennas)
    listed = antennas.numbers[close].tolist()
    which = f"antennas {listed}" if len(listed) <= 12 else f"{len(listed)} antennas"
    return CodedWarning(
        "dishes_overlap",
        f"The positions of {which} cannot be right, unless the diameter is wrong: they put dishes "
        f"of {antennas.diameter:g} m as little as {nearest.min():.2g} m apart. {_REMEDY}",
    )
