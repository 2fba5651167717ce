"""A night's gain files as one calh5 file, whose feeds can be read and written a few at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import h5py
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Axes, Boolean, Complex, Integer, usable
from bayescal.core.errors import InputError
from bayescal.formats import headers
from bayescal.formats.gain_files import GainFiles, open_uvcal
from bayescal.formats.gain_writing import FEEDS_TIED, GainBlock, GainLayout, run_of
from bayescal.formats.measurement_sets import SAME_SIGN, WINDOWS_ARE_ROWS
from bayescal.formats.reading import reading
from bayescal.formats.visibility_files import joined_axes

if TYPE_CHECKING:
    from pyuvdata import Telescope

# A night's gains are handled in pieces of this many, which take 64 MB in double precision.
_GAINS_AT_ONCE = 4e6


def layout_of(path: Path) -> GainLayout:
    """Read the header of a gain file."""
    uvcal = open_uvcal(path, None, header_only=True)
    GainFiles.open([path], uvcal.telescope)
    times = uvcal.time_array if uvcal.time_range is None else uvcal.time_range.mean(axis=1)
    durations = np.broadcast_to(uvcal.integration_time, times.shape).astype(float)
    if uvcal.time_range is not None:
        durations = np.maximum(durations, np.ptp(uvcal.time_range, axis=1) * SECONDS_PER_DAY)
    if not durations.all():
        durations = np.full(
            len(times),
            np.median(np.diff(np.sort(times))) * SECONDS_PER_DAY if len(times) > 1 else 1,
        )
    rows, channels = np.argsort(times), np.argsort(uvcal.freq_array)
    orientation = uvcal.telescope.get_x_orientation_from_feeds()
    names = (headers.pol_name(number, orientation) for number in uvcal.jones_array)
    return GainLayout(
        telescope=uvcal.telescope,
        numbers=np.sort(uvcal.ant_array),
        axes=Axes(
            times=times[rows],
            lsts=headers.sidereal_times(times[rows], headers.antennas_of(uvcal.telescope).site),
            durations=durations[rows],
            freqs=uvcal.freq_array[channels],
            widths=np.abs(uvcal.channel_width[channels]),
        ),
        order=np.argsort(channels),
        windows=uvcal.flex_spw_id_array,
        pols=tuple(sorted({name for name in names if name and name[0] == name[1]})),
        convention="divide",
        history=uvcal.history,
        absolute=uvcal.cal_style == "sky" or uvcal.gain_scale is not None,
        scale=(uvcal.gain_scale, uvcal.pol_convention),
        feeds_tied=bool((uvcal.extra_keywords or {}).get(FEEDS_TIED, True)),
        keywords=tuple(
            key for key in (SAME_SIGN, WINDOWS_ARE_ROWS) if key in (uvcal.extra_keywords or {})
        ),
    )


def _all_antennas(layouts: Mapping[Path, GainLayout]) -> "Telescope":
    """Return the first file's telescope, with the antennas that only later headers list."""
    telescope = next(iter(layouts.values())).telescope
    for path, layout in layouts.items():
        if not np.isin(layout.numbers, telescope.antenna_numbers).all():
            with reading(path, "gains for the same telescope as the other files"):
                telescope = telescope + layout.telescope
    return telescope


