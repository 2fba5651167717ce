"""Directions on the sky, and how the turning Earth carries them past an array."""

from functools import cached_property

import attrs
import erfa
import numpy as np

from bayescal.core.data import SIDEREAL_RATE, SPEED_OF_LIGHT, Complex, Real, wrap_angle

# Precession and aberration change too slowly for the exact TT − UTC to matter.
_TT_MINUS_UTC_DAYS = 69.2 / 86_400
# A few arrays of this many values fit a processor's cache.
_IN_CACHE = 2**14


@attrs.frozen(eq=False)
class Directions:
    """Directions seen from the array.

    Attributes:
        enu: Shape (3, direction): the east, north and up parts of unit vectors.
    """

    enu: Real

    def __len__(self) -> int:
        return self.enu.shape[1]

    @cached_property
    def sin_zenith_angle(self) -> Real:
        """Shape (direction,)."""
        return np.sqrt(self.enu[0] ** 2 + self.enu[1] ** 2)

    @cached_property
    def zenith_angle(self) -> Real:
        """Shape (direction,), in rad."""
        return np.arctan2(self.sin_zenith_angle, self.enu[2])

    @cached_property
    def azimuth(self) -> Real:
        """Shape (direction,), in rad from east towards north, as in pyuvdata."""
        return np.arctan2(self.enu[1], self.enu[0]) % (2 * np.pi)

    @cached_property
    def crossed_dipoles(self) -> Real:
        """The Jones matrix of ideal feeds along east and north, shape (2, 2, direction).

        Element [f, c] is the projection of feed f on the unit vector of growing azimuth (c = 0)
        or of growing zenith angle (c = 1).
        """
        off_zenith = self.sin_zenith_angle > 0
        radius = np.where(off_zenith, self.sin_zenith_angle, 1)
        cos, sin = np.where(off_zenith, self.enu[0] / radius, 1), self.enu[1] / radius
        return np.array([[-sin, self.enu[2] * cos], [cos, self.enu[2] * sin]])

    def position_angle(self, pole: Real) -> Real:
        """Return the angle in rad from the azimuth vector to the direction of a pole.

        It grows towards the zenith-angle vector. `pole` is east, north and up, shape (3,).
        """
        along = np.tensordot(pole[:2], self.crossed_dipoles, axes=1)
        return np.arctan2(along[1] - pole[2] * self.sin_zenith_angle, along[0])


def unit_vectors(ra: Real, dec: Real) -> Real:
    """Return unit vectors of shape (3, ...) for longitudes and latitudes in rad."""
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def equatorial_to_enu(lst: float, latitude: float) -> Real:
    """Return the rotation from the true equator and equinox of date to east, north and up."""
    sin, cos = np.sin(latitude), np.cos(latitude)
    turn = np.array([[np.cos(lst), np.sin(lst), 0], [-np.sin(lst), np.cos(lst), 0], [0, 0, 1]])
    return np.array([[0, 1, 0], [-sin, 0, cos], [cos, 0, sin]]) @ turn


def precession(time: float) -> Real:
    """Return the rotation from ICRS to the true equator and equinox of a Julian date."""
    return erfa.pnm06a(time, _TT_MINUS_UTC_DAYS)


def aberrate(vectors: Real, time: float) -> Real:
    """Shift ICRS unit vectors, shape (3, direction), by the Earth's orbital motion (20″)."""
    velocity = erfa.epv00(time, _TT_MINUS_UTC_DAYS)[1]["v"] / erfa.DC
    moved = vectors + velocity[:, None]
    return moved / np.sqrt(np.einsum("id,id->d", moved, moved))


def icrs_to_enu(time: float, lst: float, latitude: float) -> Real:
    """Return the rotation from ICRS to east, north and up. Its last row is the zenith."""
    return equatorial_to_enu(lst, latitude) @ precession(time)


def fringe_stop(
    lst_offsets: Real,
    freqs: Real,
    baselines: Real,
    latitude: float,
    dtype: type[np.complexfloating] = np.complex128,
) -> Complex:
    """Return the factors that rephase drift-scan data to the zenith of another sidereal time.

    Args:
        lst_offsets: Shape (time,): the data's LSTs minus the wanted LST, in rad.
        freqs: Shape (frequency,), in Hz.
        baselines: Shape (baseline, 3), in m.
        latitude: In rad.
        dtype: That of the factors.

    Returns:
        Shape (time, frequency, baseline).
    """
    centre = equatorial_to_enu(0.0, latitude)[2]
    seen = np.array([equatorial_to_enu(offset, latitude) @ centre for offset in lst_offsets])
    paths = (seen.reshape(-1, 3) - [0, 0, 1]) @ baselines.T
    return fringes(-paths.T, freqs, dtype).transpose(1, 2, 0)


def zeniths_at_date(times: Real, lsts: Real, latitude: float, date: float) -> tuple[Real, Real]:
    """Tell where the points of the sky that were overhead at some times stand on another date.

    Precession and aberration move them by up to 50″ a year, and by 20″ with the seasons. Returns
    the LSTs at which they then transit, and how far north of the zenith they pass, in rad.
    """
    zeniths = unit_vectors(lsts, np.full(len(lsts), latitude))
    days = np.round(times - date)
    for day in np.unique(days[days != 0]):
        seen = precession(date + day).T @ zeniths[:, days == day]
        true = 2 * seen - aberrate(seen, date + day)
        zeniths[:, days == day] = precession(date) @ aberrate(
            true / np.linalg.norm(true, axis=0), date
        )
    turns = wrap_angle(np.arctan2(zeniths[1], zeniths[0]) - lsts)
    return lsts + turns * (days != 0), (np.arcsin(zeniths[2]) - latitude) * (days != 0)


def drifting_zenith(seconds: Real, latitude: float) -> Real:
    """Return east, north and up of the point that passes overhead at the middle time."""
    centre, angles = equatorial_to_enu(0.0, latitude)[2], SIDEREAL_RATE * (seconds - seconds.mean())
    return np.array([equatorial_to_enu(angle, latitude) @ centre for angle in angles])


def fringes(paths: Real, freqs: Real, dtype: type[np.complexfloating] = np.complex128) -> Complex:
    """Return exp(2πi ν path/c) for paths in m, with the frequencies on a further axis."""
    values, rates = np.empty((*paths.shape, len(freqs)), dtype), freqs / SPEED_OF_LIGHT
    flat, rows, step = paths.ravel(), values.reshape(-1, len(freqs)), -(-_IN_CACHE // len(freqs))
    for start in range(0, len(flat), step):
        turns, into = np.outer(flat[start : start + step], rates), rows[start : start + step]
        # Without their whole turns, the phases fit single precision, whose sines are far quicker.
        phases = (turns - np.rint(turns)).astype(into.real.dtype) * (2 * np.pi)
        into.real, into.imag = np.cos(phases), np.sin(phases)
    return values
