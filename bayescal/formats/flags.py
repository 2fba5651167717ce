"""The flags that a user gives, and their meaning for some data."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Antennas, Axes, Boolean, Index, Integer, Real, Visibilities
from bayescal.core.errors import InputError, counted
from bayescal.formats import headers
from bayescal.formats.apriori_flags import WHAT, AprioriFlags, Feed, Range, to_feed
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.reading import container_of, reading
from bayescal.formats.uvflag_files import UVFlagFile
from bayescal.formats.visibility_files import VisibilityFiles


def to_band(edges: object) -> tuple[float, float]:
    """Convert two frequencies to Hz, the lower first."""
    if isinstance(edges, str) or not np.iterable(edges) or len(list(edges)) != 2:
        raise InputError(f'A band is two frequencies, as in ["151 MHz", "169 MHz"], not {edges!r}.')
    low, high = sorted(
        fields.to_float(edge, "Hz", "A band's edge", fields.FREQUENCY_RANGE) for edge in edges
    )
    return low, high


def _listed(values: object, name: str) -> list[object]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"The flags' {name} must be a list, not {values!r}.")
    return list(values)


def _to_feeds(values: object) -> tuple[str, ...]:
    feeds = map(to_feed, _listed(values, "antennas"))
    return tuple(f"{number}{feed or ''}" for number, feed in feeds)


def _to_bands(values: object) -> tuple[tuple[float, float], ...]:
    return tuple(map(to_band, _listed(values, "bands")))


@attrs.frozen(kw_only=True)
class Flags:
    """Data to leave out, beyond those that their own files flag.

    Attributes:
        files: UVFlag files, or HERA's a-priori YAML.
        antennas: Numbers, or single feeds such as "12e".
        bands: Pairs of frequencies. A channel is flagged if its centre lies within one.
    """

    files: tuple[Path, ...] = fields.paths(default=())
    antennas: tuple[str, ...] = attrs.field(default=(), converter=_to_feeds)
    bands: tuple[tuple[float, float], ...] = attrs.field(default=(), converter=_to_bands)

    def __bool__(self) -> bool:
        return bool(self.files or self.antennas or self.bands)

    def __or__(self, other: "Flags") -> "Flags":
        """Flag whatever either does."""
        return Flags(
            files=(*self.files, *other.files),
            antennas=(*self.antennas, *other.antennas),
            bands=(*self.bands, *other.bands),
        )


@attrs.frozen(kw_only=True, eq=False)
class FlagTable:
    """Flags in the terms of some data.

    Attributes:
        given: The flags as the user gave them.
        feeds: Antenna numbers, by the letter that the data use for a feed.
        spans: The flagged ranges of Julian date.
        sidereal_spans: The flagged ranges of LST, in hours.
        bands: The flagged ranges of frequency, in Hz.
        files: The UVFlag files, which are read when a block needs them.
        notes: Sentences on any flags that match none of the data.
    """

    given: Flags
    feeds: dict[str, list[int]]
    spans: list[Range]
    sidereal_spans: list[Range]
    bands: list[Range]
    files: list[UVFlagFile]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, flags: Flags, data: VisibilityFiles) -> "FlagTable":
        """Read and check the files, for some visibilities."""
        first = data.files[0]
        return cls._of(flags, data.axes, data.antennas.numbers, first.stored_freqs, first.feeds)

    @classmethod
    def for_gains(cls, flags: Flags, layout: GainLayout) -> "FlagTable":
        """Do the same for some gains, which have no baselines to flag."""
        axes = layout.axes
        table = cls._of(flags, axes, layout.numbers, axes.freqs[layout.order], layout.feeds)
        for file in table._files("baseline", axes):
            raise InputError(
                f"{file.path} flags baselines, which gains do not have. Convert it with UVFlag's "
                "to_waterfall, or give flags by antenna."
            )
        return table

    @classmethod
    def _of(
        cls,
        flags: Flags,
        axes: Axes,
        numbers: Integer,
        stored_freqs: Real,
        letters: str,
    ) -> "FlagTable":
        x_orientation = {"en": "east", "ne": "north"}.get(letters)
        lists, indexed = [], []
        for path in flags.files:
            with reading(path, WHAT):
                binary = container_of(path) == "hdf5"
            if binary:
                indexed.append(UVFlagFile.open(path, axes, x_orientation))
            else:
                lists.append(AprioriFlags.read(path))
        if indexed and not any(file.covered(axes).any() for file in indexed):
            raise InputError(
                f"{indexed[0].path} starts at JD {indexed[0].times[0]:.5f}, and has flags for none "
                f"of the data's times, which start at JD {axes.times[0]:.5f}."
            )
        feeds = [*map(to_feed, flags.antennas), *(feed for each in lists for feed in each.feeds)]

        def ranges(key: str) -> list[Range]:
            return [span for each in lists for span in each.ranges[key]]

        times = _numbered(axes.times, ranges("integration_flags"), headers.TIME_TOLERANCE)
        channels = _numbered(stored_freqs, ranges("channel_flags"), 0)
        return cls(
            given=flags,
            feeds=_by_letter(feeds, letters),
            spans=ranges("jd_flags") + times,
            sidereal_spans=ranges("lst_flags"),
            bands=[*flags.bands, *ranges("freq_flags"), *channels],
            files=indexed,
            notes=tuple(_unmet(flags, lists, indexed, axes, numbers)),
        )

    def cells(self, axes: Axes, pol: str) -> Boolean:
        """Mark what is flagged for all antennas, shape (time, frequency)."""
        times = _within(axes.times, self.spans, 0)
        times |= _within(axes.lsts * 12 / np.pi, self.sidereal_spans, 0)
        flags = times[:, None] | _within(axes.freqs, self.bands, headers.FREQUENCY_TOLERANCE)
        for file in self._files("waterfall", axes):
            flags |= file.read(axes, pol, np.empty(0, dtype=int))[..., 0]
        return flags

    def antennas(self, axes: Axes, feed: str, numbers: Integer) -> Boolean:
        """Mark what is flagged for one feed of each antenna, shape (time, frequency, antenna)."""
        flags = self.cells(axes, 2 * feed)[..., None] | np.isin(numbers, self.feeds.get(feed, []))
        for file in self._files("antenna", axes):
            flags |= file.read(axes, 2 * feed, numbers)
        return flags

    def pairs(self, axes: Axes, pol: str, pairs: Integer) -> Boolean | bool:
        """Mark what is flagged for single pairs, shape (time, frequency, pair)."""
        flags: Boolean | bool = False
        for file in self._files("baseline", axes):
            flags = flags | file.read(axes, pol, pairs)
        return flags

    @property
    def names_antennas(self) -> bool:
        """Whether any of the flags are by antenna."""
        return any(self.feeds.values()) or any(file.kind == "antenna" for file in self.files)

    def _files(self, kind: str, axes: Axes) -> list[UVFlagFile]:
        return [file for file in self.files if file.kind == kind and file.covered(axes).any()]

    def applied(self, block: Visibilities) -> Visibilities:
        """Flag a block's data, and the gains of flagged antennas, times and channels."""
        if not self.given:
            return block
        return Mask(self, block.axes, block.antennas, block.pairs).applied(block)


