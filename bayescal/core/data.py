"""Plain containers. The axis order is always time, frequency, baseline."""

from typing import Any, TypeVar, overload

import attrs
import numpy as np
from numpy.typing import NDArray

from bayescal.core.errors import InputError

Real = NDArray[np.floating]
Complex = NDArray[np.complexfloating]
Integer = NDArray[np.integer]
Boolean = NDArray[np.bool_]
Inexact = NDArray[np.inexact]
"""An array that may be real or complex."""
Index = slice | Integer | Boolean | range | list[int]
"""A numpy index that keeps its axis."""
Json = dict[str, Any]
"""A parsed JSON object or TOML table."""

FloatOrArray = TypeVar("FloatOrArray", float, Real)
Number = TypeVar("Number", bound=np.number)
_Item = TypeVar("_Item", bound=np.generic)

SPEED_OF_LIGHT = 299_792_458.0
BOLTZMANN = 1.380649e-23
SIDEREAL_RATE = 7.292115e-5
"""The Earth's rotation in rad/s."""
SECONDS_PER_DAY = 86_400.0


def wavenumber(freqs: FloatOrArray) -> FloatOrArray:
    """Return 2πν/c in rad/m for frequencies in Hz."""
    return 2 * np.pi * freqs / SPEED_OF_LIGHT


def jansky_per_kelvin(freqs: FloatOrArray) -> FloatOrArray:
    """Return the Rayleigh–Jeans factor 2kν²/c² in Jy/(K sr) for frequencies in Hz."""
    return 2e26 * BOLTZMANN * (freqs / SPEED_OF_LIGHT) ** 2


def wrap_angle(angles: Real) -> Real:
    """Map angles in rad to [−π, π)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


@attrs.frozen(kw_only=True)
class Site:
    """A place on Earth: geodetic latitude and longitude in rad, height in m."""

    latitude: float
    longitude: float
    height: float


@attrs.frozen(kw_only=True, eq=False)
class Antennas:
    """The antennas of an array.

    Attributes:
        site: The origin of the positions.
        numbers: Shape (antenna,), ascending.
        positions: Shape (antenna, 3), east, north and up in m.
        diameter: The diameter of the dishes in m, if known.
        names: One for each antenna. pyuvdata matches gains to data by name.
        telescope: The array's name.
    """

    site: Site
    numbers: Integer
    positions: Real
    diameter: float | None = None
    names: tuple[str, ...] = attrs.field()
    telescope: str = "array"

    @names.default
    def _numbers_as_names(self) -> tuple[str, ...]:
        return tuple(str(number) for number in self.numbers)

    def __attrs_post_init__(self) -> None:
        if self.positions.shape != (len(self.numbers), 3) or not np.isfinite(self.positions).all():
            raise InputError("Antenna positions must be three finite numbers for each antenna.")
        if np.any(np.diff(self.numbers) <= 0):
            raise InputError("Antenna numbers must be distinct and ascending.")

    def index(self, numbers: Integer) -> Integer:
        """Return the row of each antenna number, in the shape of `numbers`."""
        rows = np.searchsorted(self.numbers, numbers)
        if not (np.append(self.numbers, np.nan)[rows] == numbers).all():
            absent = np.setdiff1d(numbers, self.numbers)
            raise InputError(f"The array has no position for antennas {absent.tolist()}.")
        return rows

    def select(self, numbers: Integer) -> "Antennas":
        """Keep the given antennas, which must be ascending."""
        rows = self.index(numbers)
        names = tuple(self.names[row] for row in rows)
        return attrs.evolve(self, numbers=numbers, positions=self.positions[rows], names=names)

    def baselines(self, pairs: Integer) -> Real:
        """Return x_q − x_p in m, shape (pair, 3), for antenna numbers (p, q), shape (pair, 2)."""
        first, second = self.index(pairs).T
        return self.positions[second] - self.positions[first]


@attrs.frozen(kw_only=True, eq=False)
class Axes:
    """When, and at which frequencies, something was observed.

    Attributes:
        times: Shape (time,), ascending Julian dates (UTC) of the integrations' centres.
        lsts: Shape (time,), apparent local sidereal times in rad.
        durations: Shape (time,), in s.
        freqs: Shape (frequency,), ascending, in Hz.
        widths: Shape (frequency,), of the channels in Hz.
    """

    times: Real
    lsts: Real
    durations: Real
    freqs: Real
    widths: Real

    def __attrs_post_init__(self) -> None:
        if np.any(np.diff(self.times) <= 0) or np.any(np.diff(self.freqs) <= 0):
            raise InputError("Times and frequencies must be distinct and ascending.")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of integrations and of channels."""
        return len(self.times), len(self.freqs)

    @property
    def seconds(self) -> Real:
        """The times in s from the first."""
        return (self.times - self.times[0]) * SECONDS_PER_DAY

    @property
    def bandwidth_times(self) -> Real:
        """Δν τ of the radiometer equation, shape (time, frequency)."""
        return np.outer(self.durations, self.widths)

    def select(self, times: Index = slice(None), freqs: Index = slice(None)) -> "Axes":
        """Keep some integrations and channels, each given as a numpy index."""
        return Axes(
            times=self.times[times],
            lsts=self.lsts[times],
            durations=self.durations[times],
            freqs=self.freqs[freqs],
            widths=self.widths[freqs],
        )


