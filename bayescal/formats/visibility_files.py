"""Reading blocks of visibilities from any number of files, in any order."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import (
    Antennas,
    Axes,
    Complex,
    Integer,
    Real,
    Visibilities,
    jansky_per_kelvin,
    usable,
)
from bayescal.core.errors import InputError, NoDataError
from bayescal.formats import headers
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, distinct, match
from bayescal.formats.reading import container_of, reading
from bayescal.formats.uvdata_files import WHAT, open_uvdata

if TYPE_CHECKING:
    from pyuvdata import Telescope, UVData, UVFlag
    from pyuvdata.uvdata import FastUVH5Meta

_SAME_POSITION = 0.5
_SPECTRAL = ("freqs", "widths")


@attrs.frozen(kw_only=True, eq=False)
class FileHeader:
    """What one file holds.

    Attributes:
        path: The file.
        axes: Its times and channels, sorted.
        stored_freqs: Its channels in Hz, in the file's own order.
        windows: The spectral window of each of those.
        pols: pyuvdata's number for each correlation, by name.
        x_orientation: "east", "north", or None if unknown.
        pol_convention: "sum", "avg", or None if unstated.
        summed: Whether its longer integrations are sums of the shortest. They are read as means.
    """

    path: Path
    axes: Axes
    stored_freqs: Real
    windows: Integer
    pols: dict[str, int]
    x_orientation: str | None
    pol_convention: str | None
    summed: bool = False


@attrs.frozen(kw_only=True, eq=False)
class VisibilityFiles:
    """An index of files from which blocks are read on demand.

    Attributes:
        files: Their headers.
        antennas: All that have data in any file.
        pairs: Shape (pair, 2): all antenna pairs with data, the lower number first.
        axes: All times and channels.
        telescope: The pyuvdata `Telescope` of the files.
        unreadable: The files that were passed over, each with the reason.
    """

    files: tuple[FileHeader, ...]
    antennas: Antennas
    pairs: Integer
    axes: Axes
    telescope: "Telescope"
    unreadable: dict[Path, str]

    @classmethod
    def open(
        cls, paths: Iterable[Path], x_orientation: str | None = None, *, tolerant: bool = False
    ) -> "VisibilityFiles":
        """Read the headers.

        Args:
            paths: The files.
            x_orientation: For those that do not record it.
            tolerant: Whether to pass over any that cannot be read, as long as one can.
        """
        files: list[FileHeader] = []
        telescopes, unreadable = {}, {}
        pairs = np.empty((0, 2), dtype=int)
        known: dict[int, Real] = {}
        for path in sorted({path.resolve() for path in paths}):
            try:
                uvdata = open_uvdata(path, header_only=True)
                with reading(path, WHAT):
                    header = _header_of(uvdata, path, x_orientation)
                    file_pairs = _distinct_pairs(np.c_[uvdata.ant_1_array, uvdata.ant_2_array])
                    antennas = headers.antennas_of(uvdata.telescope).select(np.unique(file_pairs))
            except InputError as error:
                if not tolerant:
                    raise
                unreadable[path] = str(error)
                continue
            files.append(_sharing_channels(header, files[-1]) if files else header)
            for number, position in zip(antennas.numbers.tolist(), antennas.positions, strict=True):
                if np.abs(known.setdefault(number, position) - position).max() > _SAME_POSITION:
                    raise InputError(
                        f"{path} puts antenna {number} elsewhere than {files[0].path}."
                    )
            pairs = _distinct_pairs(np.r_[pairs, file_pairs])
            telescopes[frozenset(map(int, uvdata.telescope.antenna_numbers))] = uvdata.telescope
        if not files:
            raise InputError(next(iter(unreadable.values()), "No visibility files were given."))
        if len({file.x_orientation is None for file in files}) > 1:
            raise InputError("Only some files say where their x feeds point. Set x_orientation.")
        telescope = next((one for has, one in telescopes.items() if has >= set(known)), None)
        if telescope is None:
            raise InputError("The files describe different telescopes. Calibrate them separately.")
        if x_orientation and telescope.get_x_orientation_from_feeds() is None:
            telescope.set_feeds_from_x_orientation(x_orientation, feeds=["x", "y"])
        return cls(
            files=tuple(files),
            antennas=headers.antennas_of(telescope).select(np.unique(pairs)),
            pairs=pairs,
            axes=joined_axes([file.axes for file in files]),
            telescope=telescope,
            unreadable=unreadable,
        )

    @property
    def pols(self) -> list[str]:
        """The parallel-hand correlations, which are the ones that can be calibrated."""
        return sorted({pol for file in self.files for pol in file.pols if pol[0] == pol[1]})

    def resolve_pol(self, name: str) -> str:
        """Return these files' name for a correlation given as xx, yy, ee or nn."""
        name = name.strip().lower()
        meanings = {
            headers.pol_name(headers.POL_NUMBERS[name], file.x_orientation)
            if name in ("xx", "yy")
            else name
            for file in self.files
        }
        if len(meanings) > 1:
            raise InputError(
                f"'{name}' means ee in some files and nn in others. Name one of those."
            )
        if (meaning := meanings.pop()) not in self.pols:
            hint = (
                ""
                if self.files[0].x_orientation
                else " They do not say where x points: set x_orientation."
            )
            raise InputError(
                f"Polarisation '{name}' is not in {self.files[0].path.name}, whose parallel hands "
                f"are {', '.join(self.pols)}.{hint}"
            )
        return str(meaning)

    def read(
        self, axes: Axes, pol: str, pairs: Integer, *, in_jansky: bool = False
    ) -> Visibilities:
        """Read a block, unprojected. Whatever the files lack is flagged.

        Args:
            axes: A selection of `self.axes`.
            pol: One of `self.pols`, or a cross-hand.
            pairs: A selection of `self.pairs`.
            in_jansky: Convert to Jy in the "avg" convention, taking unlabelled data to be in Jy.
        """
        data = np.zeros((*axes.shape, len(pairs)), dtype=complex)
        nsamples, uncounted = np.zeros(data.shape), None
        for file in self.files:
            if not (match(file.axes.times, axes.times, TIME_TOLERANCE) >= 0).any():
                continue
            channels = np.flatnonzero(
                match(file.stored_freqs, axes.freqs, FREQUENCY_TOLERANCE) >= 0
            )
            # A pair that is stored in reverse has its en under ne.
            for name in dict.fromkeys((pol, pol[::-1])) if channels.size else ():
                if name not in file.pols:
                    continue
                if (uvdata := _read_part(file, axes, pairs, channels, file.pols[name])) is not None:
                    counted = (uvdata.nsample_array > 0).any()
                    if not counted and (~uvdata.flag_array & usable(uvdata.data_array)).any():
                        # Simulators leave it at zero, and a model needs no weights.
                        uncounted, uvdata.nsample_array[:] = file.path, float(in_jansky)
                    orders = (name == pol, name == pol[::-1])
                    _paste(uvdata, file, axes, pairs, data, nsamples, in_jansky, orders)
        if uncounted and not nsamples.any():
            raise NoDataError(
                f"{uncounted} has unflagged data whose nsample is zero throughout, so they have "
                "no weight. Set nsample to the number of baselines that each datum averages."
            )
        return Visibilities(
            antennas=self.antennas, axes=axes, pol=pol, pairs=pairs, data=data, nsamples=nsamples
        )