class Mask:
    """The flags on some data: the user's, and any that are added to them.

    Args:
        table: The user's flags.
        axes: The data's times and channels.
        antennas: The antennas that have data.
        pairs: Shape (pair, 2), antenna numbers.
    """

    def __init__(self, table: FlagTable, axes: Axes, antennas: Antennas, pairs: Integer) -> None:
        self._ends = antennas.index(pairs).T
        self._by_feed = cache(
            lambda feed: table.antennas(axes, feed, antennas.numbers).transpose(2, 0, 1).copy()
        )
        self._by_pair = cache(lambda pol: table.pairs(axes, pol, pairs))

    def of_feed(self, feed: str) -> Boolean:
        """Mark one feed's, shape (antenna, time, frequency). Marks that are added here count."""
        return self._by_feed(feed)

    def of_pairs(self, pol: str, times: Index, channels: Index) -> Boolean:
        """Mark those of some times and channels, shape (pair, time, frequency)."""
        start, end = (
            np.ascontiguousarray(self.of_feed(feed)[:, times][..., channels]) for feed in pol
        )
        flags = start[self._ends[0]] | end[self._ends[1]]
        if isinstance(single := self._by_pair(pol), np.ndarray):
            flags |= single[times][:, channels].transpose(2, 0, 1)
        return flags

    def applied(self, block: Visibilities) -> Visibilities:
        """Do as `FlagTable.applied` does."""
        single = self._by_pair(block.pol)
        if not (any(self.of_feed(feed).any() for feed in block.pol) or np.any(single)):
            return block
        flags = self.of_pairs(block.pol, slice(None), slice(None)).transpose(1, 2, 0)
        lost = self.of_feed(block.pol[0]).transpose(1, 2, 0)
        if block.labelled:
            # One autocorrelation stands for all, whatever its nsample.
            own = np.equal(*block.pairs.T)
            averages = (block.nsamples > 1).any(axis=(0, 1)) | (own & (own.sum() == 1))
            flags = np.where(averages, lost.all(axis=2, keepdims=True) | single, flags)
        gains = 1 + 0j if block.relative_gains is None else block.relative_gains
        return attrs.evolve(
            block,
            nsamples=block.nsamples * ~flags,
            relative_gains=np.where(lost, np.nan, gains) if lost.any() else block.relative_gains,
        )


