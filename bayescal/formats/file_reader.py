"""Reading some times, channels and pairs of one file of visibilities, in bounded memory."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bayescal.core.data import (
    SECONDS_PER_DAY,
    Axes,
    Boolean,
    Complex,
    Integer,
    Real,
    usable,
    wavenumber,
)
from bayescal.core.errors import InputError
from bayescal.formats import headers, phasing, uvh5
from bayescal.formats.difference_files import holds_noise_alone
from bayescal.formats.file_header import FileHeader, finest_axes, locate_pairs
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, match
from bayescal.formats.reading import container_of, reading
from bayescal.formats.uvdata_files import WHAT, open_uvdata

# This many values take about half a GB. A compressed chunk may span the whole band, so reading
# fewer at once would unpack it many times.
_SLAB_VALUES = 5e7
# A block is read in one go, so its slabs need only be large beside the cost of opening the file.
_BLOCK_SLAB_VALUES = 2e6
# Reading this many values that are not wanted takes a millisecond or two, as another read does.
_WORTH_SKIPPING = 1e5

_Slab = tuple[range, range, list[np.ndarray]]
"""Runs of a file's rows and channels, with their data, flags and nsamples."""


class FileReader:
    """One file, with phased data unprojected.

    Args:
        header: What the file holds.
        pairs: Shape (pair, 2), the lower number first. Those that the file lacks are flagged.
        axes: The times and channels that may be asked for.
        cut: Whether a long integration stands for all of those times that it covers.
        raw: Whether relative gains are to be solved.
        streaming: Whether to read in single precision and in large slabs, as for `raw` data.
        lacking_nsample: The nsample of unflagged data that have none throughout.

    Attributes:
        pieces: Shape (pair, time): into how many of the times each datum is cut.
        paths: Shape (pair, time): the path in m that phasing had taken out. NaN where the file has
            no row, and None if it tracks nothing.
        uncounted: Whether any read has met such data.
    """

    def __init__(
        self,
        header: FileHeader,
        pairs: Integer,
        axes: Axes,
        *,
        cut: bool,
        raw: bool = False,
        streaming: bool = False,
        lacking_nsample: float = 0.0,
    ) -> None:
        self.header, self.axes, self.uncounted = header, axes, False
        self._streaming, self._lacking_nsample = raw or streaming, lacking_nsample
        # A model need not have powers as its autocorrelations.
        self._asked, self._judged = pairs, bool(lacking_nsample)
        with reading(header.path, WHAT):
            storage = uvh5.storage_of(header.path) if container_of(header.path) == "hdf5" else None
        in_part, (self._apart, self._constants) = bool(storage), storage or uvh5.Storage()
        self._uvdata = uvdata = open_uvdata(header.path, header_only=in_part, column=header.column)
        self._stored = match(axes.freqs, uvdata.freq_array, FREQUENCY_TOLERANCE)
        self._slabs: dict[int | None, _Slab] = {}

        half = cut * 0.49 * uvdata.integration_time / SECONDS_PER_DAY + TIME_TOLERANCE
        first, stop = (
            np.searchsorted(axes.times, uvdata.time_array + sign * half) for sign in (-1, 1)
        )
        columns = locate_pairs(uvdata, pairs)
        counts = (stop - first) * (columns >= 0)
        # One entry for each row of the file and each time that it covers.
        self._rows = rows = np.repeat(np.arange(len(counts)), counts)
        self._times = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        self._pairs = columns[rows]
        self._flipped = (uvdata.ant_1_array > uvdata.ant_2_array)[rows]
        self._multiples = np.round(uvdata.integration_time[rows] / header.axes.durations.min())
        pieces = self._multiples if cut else 1
        self._lengths = uvdata.integration_time[rows] / pieces / axes.durations[self._times]
        self.pieces = np.ones((len(pairs), len(axes.times)), np.float32)
        self.pieces[self._pairs, self._times] = pieces
        self._removed, self.paths = phasing.removed_paths(uvdata), None
        if self._removed is not None and header.pointing:
            self.paths = np.full(self.pieces.shape, np.nan)
            self.paths[self._pairs, self._times] = self._removed[rows] * (1 - 2 * self._flipped)
        if self._removed is not None and raw:
            # Phasing took the antennas' heights out. The gains must not take them out again.
            stored = np.c_[uvdata.ant_1_array, uvdata.ant_2_array]
            self._removed -= headers.antennas_of(uvdata.telescope).baselines(stored)[:, 2]

    @classmethod
    def of_raw(cls, header: FileHeader, pairs: Integer) -> "FileReader":
        """Open a raw file on the finest of its time grids."""
        axes = finest_axes(header.axes)
        return cls(header, pairs, axes, cut=axes is not header.axes, raw=True)

    def read(
        self,
        pol: str,
        times: Integer,
        channels: Integer,
        *,
        ahead: bool = False,
        among: Integer | None = None,
    ) -> tuple[Complex, Real]:
        """Return data and `nsamples` of shape (pair, time, frequency). Both are zero if flagged.

        Args:
            pol: Any correlation. What the file lacks of it is flagged.
            times: Ascending indices into `axes`.
            channels: Ascending indices into `axes`, of channels that the file has.
            ahead: Whether the channels that follow will be asked for next.
            among: Ascending indices of the pairs to return, if not all are wanted.
        """
        read = partial(self._pass, pol, times, channels, ahead, among)
        data, nsamples, unweighted = read(None)
        self.uncounted |= unweighted
        if unweighted and self._lacking_nsample:
            data, nsamples, _ = read(self._lacking_nsample)
        if (
            not self._judged
            and among is None
            and pol[0] == pol[1]
            and (np.diff(channels) == 1).all()
        ):
            self._refuse_differences(data)
        return data, nsamples

    def _refuse_differences(self, data: Complex) -> None:
        if noise := holds_noise_alone(data, self._asked):
            raise InputError(
                f"{self.header.path} holds noise alone, even in its autocorrelations. It looks "
                "like a diff file, of even minus odd integrations. Give the sum file instead."
            )
        self._judged = noise is not None

    def _pass(
        self,
        pol: str,
        times: Integer,
        channels: Integer,
        ahead: bool,
        among: Integer | None,
        nsample: float | None,
    ) -> tuple[Complex, Real, bool]:
        """Read, perhaps with another nsample. Also tell whether unflagged data have none at all."""
        counted = unflagged = False
        among, stored = (
            np.arange(len(self.pieces)) if among is None else among,
            self._stored[channels],
        )
        data = np.zeros(
            (len(among), len(times), len(channels)), np.complex64 if self._streaming else complex
        )
        nsamples, filled = np.zeros(data.shape, data.real.dtype), np.zeros(data.shape[:2], bool)
        asked = np.isin(self._pairs, among)
        for batch in self._batches(np.flatnonzero(np.isin(self._times, times)), stored):
            # A pair that is stored in reverse has its en under ne.
            for flipped, name in ((False, pol), (True, pol[::-1])):
                entries = batch[(self._flipped[batch] == flipped) & asked[batch]]
                if not entries.size or name not in self.header.pols:
                    continue
                product = self._uvdata.polarization_array.tolist().index(self.header.pols[name])
                rows, columns, arrays = self._covering(self._rows[batch], stored, product, ahead)
                values, flags, counts = (
                    _taken(each, self._rows[entries] - rows.start, stored - columns.start)
                    for each in arrays
                )
                good = usable(values)
                if flags.any():
                    good &= ~flags
                counted, unflagged = (
                    counted or bool((counts > 0).any()),
                    unflagged or bool(good.any()),
                )
                counts = counts / self.header.unit_weight
                counts = counts if nsample is None else np.full_like(counts, nsample)
                values, counts = self._cleaned(entries, values, good, counts)
                if self._removed is not None:
                    paths = self._removed[self._rows[entries], None]
                    values = values * np.exp(
                        1j * paths * wavenumber(self.header.stored_freqs[stored])
                    )
                where = (
                    np.searchsorted(among, self._pairs[entries]),
                    np.searchsorted(times, self._times[entries]),
                )
                values = values.conj() if flipped else values
                if filled[where].any():
                    paste(self.header, (data, nsamples), where, values, counts)
                else:
                    data[where], nsamples[where], filled[where] = values, counts, True
        return data, nsamples, bool(unflagged and not counted)

    def _cleaned(
        self, entries: Integer, values: Complex, good: Boolean, counts: Real
    ) -> tuple[Complex, Real]:
        """Zero what is flagged, and refer the rest to the lengths of `axes`' integrations."""
        if not (weighted := np.isfinite(counts) & (counts > 0)).all():
            good &= weighted
        if not good.all():
            values, counts = np.where(good, values, 0), np.where(good, counts, 0)
        if self.header.summed:
            values = values / self._multiples[entries, None]
        return values, counts * self._lengths[entries, None].astype(
            np.float32 if self._streaming else float
        )

    def _batches(self, entries: Integer, columns: Integer) -> Iterator[Integer]:
        """Cut entries into runs whose rows can be read at once."""
        if not entries.size:
            return
        places = self._rows[entries] * float((np.ptp(columns) + 1) * self._uvdata.Npols)
        ends = (
            np.diff(
                (places - places[0]) // (_SLAB_VALUES if self._streaming else _BLOCK_SLAB_VALUES)
            )
            > 0
        )
        if not self._streaming:
            ends |= np.diff(places) > _WORTH_SKIPPING
        yield from np.split(entries, np.flatnonzero(ends) + 1)

    def _covering(self, rows: Integer, columns: Integer, product: int, ahead: bool) -> _Slab:
        """Return a slab that holds some rows and channels. It is kept for the next call."""
        uvdata, key = self._uvdata, product if self._apart else None
        if uvdata.data_array is not None:
            arrays = [uvdata.data_array, uvdata.flag_array, uvdata.nsample_array]
            return (
                range(uvdata.Nblts),
                range(uvdata.Nfreqs),
                [each[..., product] for each in arrays],
            )
        run, low, high = range(rows.min(), rows.max() + 1), columns.min(), columns.max()
        self._slabs = {
            kept: slab
            for kept, slab in self._slabs.items()
            if slab[0] == run and low in slab[1] and high in slab[1]
        }
        if key not in self._slabs:
            more = ahead * max(int(_SLAB_VALUES / len(run) / uvdata.Npols) - len(columns), 0)
            if self._stored[0] < self._stored[-1]:
                channels = range(low, min(high + 1 + more, uvdata.Nfreqs))
            else:
                channels = range(max(low - more, 0), high + 1)
            products = slice(product, product + 1) if self._apart else slice(None)
            with reading(self.header.path, WHAT):
                arrays = uvh5.read_slab(self.header.path, run, channels, products, self._constants)
            self._slabs[key] = run, channels, arrays
        run, channels, arrays = self._slabs[key]
        return run, channels, [each[..., 0 if self._apart else product] for each in arrays]


def _taken(values: np.ndarray, rows: Integer, columns: Integer) -> np.ndarray:
    """Index both axes without a copy, if that can be done. One value may stand for all."""
    if not any(values.strides):
        return values[:1, :1]
    for index in (rows, columns):
        values = (
            values[index[0] : index[-1] + 1] if (np.diff(index) == 1).all() else values[index]
        ).T
    return values


def paste(
    header: FileHeader, arrays: tuple[Complex, Real], where: Any, values: Complex, counts: Real
) -> None:
    """Put a file's data and nsamples in place. What is there already must be the same."""
    data, nsamples = arrays
    if (earlier := nsamples[where]).any():
        counts = np.broadcast_to(counts, values.shape)
        both = (earlier > 0) & (counts > 0)
        if not np.allclose(data[where][both], values[both], rtol=1e-4, atol=0):
            raise InputError(
                f"{header.path} repeats times, channels and baselines that were already read, "
                "with other values. Give each measurement once."
            )
        values = np.where(counts > 0, values, data[where])
        counts = np.where(counts > 0, counts, earlier)
    data[where], nsamples[where] = values, counts