def _header_of(uvdata: "UVData", path: Path, x_orientation: str | None) -> FileHeader:
    orientation = uvdata.telescope.get_x_orientation_from_feeds() or x_orientation
    named = {headers.pol_name(n, orientation): int(n) for n in uvdata.polarization_array}
    pols = {name: number for name, number in named.items() if name}
    if not any(name[0] == name[1] for name in pols):
        raise InputError(
            f"{path} holds {', '.join(uvdata.get_pols())}; bayescal needs the parallel hands of "
            "linear feeds (ee, nn, xx or yy)."
        )
    rows = distinct(uvdata.time_array, TIME_TOLERANCE)
    channels = distinct(uvdata.freq_array, FREQUENCY_TOLERANCE)
    if len(channels) < uvdata.Nfreqs:
        raise InputError(f"{path} has spectral windows that share channels. Keep one copy of each.")
    return FileHeader(
        path=path,
        axes=Axes(
            times=uvdata.time_array[rows],
            lsts=uvdata.lst_array[rows],
            durations=uvdata.integration_time[rows].astype(float),
            freqs=uvdata.freq_array[channels].astype(float),
            widths=np.abs(uvdata.channel_width[channels]).astype(float),
        ),
        stored_freqs=uvdata.freq_array.astype(float),
        windows=uvdata.flex_spw_id_array,
        pols=pols,
        x_orientation=orientation,
        pol_convention=uvdata.pol_convention,
    )


def joined_axes(parts: list[Axes]) -> Axes:
    """Return all the times and channels of some axes."""
    # A night's files share one array of channels, which need not be joined to itself.
    bands = list({id(part.freqs): part for part in parts}.values())
    joined = {
        name: np.concatenate(
            [getattr(part, name) for part in (bands if name in _SPECTRAL else parts)]
        )
        for name in attrs.fields_dict(Axes)
    }
    rows = distinct(joined["times"], TIME_TOLERANCE)
    channels = distinct(joined["freqs"], FREQUENCY_TOLERANCE)
    return Axes(
        **{name: values[channels if name in _SPECTRAL else rows] for name, values in joined.items()}
    )


def _codes(pairs: Integer) -> Integer:
    """Give each pair of antenna numbers one number, whichever way round it is."""
    return np.sort(pairs.astype(np.int64)) @ np.array([2**20, 1])


