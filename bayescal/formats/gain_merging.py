"""A night's gain files as one calh5 file, whose feeds can be read and written one at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import h5py
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Axes, Boolean, Complex, usable
from bayescal.core.errors import InputError
from bayescal.formats import headers
from bayescal.formats.gain_files import GainFiles, open_uvcal
from bayescal.formats.gain_writing import FEEDS_TIED, GainBlock, GainLayout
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
    """An open calh5 file that a layout wrote. Arrays have shape (time, ascending frequency)."""

    file: h5py.File
    layout: GainLayout

    def _place(self, row: int, pol: str) -> tuple[int, slice, slice, int]:
        jones = self.layout.jones_number(pol)
        return row, slice(None), slice(None), list(self.file["Header/jones_array"]).index(jones)

    def _as_stored(self, gains: Complex) -> Complex:
        return 1 / gains if self.file["Header/gain_convention"][()] == b"multiply" else gains

    def values(self, row: int, pol: str) -> Complex:
        """Return one feed's gains, to divide by."""
        stored = self.file["Data/gains"][self._place(row, pol)]
        return self._as_stored(stored)[np.argsort(self.layout.order)].T

    def seen(self, row: int, pol: str) -> Boolean:
        """Mark those that are not flagged."""
        return ~self.file["Data/flags"][self._place(row, pol)][np.argsort(self.layout.order)].T

    def read(self, row: int, pol: str) -> Complex:
        """Return them with zeros where they are flagged."""
        return self.values(row, pol) * self.seen(row, pol)

    def flag(self, marked: Callable[[Axes, str], Boolean]) -> None:
        """Add flags, given by axes and polarisation with shape (time, frequency, antenna)."""
        axes, flags = self.layout.axes, self.file["Data/flags"]
        size = max(int(_GAINS_AT_ONCE / len(axes.freqs) / len(self.layout.numbers)), 1)
        for pol in self.layout.pols:
            for start in range(0, len(axes.times), size):
                place = np.s_[:, :, start : start + size, self._place(0, pol)[3]]
                flags[place] |= marked(axes.select(place[2]), pol)[:, self.layout.order].T

    def write(self, row: int, pol: str, gains: Complex, flags: Boolean) -> None:
        """Replace one feed's gains and flags. NaN is stored as 1."""
        place, order = self._place(row, pol), self.layout.order
        self.file["Data/gains"][place] = self._as_stored(np.where(usable(gains), gains, 1)).T[order]
        self.file["Data/flags"][place] = (flags | ~usable(gains)).T[order]
