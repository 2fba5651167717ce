"""What the headers of pyuvdata's objects mean in bayescal's terms."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import erfa
import numpy as np

from bayescal.core.data import (
    SECONDS_PER_DAY,
    SIDEREAL_RATE,
    Antennas,
    Axes,
    Integer,
    Real,
    Site,
    wrap_angle,
)
from bayescal.core.errors import InputError
from bayescal.core.warning import CodedWarning
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    from astropy.coordinates import EarthLocation
    from pyuvdata import Telescope

# The AIPS codes of the correlations, which pyuvdata uses too.
POL_NUMBERS = {"xx": -5, "yy": -6, "xy": -7, "yx": -8, "rr": -1, "ll": -2, "rl": -3, "lr": -4}
TIME_TOLERANCE = 0.01 / SECONDS_PER_DAY
"""Julian dates closer than this are one integration. Double precision rounds them to 40 µs."""
FREQUENCY_TOLERANCE = 1.0
"""Frequencies closer than this, in Hz, are one channel."""


def pol_name(number: int, x_orientation: str | None) -> str | None:
    """Name a correlation by its feeds: by their directions, if they are linear and known."""
    name = next((name for name, known in POL_NUMBERS.items() if known == number), None)
    if name is None or x_orientation is None:
        return name
    return name.translate(str.maketrans("xy", "en" if x_orientation == "east" else "ne"))


def feed_letters(pols: Iterable[str], x_orientation: str | None) -> str:
    """Name the two feeds of some correlations, in the order of pyuvdata's numbers."""
    if any(pol[0] in "rl" for pol in pols):
        return "rl"
    return {None: "xy", "east": "en", "north": "ne"}[x_orientation]


def mend_positions(telescope: "Telescope", used: Integer, path: Path) -> None:
    """Move to the site any unused antenna that has a placeholder for its position."""
    if telescope.antenna_positions is None:
        return
    # The placeholders are NaN and the Earth's centre, which is far more than 1,000 km away.
    astray = ~(np.linalg.norm(telescope.antenna_positions, axis=1) < 1e6)
    if (lost := np.intersect1d(np.asarray(telescope.antenna_numbers)[astray], used)).size:
        raise InputError(f"{path} gives antennas {lost.tolist()} no position near its site.")
    telescope.antenna_positions[astray] = 0


def antennas_of(telescope: "Telescope") -> Antennas:
    """Convert a pyuvdata `Telescope`."""
    location, order = telescope.location, np.argsort(telescope.antenna_numbers)
    diameters = telescope.antenna_diameters
    diameter = None if diameters is None else float(np.median(diameters))
    return Antennas(
        site=Site(
            latitude=float(location.lat.rad),
            longitude=float(location.lon.rad),
            height=float(location.height.to_value("m")),
        ),
        numbers=np.asarray(telescope.antenna_numbers, dtype=int)[order],
        positions=telescope.get_enu_antpos()[order],
        diameter=diameter or None,
        names=tuple(str(telescope.antenna_names[row]) for row in order),
        telescope=str(telescope.name),
    )


def earth_location(site: Site) -> "EarthLocation":
    """Return the site as an astropy `EarthLocation`."""
    from astropy.coordinates import EarthLocation

    return EarthLocation.from_geodetic(
        np.degrees(site.longitude), np.degrees(site.latitude), site.height
    )


def telescope_of(antennas: Antennas) -> "Telescope":
    """Build a pyuvdata `Telescope` whose x feeds point east."""
    from pyuvdata import Telescope, utils

    location = earth_location(antennas.site)
    centre = [part.to_value("m") for part in location.geocentric]
    count = len(antennas.numbers)
    return Telescope.new(
        name=antennas.telescope,
        instrument=antennas.telescope,
        antenna_names=list(antennas.names),
        location=location,
        antenna_numbers=antennas.numbers,
        antenna_positions=utils.ECEF_from_ENU(antennas.positions, center_loc=location) - centre,
        antenna_diameters=np.full(count, antennas.diameter) if antennas.diameter else None,
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )


def sidereal_times(times: Real, site: Site) -> Real:
    """Return apparent local sidereal times in rad for Julian dates."""
    from pyuvdata import utils

    with offline():
        return utils.get_lst_for_time(times, telescope_loc=earth_location(site))


def sidereal_warnings(axes: Axes, site: Site) -> list[str]:
    """Warn if a header's LSTs disagree with its dates by more than UT1 − UTC can explain."""
    expected = erfa.gst00b(axes.times, 0.0) + site.longitude
    seconds = np.abs(wrap_angle(axes.lsts - expected)).max() / SIDEREAL_RATE
    if seconds < 2:
        return []
    return [
        CodedWarning(
            "lst_mismatch",
            f"The data's LSTs differ by {seconds:.0f} s from those of their dates and site. The "
            "LSTs are used, so if they are the wrong ones, the tip is biased.",
        )
    ]


def distinct(values: Real, tolerance: float) -> Integer:
    """Index one of each run of values that lie within `tolerance`, in ascending order."""
    order = np.argsort(values, kind="stable")
    return order[np.diff(values[order], prepend=-np.inf) > tolerance]


def match(values: Real, grid: Real, tolerance: float | Real) -> Integer:
    """Index the nearest point of `grid` for each value, or give −1 if none is within tolerance."""
    order = np.argsort(grid)
    nearest = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, values)]
    return np.where(np.abs(grid[nearest] - values) <= tolerance, nearest, -1)
