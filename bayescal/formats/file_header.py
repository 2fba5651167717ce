"""What one file of visibilities holds, from its header alone."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, SIDEREAL_RATE, Axes, Integer, Pointing, Real
from bayescal.core.errors import InputError
from bayescal.formats import headers, measurement_sets, phasing
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, distinct, match

if TYPE_CHECKING:
    from pyuvdata import UVData, UVFlag


@attrs.frozen(kw_only=True, eq=False)
class FileHeader:
    """What one file holds.

    Attributes:
        path: The file.
        axes: Its times and channels, sorted.
        stored_freqs: Its channels in Hz, in the file's own order.
        windows: The spectral window of each of `stored_freqs`.
        pols: pyuvdata's number for each correlation, by name.
        x_orientation: "east", "north", or None if unknown or if the feeds are circular.
        pol_convention: "sum", "avg", or None if unstated.
        calibrated: Whether its header gives the data a physical unit.
        in_kelvin: Whether that unit is K sr.
        summed: Whether its longer integrations are sums of the shortest. They are read as means.
        ragged: Whether some baselines lack some of its times.
        pointing: What it tracks, if all of it does.
        column: The column of a Measurement Set that is read, if it is not DATA.
        unit_weight: The stored weight that stands for an `nsample` of 1.
        gain_keywords: What its gain files must record for CASA's and hyperdrive's formats.
    """

    path: Path
    axes: Axes
    stored_freqs: Real
    windows: Integer
    pols: dict[str, int]
    x_orientation: str | None
    pol_convention: str | None
    calibrated: bool = False
    in_kelvin: bool = False
    summed: bool = False
    ragged: bool = False
    pointing: Pointing | None = None
    column: str | None = None
    unit_weight: float = 1.0
    gain_keywords: tuple[str, ...] = ()

    @property
    def parallel_hands(self) -> list[str]:
        """Those of `pols` that can be calibrated. A file of cross-hands has none."""
        return [pol for pol in self.pols if pol[0] == pol[1]]

    @property
    def feeds(self) -> str:
        """The letters of its two feeds, in the order of pyuvdata's numbers."""
        return headers.feed_letters(self.pols, self.x_orientation)


def without_parallel_hands(path: Path, pols: Iterable[str]) -> InputError:
    """Build the error for a file from which, by itself, nothing can be calibrated."""
    return InputError(
        f"{path} holds {', '.join(pols)}; bayescal needs the parallel hands of "
        "linear or circular feeds (ee, nn, xx, yy, rr or ll)."
    )


def header_of(
    uvdata: "UVData", path: Path, x_orientation: str | None, column: str | None = None
) -> FileHeader:
    """Describe a file. `x_orientation` serves if it does not record its own."""
    orientation = uvdata.telescope.get_x_orientation_from_feeds() or x_orientation
    named = {headers.pol_name(n, orientation): int(n) for n in uvdata.polarization_array}
    pols = {name: number for name, number in named.items() if name}
    if not pols:
        raise without_parallel_hands(path, uvdata.get_pols())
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
        x_orientation=None if headers.feed_letters(pols, None) == "rl" else orientation,
        pol_convention=uvdata.pol_convention,
        calibrated=uvdata.vis_units.lower() != "uncalib",
        in_kelvin=uvdata.vis_units.lower().startswith("k"),
        ragged=uvdata.Nblts < uvdata.Nbls * uvdata.Ntimes,
        pointing=phasing.pointing_of(uvdata, rows),
        column=column,
        unit_weight=measurement_sets.unit_weight(uvdata, path),
        gain_keywords=measurement_sets.gain_keywords(uvdata, path),
    )


def finest_axes(axes: Axes) -> Axes:
    """Cut integrations that overlap shorter ones, as averaging by baseline leaves them."""
    shortest = axes.durations.min()
    apart = np.diff(axes.times) * SECONDS_PER_DAY
    if not (
        axes.durations.max() > 1.5 * shortest
        and np.any(apart < 0.45 * (axes.durations[1:] + axes.durations[:-1]))
    ):
        return axes
    counts = np.round(axes.durations / shortest).astype(int)
    rows = np.repeat(np.argsort(counts, kind="stable"), np.sort(counts))
    seconds = shortest * np.concatenate([np.arange(n) - (n - 1) / 2 for n in np.sort(counts)])
    times = axes.times[rows] + seconds / SECONDS_PER_DAY
    # Where a short integration exists, its own time stands for the piece.
    stored = match(times, axes.times[counts == 1], shortest / 4 / SECONDS_PER_DAY)
    times = np.where(stored >= 0, axes.times[counts == 1][stored], times)
    kept = distinct(times, shortest / 4 / SECONDS_PER_DAY)
    return attrs.evolve(
        axes,
        times=times[kept],
        lsts=(axes.lsts[rows] + SIDEREAL_RATE * seconds)[kept] % (2 * np.pi),
        durations=np.full(len(kept), shortest),
    )


def pair_codes(pairs: Integer) -> Integer:
    """Give each pair of antenna numbers one number, whichever way round it is."""
    return np.sort(pairs.astype(np.int64)) @ np.array([2**20, 1])


def distinct_pairs(pairs: Integer) -> Integer:
    """Return each pair once, with the lower number first."""
    return np.column_stack(np.divmod(np.unique(pair_codes(pairs)), 2**20))


def locate_pairs(table: "UVData | UVFlag", pairs: Integer) -> Integer:
    """Give each row of a file its index in `pairs`, whichever way round it is stored, or −1."""
    stored = pair_codes(np.c_[table.ant_1_array, table.ant_2_array])
    return match(stored.astype(float), pair_codes(pairs).astype(float), 0)