@attrs.frozen(kw_only=True)
class Pointing:
    """What some phased files track, over all of their times.

    Attributes:
        centres: The catalogue longitude and latitude in rad of each field.
        mount: "steered" for dishes that follow the field, "fixed" for antennas that cannot, and
            "other" for phased arrays and unstated mounts.
        directions: Shape (3, sample): east, north and up of the phase centre at each time.
    """

    centres: frozenset[tuple[float, float]]
    mount: str
    directions: Real = attrs.field(eq=False)


@attrs.frozen(kw_only=True, eq=False)
class Visibilities:
    """One polarisation of one block of data, by antenna pair.

    Attributes:
        antennas: The antennas that have data.
        axes: Times and channels.
        pol: "ee" or "nn"; "xx" or "yy" if the feeds' orientation is unknown; "rr" or "ll".
        pairs: Shape (pair, 2), antenna numbers. Autocorrelations are pairs too.
        data: Shape (time, frequency, pair), in any unit.
        nsamples: Shaped like `data`: how many baselines each datum averages. Zero means flagged.
        relative_gains: Shape (time, frequency, antenna), to be divided out; NaN means flagged.
            None if the data are redundant as they are.
        cut: The length in m beyond which the file's baselines were not read, if any were left.
        channel_order: Indexes `axes.freqs` in the file's own order, if that is another.
        warnings: Doubts that arose in reading.
        phase_paths: Shape (time, pair): b·ŝ towards the phase centre that the data track, in m.
            `data` are not phased: times exp(−2πi ν b·ŝ/c), they would be. None for a drift scan.
        pointing: What the files track, if they do.
        labelled: Whether the pairs only label redundant averages. An antenna whose gain is flagged
            then takes no data with it.
    """

    antennas: Antennas
    axes: Axes
    pol: str
    pairs: Integer
    data: Complex
    nsamples: Real
    relative_gains: Complex | None = None
    cut: float | None = None
    channel_order: Integer | None = None
    warnings: tuple[str, ...] = ()
    phase_paths: Real | None = None
    pointing: Pointing | None = None
    labelled: bool = False

    def __attrs_post_init__(self) -> None:
        shape = (*self.axes.shape, len(self.pairs))
        if self.data.shape != shape or self.nsamples.shape != shape:
            raise InputError(
                f"data and nsamples must have shape (time, frequency, pair) = {shape}, "
                f"not {self.data.shape} and {self.nsamples.shape}."
            )
        if self.phase_paths is not None and self.phase_paths.shape != shape[::2]:
            raise InputError(
                f"phase_paths must have shape (time, pair) = {shape[::2]}, "
                f"not {self.phase_paths.shape}."
            )
        shape = (*self.axes.shape, len(self.antennas.numbers))
        if self.relative_gains is not None and self.relative_gains.shape != shape:
            raise InputError(
                f"relative_gains must have shape (time, frequency, antenna) = {shape}, "
                f"not {self.relative_gains.shape}."
            )

    def autocorrelations(self) -> Real:
        """Return each antenna's, shape (time, frequency, antenna), zero if flagged or absent."""
        first, second = self.antennas.index(self.pairs).T
        own, autos = first == second, np.zeros((*self.axes.shape, len(self.antennas.numbers)))
        autos[..., first[own]] = np.where(self.nsamples[..., own] > 0, abs(self.data[..., own]), 0)
        return autos

    def radiometer_variance(self) -> Real:
        """Return σ² = V_pp V_qq / (2 Δν τ) for `nsamples` = 1, NaN without autocorrelations."""
        first, second = self.antennas.index(self.pairs).T
        autos = filled_autocorrelations(self.autocorrelations())
        scaled = (
            (autos / np.sqrt(2 * self.axes.bandwidth_times)[..., None]).transpose(2, 0, 1).copy()
        )
        variance = scaled[first]
        variance *= scaled[second]
        return variance.transpose(1, 2, 0)


def usable(values: Inexact) -> Boolean:
    """Mark what is finite and not exactly zero: correlators write zeros for lost packets."""
    return np.isfinite(values) & np.asarray(values, dtype=bool)


@overload
def divide_or_zero(numerator: float, denominator: Real) -> Real: ...
@overload
def divide_or_zero(numerator: NDArray[Number], denominator: Real) -> NDArray[Number]: ...
def divide_or_zero(numerator: float | NDArray[np.number], denominator: Real) -> NDArray[np.number]:
    """Divide, giving zero where the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotients = np.asarray(np.divide(numerator, denominator))
    np.copyto(quotients, 0, where=denominator == 0)
    return quotients


def of_pairs(values: NDArray[_Item], rows: Integer | Boolean) -> NDArray[_Item]:
    """Return `values[..., rows]`. That is far quicker this way if the pairs lie first in memory."""
    return np.moveaxis(np.moveaxis(values, -1, 0)[rows], 0, -1)


def filled_autocorrelations(autos: Real) -> Real:
    """Fill the zeros in (time, frequency, antenna) from other times, other antennas, or NaN."""
    for axis in (0, 2):
        mean = divide_or_zero(autos.sum(axis, keepdims=True), (autos > 0).sum(axis, keepdims=True))
        autos = np.where(autos > 0, autos, mean)
    return np.where(autos > 0, autos, np.nan)