def merge(paths: Sequence[Path], out: Path) -> GainLayout:
    """Write the gains of some files as one file."""
    layouts = {path: layout_of(path) for path in dict.fromkeys(paths)}
    if not layouts:
        raise InputError("No gain files were given.")
    first, *others = layouts.values()
    axes = joined_axes([each.axes for each in layouts.values()])
    same = len(axes.freqs) == len(first.axes.freqs)
    layout = attrs.evolve(
        first,
        telescope=_all_antennas(layouts),
        axes=axes,
        numbers=np.unique(np.concatenate([each.numbers for each in layouts.values()])),
        order=first.order if same else np.arange(len(axes.freqs)),
        windows=first.windows if same else np.zeros(len(axes.freqs), dtype=int),
        pols=tuple(sorted({pol for each in layouts.values() for pol in each.pols})),
        feeds_tied=all(each.feeds_tied for each in layouts.values()),
    )
    if any(each.absolute != first.absolute for each in others):
        raise InputError("Only some of these gains are absolute. Smooth each kind by itself.")
    if any(each.scale != first.scale for each in others):
        raise InputError("These gains differ in their gain_scale or pol_convention.")
    if np.ptp(axes.times) > 1:
        raise InputError("These gains span more than a day. Smooth each night by itself.")
    files = GainFiles.open(layouts, layout.telescope)

    def blocks() -> Iterator[GainBlock]:
        size = max(int(_GAINS_AT_ONCE / len(axes.freqs) / len(layout.numbers)), 1)
        for file in files.files:
            own = next(each for path, each in layouts.items() if path.resolve() == file.path)
            for start in range(0, len(own.axes.times), size):
                part = own.axes.select(slice(start, start + size))
                for pol in own.pols:
                    gains, _ = files.read(part, pol, layout.numbers)
                    yield GainBlock(pol, part, gains)

    layout.write_calh5(out, blocks())
    return layout


@attrs.frozen(eq=False)
class Feeds:
    """An open calh5 file that a layout wrote.

    Its feeds are named by one row, or by some in ascending order. Arrays have shape (time,
    ascending frequency) for each.
    """

    file: h5py.File
    layout: GainLayout

    @cached_property
    def _columns(self) -> list[int]:
        return self.file["Header/jones_array"][()].tolist()

    @cached_property
    def _inverted(self) -> bool:
        return bool(self.file["Header/gain_convention"][()] == b"multiply")

    @cached_property
    def _data(self) -> dict[str, h5py.Dataset]:
        """A dataset that stays open keeps its cache of chunks."""
        return {name: self.file["Data"][name] for name in ("gains", "flags")}

    def _column(self, pol: str) -> int:
        return self._columns.index(self.layout.jones_number(pol))

    def _read(self, name: str, rows: int | Integer, pol: str) -> np.ndarray:
        stored = self._data[name][run_of(rows), :, :, self._column(pol)]
        return stored.take(np.argsort(self.layout.order), axis=-2).swapaxes(-1, -2).copy()

    def values(self, rows: int | Integer, pol: str) -> Complex:
        """Return the gains to divide by."""
        stored = self._read("gains", rows, pol)
        return 1 / stored if self._inverted else stored

    def seen(self, rows: int | Integer, pol: str) -> Boolean:
        """Mark those that are not flagged."""
        return ~self._read("flags", rows, pol)

    def read(self, rows: int | Integer, pol: str) -> Complex:
        """Return them with zeros where they are flagged."""
        gains = self.values(rows, pol)
        gains[self._read("flags", rows, pol)] = 0
        return gains

    def flag(self, marked: Callable[[Axes, str], Boolean]) -> None:
        """Add flags, given by axes and polarisation with shape (time, frequency, antenna)."""
        axes, flags = self.layout.axes, self._data["flags"]
        size = max(int(_GAINS_AT_ONCE / len(axes.freqs) / len(self.layout.numbers)), 1)
        for pol in self.layout.pols:
            for start in range(0, len(axes.times), size):
                place = np.s_[:, :, start : start + size, self._column(pol)]
                flags[place] |= marked(axes.select(place[2]), pol)[:, self.layout.order].T

    def write(self, rows: int | Integer, pol: str, gains: Complex, flags: Boolean) -> None:
        """Replace their gains and flags. NaN is stored as 1."""
        good = usable(gains)
        gains = np.where(good, gains, 1)
        arrays = {"gains": 1 / gains if self._inverted else gains, "flags": flags | ~good}
        for name, values in arrays.items():
            stored = values.swapaxes(-1, -2).take(self.layout.order, axis=-2)
            self._data[name][run_of(rows), :, :, self._column(pol)] = stored