def _within(values: Real, ranges: list[Range], margin: float) -> Boolean:
    """Mark the values in any range. One whose ends are in reverse runs through zero."""
    inside = np.zeros(len(values), dtype=bool)
    for low, high in ranges:
        above, below = values >= low - margin, values <= high + margin
        inside |= above & below if low <= high else above | below
    return inside


def _numbered(values: Real, ranges: list[Range], margin: float) -> list[Range]:
    """Turn ranges of indices into ranges of the values at those indices."""
    chosen = values[_within(np.arange(len(values), dtype=float), ranges, 0)]
    return [(value - margin, value + margin) for value in chosen.tolist()]


def _by_letter(feeds: list[Feed], letters: str) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {letter: [] for letter in letters}
    for number, feed in feeds:
        if feed and (feed in "rl") != (letters == "rl"):
            raise InputError(
                f"Feed {number}{feed} is flagged, but the data's feeds are {' and '.join(letters)}."
            )
        if feed in ("e", "n") and letters == "xy":
            raise InputError(
                f"Feed {number}{feed} is flagged, but the data do not say where their x feeds "
                "point. Set x_orientation."
            )
        for letter in (feed or letters).translate(str.maketrans("xy", letters)):
            found[letter].append(number)
    return found


def _unmet(
    flags: Flags, lists: list[AprioriFlags], indexed: list[UVFlagFile], axes: Axes, present: Integer
) -> Iterable[str]:
    """Name the flags that may be meant for other data."""
    numbers = {to_feed(each)[0] for each in flags.antennas}
    if absent := sorted(numbers - set(present.tolist())):
        yield f"Antennas {absent} are to be flagged, but the data do not have them."
    for low, high in flags.bands:
        if not _within(axes.freqs, [(low, high)], headers.FREQUENCY_TOLERANCE).any():
            yield f"No channel's centre lies in the flagged band {low / 1e6:g}-{high / 1e6:g} MHz."
    for each in lists:
        yield from each.notes
        if (night := each.ranges["jd_range"]) and not _within(axes.times, night, 0.25).any():
            yield f"{each.path.name} is for JD {night[0][0]:.0f}, another night. It is applied."
    if indexed and (bare := ~np.any([file.covered(axes) for file in indexed], axis=0)).any():
        yield f"{counted(bare.sum(), 'integration')} in none of the UVFlag files."
