"""Reading antenna gains from calh5 and calfits."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Axes, Boolean, Complex, Integer, Real, usable
from bayescal.core.errors import InputError, counted
from bayescal.core.warning import CodedWarning
from bayescal.formats import headers
from bayescal.formats.claimed_sizes import check_sizes
from bayescal.formats.names import in_ascii
from bayescal.formats.reading import container_of, reading
from bayescal.formats.recent_files import MOST_BYTES, remembered

if TYPE_CHECKING:
    from astropy.coordinates import EarthLocation
    from pyuvdata import Telescope, UVCal

_WHAT = "antenna gains (calh5 or calfits)"
# A gain with its flag and its quality, and its share of the total quality.
_BYTES_OF_A_GAIN = 33


def open_uvcal(
    path: Path, telescope: "Telescope | None", *, header_only: bool = False, **selection: object
) -> "UVCal":
    """Read a file with pyuvdata. The data's `telescope` supplies what an old header lacks."""
    with reading(path, _WHAT):
        uvcal = _parsed(
            path, telescope, header_only, {} if _has_flexible_jones(path) else selection
        )
        headers.mend_positions(uvcal.telescope, uvcal.ant_array, path)
        if uvcal.flex_jones_array is not None:
            uvcal.remove_flex_jones()
            uvcal.select(run_check=False, **selection)
        return uvcal


def _has_flexible_jones(path: Path) -> bool:
    import h5py

    if container_of(path) != "hdf5":
        return False
    with h5py.File(path) as file:
        return "flex_jones_array" in file["Header"]


def _parsed(
    path: Path, telescope: "Telescope | None", header_only: bool, selection: Mapping[str, object]
) -> "UVCal":
    from astropy.io import fits
    from pyuvdata import UVCal

    options = {"run_check": False, "read_data": not header_only, **selection}
    with reading(path, _WHAT):
        check_sizes(path)
        container = container_of(path)
        if container == "hdf5":
            return UVCal.from_file(str(path), file_type="calh5", **options)
        if container != "fits":
            raise InputError(f"{path} is of another type; expected {_WHAT}.")
        with fits.open(path) as units, tempfile.TemporaryDirectory() as folder:
            if "ARRAYX" not in units[0].header and "LAT" not in units[0].header:
                # Without a site, pyuvdata would ask astropy for its online list of sites.
                site = telescope.location if telescope else _known_site(path, units[0].header)
                for axis, value in zip("XYZ", site.geocentric, strict=True):
                    units[0].header[f"ARRAY{axis}"] = value.to_value("m")
                path = Path(folder) / "sited.calfits"
                units.writeto(path, output_verify="ignore")
            return UVCal.from_file(str(path), file_type="calfits", **options)


def _known_site(path: Path, header: Mapping[str, str]) -> "EarthLocation":
    from pyuvdata.telescopes import KNOWN_TELESCOPES

    known = KNOWN_TELESCOPES.get(header.get("TELESCOP", "").upper(), {})
    if "location" not in known:
        raise InputError(f"{path} does not say where its telescope stands.")
    return known["location"]


@attrs.frozen(kw_only=True, eq=False)
class _GainFile:
    path: Path
    centres: Real
    half_spans: Real
    has_ranges: bool
    freqs: Real
    jones: Integer
    x_orientation: str | None
    nbytes: int

    def overlaps(self, other: "_GainFile") -> bool:
        """Tell whether two files claim the same times, and do not merely meet."""
        margin = headers.TIME_TOLERANCE
        (first, last), (start, end) = (
            (
                (each.centres - (each.half_spans - 2 * margin).clip(0) * each.has_ranges).min(),
                (each.centres + (each.half_spans - 2 * margin).clip(0) * each.has_ranges).max(),
            )
            for each in (self, other)
        )
        return bool(first <= end + margin and start <= last + margin)


def _check_alike(ours: Complex, theirs: Complex, first: Path, second: Path) -> None:
    both = np.isfinite(ours) & np.isfinite(theirs)
    if not np.allclose(ours[both], theirs[both], rtol=1e-5, atol=0):
        raise InputError(
            f"{first} and {second} hold different gains for the same times, channels and "
            "antennas. Give only the file that you mean."
        )