def _distinct_pairs(pairs: Integer) -> Integer:
    return np.column_stack(np.divmod(np.unique(_codes(pairs)), 2**20))


def _sharing_channels(header: FileHeader, previous: FileHeader) -> FileHeader:
    """Let a file use the arrays of the one before, so that a night's index stays small."""
    if not all(
        np.array_equal(mine, theirs)
        for mine, theirs in (
            (header.stored_freqs, previous.stored_freqs),
            (header.windows, previous.windows),
            (header.axes.widths, previous.axes.widths),
        )
    ):
        return header
    axes = attrs.evolve(header.axes, freqs=previous.axes.freqs, widths=previous.axes.widths)
    return attrs.evolve(
        header, axes=axes, stored_freqs=previous.stored_freqs, windows=previous.windows
    )


def is_phased(uvdata: "UVData") -> bool:
    """Tell whether any of the data are phased to a point on the sky."""
    return any(each["cat_type"] != "unprojected" for each in uvdata.phase_center_catalog.values())


def locate_pairs(table: "UVData | UVFlag | FastUVH5Meta", pairs: Integer) -> Integer:
    """Give each row of a file its index in `pairs`, whichever way round it is stored, or −1."""
    stored = _codes(np.c_[table.ant_1_array, table.ant_2_array])
    return match(stored.astype(float), _codes(pairs).astype(float), 0)


def _locate(uvdata: "UVData | FastUVH5Meta", axes: Axes, pairs: Integer) -> tuple[Integer, Integer]:
    """Give each row of a file its time and its pair in the block, or −1."""
    return match(uvdata.time_array, axes.times, TIME_TOLERANCE), locate_pairs(uvdata, pairs)


def _read_part(
    file: FileHeader, axes: Axes, pairs: Integer, channels: Integer, pol: int
) -> "UVData | None":
    from pyuvdata.uvdata import FastUVH5Meta

    with reading(file.path, WHAT):
        in_part = container_of(file.path) == "hdf5"
        uvdata = FastUVH5Meta(file.path) if in_part else open_uvdata(file.path)
        rows = np.flatnonzero(np.minimum(*_locate(uvdata, axes, pairs)) >= 0)
        if in_part:
            uvdata.close()
    if not rows.size:
        return None
    selection = {"blt_inds": rows, "freq_chans": channels, "polarizations": [pol]}
    if in_part:
        uvdata = open_uvdata(file.path, header_only=False, **selection)
    with reading(file.path, WHAT):
        if uvdata.Nblts > len(rows) or uvdata.Nfreqs > len(channels):
            whole = {
                "blt_inds": uvdata.Nblts > len(rows),
                "freq_chans": uvdata.Nfreqs > len(channels),
            }
            uvdata.select(run_check=False, **{key: selection[key] for key in whole if whole[key]})
        if uvdata.Npols > 1:
            uvdata.select(run_check=False, polarizations=[pol])
        if is_phased(uvdata):
            uvdata.unproject_phase()
    return uvdata


def _paste(
    uvdata: "UVData",
    file: FileHeader,
    axes: Axes,
    pairs: Integer,
    data: Complex,
    nsamples: Real,
    in_jansky: bool,
    orders: tuple[bool, bool],
) -> None:
    """Copy a file's rows into a block. `orders` choose its forward and reversed pairs."""
    times, columns = _locate(uvdata, axes, pairs)
    values, counts = uvdata.data_array[..., 0].astype(complex), uvdata.nsample_array[..., 0]
    good = ~uvdata.flag_array[..., 0] & usable(values) & usable(counts) & (counts > 0)
    values = np.where(good, values, 0)
    if file.summed:
        values /= np.round(uvdata.integration_time / file.axes.durations.min())[:, None]
    counts = np.where(good, counts, 0) * (uvdata.integration_time / axes.durations[times])[:, None]
    flipped = uvdata.ant_1_array > uvdata.ant_2_array
    values[flipped] = values[flipped].conj()
    if in_jansky:
        if uvdata.vis_units.lower().startswith("k"):
            values *= jansky_per_kelvin(uvdata.freq_array)
        if file.pol_convention == "sum":
            values *= 2
    channels = match(uvdata.freq_array, axes.freqs, FREQUENCY_TOLERANCE)
    # A pair stored in both orders is one measurement, so each order is pasted by itself.
    for rows in itertools.compress((~flipped, flipped), orders):
        where = (times[rows, None], channels, columns[rows, None])
        both = good[rows] & (nsamples[where] > 0)
        if not np.allclose(data[where][both], values[rows][both], rtol=1e-4, atol=0):
            raise InputError(
                f"{file.path} repeats times, channels and baselines that were already read, with "
                "other values. Give each measurement once."
            )
        data[where] = np.where(good[rows], values[rows], data[where])
        nsamples[where] = np.where(good[rows], counts[rows], nsamples[where])
