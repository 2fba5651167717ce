"""Writing antenna gains so that pyuvdata's `uvcalibrate` applies them as they are."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import Axes, Boolean, Complex, Integer, Real, usable
from bayescal.formats import headers
from bayescal.formats.hdf5_writing import hdf5_file
from bayescal.formats.names import write_hdf5
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    import h5py
    from pyuvdata import Telescope, UVCal

SMALLEST_PRODUCT = 1e-7
"""`uvcalibrate` flags data whose two gains multiply to less than about 1e-8."""
FEEDS_TIED = "FEEDTIED"
"""The header keyword that says whether the phase between the two feeds is solved."""

# Any format but calh5 is built whole in memory. Each gain is allowed three times its own 16 bytes,
# for copies, flags and qualities, so that the budget holds 42 million gains.
_MOST_BYTES, _BYTES_A_GAIN = 2e9, 48

_ABSOLUTE = {
    "cal_style": "sky",
    "ref_antenna_name": "none",
    "sky_catalog": "see the configuration in the bayescal result",
}


def convention_for(smallest: float, largest: float) -> str:
    """Choose "divide", unless gains with these extreme products are safer inverted."""
    return "multiply" if smallest < SMALLEST_PRODUCT and smallest < 1 / largest else "divide"


def to_divide(uvcal: "UVCal") -> "UVCal":
    """Return a copy whose gains have the convention "divide"."""
    uvcal = uvcal.copy()
    if uvcal.gain_convention == "multiply":
        uvcal.gain_array, uvcal.gain_convention = 1 / uvcal.gain_array, "divide"
    return uvcal


def run_of(indices: int | Integer) -> int | slice | Integer:
    """Index some ascending places of a dataset. HDF5 takes a slice far faster than a list."""
    if isinstance(indices, np.ndarray) and indices.size and (np.diff(indices) == 1).all():
        return slice(indices[0], indices[-1] + 1)
    return indices


def extreme_products(gains: Complex) -> tuple[float, float]:
    """Return the least and the greatest |g|² of the unflagged gains."""
    products = np.abs(gains[usable(gains)]) ** 2
    return float(products.min(initial=np.inf)), float(products.max(initial=0))


@attrs.frozen(eq=False)
class GainBlock:
    """Gains of one polarisation, for some times and channels.

    Attributes:
        gains: Shape (time, frequency, antenna), NaN where flagged.
        chi2: Shape (time, frequency): χ² of the redundant fit, per degree of freedom.
        antenna_chi2: χ² of the redundant fit for each antenna.
    """

    pol: str
    axes: Axes
    gains: Complex
    chi2: Real | None = None
    antenna_chi2: Real | None = None

    def qualities(self, order: Integer) -> dict[str, Real]:
        """Return χ² by calh5's names, with its axes and these channels. Zero means unknown."""
        if self.chi2 is None or self.antenna_chi2 is None:
            return {}
        named = {"qualities": self.antenna_chi2, "total_qualities": self.chi2}
        return {name: np.nan_to_num(each[:, order].T, posinf=0) for name, each in named.items()}


