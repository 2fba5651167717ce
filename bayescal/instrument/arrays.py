"""Where the antennas stand."""

from abc import ABC, abstractmethod
from pathlib import Path

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Antennas, Site, wrap_angle
from bayescal.core.errors import InputError
from bayescal.core.remarks import Remarking
from bayescal.formats.limits import MOST_ANTENNAS
from bayescal.formats.tables import Table, read_table
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.instrument.positions import check_positions

_NUMBER_COLUMNS = ("number", "antenna", "ant", "antenna_number", "id")
_POSITION_COLUMNS = (
    ("east", "e", "easting", "x"),
    ("north", "n", "northing", "y"),
    ("up", "u", "height", "elevation", "elev", "altitude", "alt", "h", "z"),
)
# Each antenna keeps others off four times the ground that it fills. While they fill no more than
# this share of a disc, there is therefore always room for the next.
_MOST_FILLED = 0.25
_RELEVANT = r"east|north|up|height|elev|alt|level|^[xyzenuh]$"


class Array(ABC):
    """A site and its antenna positions."""

    @abstractmethod
    def antennas(self) -> Antennas:
        """Return the antennas, with positions east, north and up of the site in m."""


@attrs.frozen(kw_only=True)
class _SitedArray(Array):
    """An array whose site is a parameter. The default is the site of the paper's HERA."""

    latitude: float = fields.quantity("rad", default="-30.721 deg", within=(-np.pi / 2, np.pi / 2))
    longitude: float = fields.quantity("rad", default="21.411 deg", within=(-2 * np.pi, 2 * np.pi))
    height: float = fields.quantity("m", default=1050.0, within=(-500, 10_000))

    @property
    def site(self) -> Site:
        return Site(latitude=self.latitude, longitude=self.longitude, height=self.height)


@attrs.frozen(kw_only=True)
class HexArray(_SitedArray):
    """A close-packed hexagon with `side` antennas along each edge.

    Rows run from west to east and are numbered from the south.
    """

    side: int = fields.integer(default=11, minimum=2)
    spacing: float = fields.quantity("m", default=14.6, within=(0.1, 1000))

    def __attrs_post_init__(self) -> None:
        if (count := 3 * self.side * (self.side - 1) + 1) > MOST_ANTENNAS:
            raise InputError(
                f"A side of {self.side} makes {count:,} antennas, over the limit of "
                f"{MOST_ANTENNAS:,}. side counts the antennas along one edge."
            )

    def antennas(self) -> Antennas:
        rows = [(row, 2 * self.side - 1 - abs(row)) for row in range(1 - self.side, self.side)]
        unit = [(n - (size - 1) / 2, row * 0.75**0.5, 0) for row, size in rows for n in range(size)]
        return Antennas(
            site=self.site, numbers=np.arange(len(unit)), positions=self.spacing * np.array(unit)
        )


@attrs.frozen(kw_only=True)
class RandomArray(_SitedArray):
    """Antennas strewn evenly over a disc, like the core of the MWA or of LOFAR. None is redundant.

    Attributes:
        count: How many there are.
        radius: That of the disc.
        min_spacing: No two stand closer than this.
        seed: Of the positions.
    """

    count: int = fields.integer(default=32, minimum=2, maximum=MOST_ANTENNAS)
    radius: float = fields.quantity("m", default=100.0, within=(0.1, 1e5))
    min_spacing: float = fields.quantity("m", default=15.0, within=(0, 1e5))
    seed: int = fields.integer(default=0, minimum=0)

    def __attrs_post_init__(self) -> None:
        if self.count * (self.min_spacing / 2 / self.radius) ** 2 > _MOST_FILLED:
            raise InputError(
                f"{self.count} antennas that are {self.min_spacing:g} m apart cannot be strewn "
                f"within a radius of {self.radius:g} m. Raise radius, or lower min_spacing."
            )

    def antennas(self) -> Antennas:
        rng, places = np.random.default_rng(self.seed), np.empty(0, dtype=complex)
        while len(places) < self.count:
            place = self.radius * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
            if (np.abs(places - place) >= self.min_spacing).all():
                places = np.append(places, place)
        positions = np.c_[places.real, places.imag, np.zeros(self.count)]
        return Antennas(site=self.site, numbers=np.arange(self.count), positions=positions)


@attrs.frozen(kw_only=True)
class HeaderArray(Array):
    """The antennas that have data in a visibility file."""

    file: Path = fields.path()

    def antennas(self) -> Antennas:
        return VisibilityFiles.open([self.file]).antennas


@attrs.frozen(kw_only=True)
class TableArray(_SitedArray, Remarking):
    """Antennas from a table with the columns number, east, north and optionally up."""

    file: Path = fields.path()

    def _table(self) -> Table:
        return read_table(self.file, "an antenna table", _POSITION_COLUMNS[0])

    def _remarks(self) -> list[str]:
        table = self._table()
        roles = {names[0]: table.find(*names) for names in (_NUMBER_COLUMNS, *_POSITION_COLUMNS)}
        flat = "" if roles["up"] else " It has no heights, so the array is taken to be flat."
        return [table.account(roles, _RELEVANT) + flat]

    def antennas(self) -> Antennas:
        table = self._table()
        east, north = (table.numbers(table.require(*names), "m") for names in _POSITION_COLUMNS[:2])
        up = table.find(*_POSITION_COLUMNS[2])
        positions = np.c_[east, north, table.numbers(up, "m") if up else np.zeros(len(east))]
        numbers = table.numbers(table.require(*_NUMBER_COLUMNS), "")
        if np.any(numbers % 1) or numbers.min() < 0 or len(set(numbers)) < len(numbers):
            raise InputError(f"{self.file}: antenna numbers must be distinct whole numbers.")
        if np.abs(positions).max() > 2e5:
            raise InputError(
                f"{self.file}: the positions lie over 200 km from the site. Give them east, north "
                "and up of the site, not geocentric."
            )
        # Offsets along the Earth's own axes, as pyuvdata keeps them, make a steeply tilted plane.
        if np.ptp(positions[:, 2]) > 0.25 * np.ptp(positions[:, :2], axis=0).max() and up == "z":
            raise InputError(
                f"{self.file}: x, y and z look geocentric. Give the positions in columns named "
                "east, north and up."
            )
        order = np.argsort(numbers)
        return Antennas(
            site=self.site, numbers=numbers[order].astype(int), positions=positions[order]
        )


def placed(array: Array | None, antennas: Antennas) -> Antennas:
    """Return the data's antennas at the positions of an array, if one is given.

    Positions that cannot be right are refused.
    """
    if array is None:
        check_positions(antennas)
        return antennas
    surveyed = array.antennas().select(antennas.numbers)
    apart = np.abs(
        wrap_angle(
            np.array(
                [
                    surveyed.site.latitude - antennas.site.latitude,
                    surveyed.site.longitude - antennas.site.longitude,
                ]
            )
        )
    )
    if apart.max() > np.radians(0.1):
        raise InputError(
            f"The array stands at latitude {np.degrees(surveyed.site.latitude):.3f}°, longitude "
            f"{np.degrees(surveyed.site.longitude):.3f}°, but the data were taken at "
            f"{np.degrees(antennas.site.latitude):.3f}°, "
            f"{np.degrees(antennas.site.longitude):.3f}°."
        )
    moved = attrs.evolve(
        antennas, positions=surveyed.positions, diameter=surveyed.diameter or antennas.diameter
    )
    check_positions(moved)
    return moved