@attrs.frozen(kw_only=True, eq=False)
class GainFiles:
    """An index of gain files, from which the gains of a block are read on demand."""

    files: tuple[_GainFile, ...]
    telescope: "Telescope"

    @classmethod
    def open(cls, paths: Iterable[Path], telescope: "Telescope") -> "GainFiles":
        """Read the headers. `telescope` is the data's pyuvdata `Telescope`."""
        files = []
        for path in sorted({path.resolve() for path in paths}):
            uvcal = open_uvcal(path, telescope, header_only=True)
            if uvcal.cal_type != "gain" or uvcal.wide_band:
                raise InputError(
                    f"{path} holds delays or wide-band gains; expected one gain a channel."
                )
            if uvcal.time_range is not None:
                centres, halves = (
                    uvcal.time_range.mean(axis=1),
                    np.ptp(uvcal.time_range, axis=1) / 2,
                )
            else:
                centres = uvcal.time_array
                halves = np.broadcast_to(
                    uvcal.integration_time / SECONDS_PER_DAY / 2, centres.shape
                )
                if not halves.all() and len(centres) > 1:
                    halves = np.full(len(centres), np.median(np.diff(np.sort(centres))) / 2)
            files.append(
                _GainFile(
                    path=path,
                    centres=centres,
                    half_spans=halves,
                    has_ranges=uvcal.time_range is not None,
                    freqs=uvcal.freq_array,
                    jones=uvcal.jones_array,
                    x_orientation=uvcal.telescope.get_x_orientation_from_feeds(),
                    nbytes=_BYTES_OF_A_GAIN
                    * (uvcal.Nants_data * uvcal.Nfreqs * uvcal.Ntimes * uvcal.Njones),
                )
            )
        return cls(files=tuple(files), telescope=telescope)

    def read(self, axes: Axes, pol: str, numbers: Integer) -> tuple[Complex, list[str]]:
        """Return gains to divide by, and warnings on those that the files do not hold at all.

        The gains have shape (time, frequency, antenna), and are NaN where flagged or absent.

        Args:
            axes: The data's times and channels.
            pol: The data's name for a parallel-hand correlation.
            numbers: The data's antenna numbers.
        """
        gains = np.full((*axes.shape, len(numbers)), np.nan, dtype=complex)
        covered = np.zeros(gains.shape, dtype=bool)
        distances = np.full(gains.shape, np.inf, np.float32)
        read: list[tuple[_GainFile, Boolean]] = []
        for file in self.files:
            rows = self._rows(file, axes)
            if not (
                (rows >= 0).any()
                and (found := self._read_file(file, rows[rows >= 0], axes, pol, numbers))
            ):
                continue
            values, held = np.full_like(gains, np.nan), np.zeros_like(covered)
            values[rows >= 0], held[rows >= 0] = found
            twice = np.zeros_like(covered)
            for other, also in read:
                if file.overlaps(other) and (both := held & also).any():
                    _check_alike(values[both], gains[both], other.path, file.path)
                    twice |= both
            distance = np.abs(axes.times - file.centres[rows])[:, None, None]
            nearer = held & ~twice & (distance < distances)
            gains = np.where(nearer | (twice & np.isnan(values)), values, gains)
            distances, covered = np.where(nearer, distance, distances), covered | held
            read.append((file, held))
        if not covered.any():
            first = self.files[0]
            raise InputError(
                f"{first.path} has no gains for {pol} from {axes.freqs[0] / 1e6:.2f} to "
                f"{axes.freqs[-1] / 1e6:.2f} MHz at JD {axes.times[0]:.5f}. Its first time is "
                f"JD {first.centres[0]:.5f}. Give the gains that belong to these data."
            )
        others = {"integration": (1, 2), "channel": (0, 2), "antenna": (0, 1)}
        absent = {noun: np.count_nonzero(~covered.any(axis=axis)) for noun, axis in others.items()}
        return gains, [
            CodedWarning(
                "gains_absent", f"{counted(count, noun)} not in the gain files, and so flagged."
            )
            for noun, count in absent.items()
            if count
        ]

    def _rows(self, file: _GainFile, axes: Axes) -> Integer:
        """For each integration, index the file's solution whose span holds it, or give −1."""
        half_spans = file.half_spans + headers.TIME_TOLERANCE
        if len(self.files) == 1 and len(file.centres) == 1:
            # One solution stands for its whole night, whatever span its header claims.
            half_spans = np.maximum(half_spans, 0.5)
        distances = np.abs(axes.times[:, None] - file.centres) / half_spans
        return np.where(distances.min(axis=1) <= 1, distances.argmin(axis=1), -1)

    def _read_file(
        self, file: _GainFile, rows: Integer, axes: Axes, pol: str, numbers: Integer
    ) -> tuple[Complex, Boolean] | None:
        """Return one file's gains, and mark the channels and antennas that it holds."""
        orientation = file.x_orientation or self.telescope.get_x_orientation_from_feeds()
        if pol[0] in "xy":
            orientation = None
        feeds = [headers.pol_name(number, orientation) for number in file.jones]
        channels = headers.match(axes.freqs, file.freqs, axes.widths / 100)
        if pol not in feeds or (channels < 0).all():
            return None
        uvcal, rows, kept = self._holding(file, rows, channels.clip(channels[channels >= 0].min()))
        where = (slice(None), kept[:, None], rows, feeds.index(pol))
        values = uvcal.gain_array[where].T.astype(complex)
        values[uvcal.flag_array[where].T | ~usable(values)] = np.nan
        if uvcal.gain_convention == "multiply":
            np.divide(1, values, out=values, where=np.isfinite(values))
        columns = self._columns(uvcal, numbers)
        if (columns < 0).all():
            raise InputError(f"{file.path} has gains for none of the data's antennas.")
        values = values[..., columns]
        values[:, channels < 0] = values[..., columns < 0] = np.nan
        return values, np.outer(channels >= 0, columns >= 0)

    def _holding(
        self, file: _GainFile, rows: Integer, channels: Integer
    ) -> tuple["UVCal", Integer, Integer]:
        """Read at least some rows and channels of a file, and tell where they then lie."""
        if file.nbytes < MOST_BYTES:
            whole = remembered(file.path, "gains", lambda: open_uvcal(file.path, self.telescope))
            return whole, rows, channels
        kept_channels, channels = np.unique(channels, return_inverse=True)
        selection: dict[str, object] = {"freq_chans": kept_channels}
        if not file.has_ranges:
            kept_rows, rows = np.unique(rows, return_inverse=True)
            selection["times"] = file.centres[kept_rows]
        return open_uvcal(file.path, self.telescope, header_only=False, **selection), rows, channels

    def _columns(self, uvcal: "UVCal", numbers: Integer) -> Integer:
        """Match antennas by name, as pyuvdata does, or by number if the names are made up or cut.

        Old files made them up, and pyuvdata cuts those of calfits to eight letters.
        """

        def names(telescope: "Telescope", wanted: Integer) -> list[str]:
            known = dict(zip(telescope.antenna_numbers, telescope.antenna_names, strict=True))
            return [in_ascii(str(known[number]).strip()) for number in wanted]

        ours: Sequence[str | int] = names(self.telescope, numbers)
        theirs: Sequence[str | int] = names(uvcal.telescope, uvcal.ant_array)
        shared = np.intersect1d(numbers, uvcal.ant_array)
        cut = [name[:8].strip() for name in names(self.telescope, shared)]
        was_cut = names(self.telescope, shared) != cut == names(uvcal.telescope, shared)
        if was_cut or not set(ours) & set(theirs):
            ours, theirs = numbers.tolist(), uvcal.ant_array.tolist()
        column = {name: position for position, name in enumerate(theirs)}
        return np.array([column.get(name, -1) for name in ours])