@attrs.frozen(kw_only=True, eq=False)
class GainLayout:
    """The shape of a gain file.

    Attributes:
        telescope: A pyuvdata `Telescope`.
        numbers: The antennas that have gains.
        axes: Times and channels.
        order: Indexes `axes.freqs` in the data's own order. `uvcalibrate` assumes that order.
        windows: The spectral window of each channel, in that order.
        pols: Parallel-hand correlations.
        convention: "divide" or "multiply".
        history: The text for the header's history.
        absolute: Whether the gains are tied to the sky. If not, they are redundant ones.
        scale: The `gain_scale` and `pol_convention` of absolute gains.
        feeds_tied: Whether the phase between the two feeds is solved throughout.
        keywords: Those of `measurement_sets` that hold for the data.
    """

    telescope: "Telescope"
    numbers: Integer
    axes: Axes
    order: Integer
    windows: Integer
    pols: tuple[str, ...]
    convention: str
    history: str = "Absolute calibration by bayescal."
    absolute: bool = True
    scale: tuple[str | None, str | None] = ("Jy", "avg")
    feeds_tied: bool = False
    keywords: tuple[str, ...] = ()

    @property
    def feeds(self) -> str:
        """The letters of the two feeds, in the order of pyuvdata's numbers."""
        return headers.feed_letters(self.pols, self.telescope.get_x_orientation_from_feeds())

    @property
    def jones_numbers(self) -> list[int]:
        """pyuvdata's number for each of `pols`."""
        return [self.jones_number(pol) for pol in self.pols]

    def jones_number(self, pol: str) -> int:
        """Return that of a parallel hand, and zero for another name."""
        orientation = self.telescope.get_x_orientation_from_feeds() or "east"
        numbers = {headers.pol_name(number, orientation): number for number in (-5, -6)}
        return headers.POL_NUMBERS.get(pol) or numbers.get(pol, 0)

    def _stored(self, gains: Complex) -> tuple[Complex, Boolean]:
        """Turn (time, frequency, antenna) with NaN into pyuvdata's gains and flags."""
        good = usable(gains)
        values = np.where(good, gains, 1)
        values = 1 / values if self.convention == "multiply" else values
        return values[:, self.order].T, ~good[:, self.order].T

    def uvcal(self, blocks: Sequence[GainBlock], rows: slice = slice(None)) -> "UVCal":
        """Build a `UVCal` from one block for each polarisation that has gains."""
        from pyuvdata import UVCal

        axes, telescope = self.axes.select(times=rows), self.telescope.copy()
        with offline():
            if self.feeds == "rl":
                if telescope.feed_angle is None or "r" not in telescope.feed_array:
                    telescope.set_feeds_from_x_orientation("east", feeds=["r", "l"])
            elif telescope.get_x_orientation_from_feeds() is None:
                telescope.set_feeds_from_x_orientation("east", feeds=["x", "y"])
            if telescope.mount_type is None:
                telescope.mount_type = ["fixed"] * telescope.Nants
            jones = self.jones_numbers
            uvcal = UVCal.new(
                gain_convention=self.convention,
                jones_array=np.array(sorted(jones, reverse=True)),
                telescope=telescope,
                update_telescope_from_known=False,
                time_array=axes.times,
                integration_time=axes.durations,
                freq_array=axes.freqs[self.order],
                channel_width=axes.widths[self.order],
                flex_spw_id_array=self.windows,
                ant_array=self.numbers,
                extra_keywords={FEEDS_TIED: self.feeds_tied, **dict.fromkeys(self.keywords, True)},
                history=self.history,
                empty=True,
                **(_ABSOLUTE if self.absolute else {"cal_style": "redundant"}),
            )
        if self.absolute:
            uvcal.gain_scale, uvcal.pol_convention = self.scale
        uvcal.gain_array[:], uvcal.flag_array[:] = 1, True
        uvcal.quality_array = uvcal.total_quality_array = None
        if any(block.chi2 is not None for block in blocks):
            uvcal.quality_array = np.zeros(uvcal.gain_array.shape)
            uvcal.total_quality_array = np.zeros(uvcal.gain_array.shape[1:])
        for block in blocks:
            column = uvcal.jones_array.tolist().index(jones[self.pols.index(block.pol)])
            uvcal.gain_array[..., column], uvcal.flag_array[..., column] = self._stored(block.gains)
            if qualities := block.qualities(self.order):
                uvcal.quality_array[..., column] = qualities["qualities"]
                uvcal.total_quality_array[..., column] = qualities["total_qualities"]
        return uvcal

    def write_calh5(self, path: Path, blocks: Iterable[GainBlock]) -> str:
        """Write a file block by block, so that a night's gains are never in memory at once.

        The convention that suits the gains is known only after the last block. It is returned.

        Args:
            path: The new file. Whatever no block covers is flagged.
            blocks: In any order.
        """
        seed = self.uvcal([], slice(1))
        jones = dict(zip(self.pols, self.jones_numbers, strict=True))
        write_hdf5(seed, path)
        # pyuvdata cannot write a part of a calh5 file, so its one-time file is stretched in place.
        with hdf5_file(path, "r+") as file:
            values = self._stretch(file)
            smallest, largest = np.inf, 0.0
            for block in blocks:
                column = seed.jones_array.tolist().index(jones[block.pol])
                self._paste(file["Data"], block, column)
                least, most = extreme_products(block.gains)
                smallest, largest = min(smallest, least), max(largest, most)
            if (convention := convention_for(smallest, largest)) != self.convention:
                for chunk in values.iter_chunks():
                    values[chunk] = 1 / values[chunk]
                del file["Header/gain_convention"]
                file["Header/gain_convention"] = np.bytes_(convention)
        return convention

    def _paste(self, data: "h5py.Group", block: GainBlock, column: int) -> None:
        rows = headers.match(block.axes.times, self.axes.times, headers.TIME_TOLERANCE)
        inner = headers.match(
            self.axes.freqs[self.order], block.axes.freqs, headers.FREQUENCY_TOLERANCE
        )
        channels = np.flatnonzero(inner >= 0)
        stored = attrs.evolve(self, order=inner[channels])._stored(block.gains)
        arrays = dict(zip(("gains", "flags"), stored, strict=True)) | block.qualities(
            inner[channels]
        )
        for name, values in arrays.items():
            if name not in data:
                axes = slice(3 - values.ndim, None)
                shape, chunks = data["gains"].shape[axes], data["gains"].chunks[axes]
                data.create_dataset(name, shape, np.float32, chunks=chunks)
            for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) > 1) + 1):
                place = np.s_[..., run_of(channels), run_of(rows[run]), column]
                data[name][place] = values[..., run_of(run)]

    def _stretch(self, file: "h5py.File") -> "h5py.Dataset":
        """Give a one-time calh5 file all the times, all flagged. Return its gains."""
        lsts = headers.sidereal_times(self.axes.times, headers.antennas_of(self.telescope).site)
        stretched = {
            "Ntimes": len(lsts),
            "time_array": self.axes.times,
            "lst_array": lsts,
            "integration_time": self.axes.durations,
        }
        for name, value in stretched.items():
            del file["Header"][name]
            file["Header"][name] = value
        del file["Data/gains"], file["Data/flags"]
        shape = (len(self.numbers), len(self.order), len(lsts), len(self.pols))
        chunks = (*np.minimum(shape[:3], (4, 128, 32)), 1)
        values = file.create_dataset("Data/gains", shape, complex, chunks=chunks, fillvalue=1 + 0j)
        file.create_dataset(
            "Data/flags", shape, bool, chunks=chunks, fillvalue=True, compression="lzf"
        )
        return values


def too_large(layout: GainLayout, times: int, form: str) -> str | None:
    """Say so if gains of this many times cannot be held in memory, to be written as `form`."""
    size = float(times) * len(layout.axes.freqs) * len(layout.numbers) * len(layout.pols)
    if _BYTES_A_GAIN * size > _MOST_BYTES:
        return f"These gains need over 2 GB as {form}, which is written whole."
    return None
