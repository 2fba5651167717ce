"""Data files and their relative gains, read block by block."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Antennas, Axes, Integer, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats import headers
from bayescal.formats.averages import one_pair_a_group
from bayescal.formats.file_header import finest_axes
from bayescal.formats.flags import Flags, FlagTable, to_band
from bayescal.formats.gain_files import GainFiles
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.summed_files import holds_sums
from bayescal.formats.visibility_files import VisibilityFiles

if TYPE_CHECKING:
    from astropy.units import Quantity

Paths = str | Path | Iterable[str | Path]


@attrs.frozen(kw_only=True, eq=False)
class Dataset:
    """Indexed data files, with their relative gains if they need any, and the user's flags."""

    files: VisibilityFiles
    gains: GainFiles | None
    flags: FlagTable

    @classmethod
    def open(
        cls,
        data: Paths,
        gains: Paths = (),
        x_orientation: str | None = None,
        flags: Flags | None = None,
        *,
        tolerant: bool = False,
    ) -> "Dataset":
        """Read all headers. If `tolerant`, data files that cannot be read are passed over."""
        if x_orientation not in (None, "east", "north"):
            raise InputError(f"x_orientation must be east or north, not {x_orientation!r}.")
        if not isinstance(flags, Flags | None):
            raise InputError(f"flags must be an instance of Flags, not {flags!r}.")
        paths = fields.existing_paths(data, "data")
        files = VisibilityFiles.open(paths, x_orientation, tolerant=tolerant)
        files = _with_sums_marked(files)
        gain_paths = fields.existing_paths(gains, "gains")
        return cls(
            files=files,
            gains=GainFiles.open(gain_paths, files.telescope) if gain_paths else None,
            flags=FlagTable.of(flags or Flags(), files),
        )

    @cached_property
    def _flags_labels(self) -> bool:
        """Whether antennas are flagged in data whose pairs seem only to label averages."""
        return self.flags.names_antennas and one_pair_a_group(
            headers.antennas_of(self.files.telescope), self.files.pairs
        )

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the files are read."""
        notes = list(self.flags.notes)
        if self._flags_labels:
            kept = "are dropped" if self.gains else "are kept if their nsample is above 1"
            notes.append(
                "The data look redundantly averaged, and a flag cannot take an antenna out of an "
                f"average. Flagged antennas lose their gains, and the groups that they label {kept}"
                ". If such an antenna went into the averages, average again without it."
            )
        if summed := [file.path.name for file in self.files.files if file.summed]:
            notes.append(
                f"The long integrations of {summed[0]}{' and others' * (len(summed) > 1)} are "
                "sums, not means. They are scaled for the fit, but not by bayescal apply."
            )
        pointing = self.files.pointing
        if pointing and pointing.mount == "steered" and len(pointing.centres) > 1:
            notes.append(
                f"The data track {len(pointing.centres)} fields, and all of them are fitted. If "
                "the model is right for only some, split those into a file of their own."
            )
        return notes

    def channels(self, band: tuple[float, float]) -> Integer:
        """Index the channels whose centres lie within a band given in Hz, edges included."""
        freqs, (low, high) = self.files.axes.freqs, band
        found = np.flatnonzero(
            (freqs >= low - headers.FREQUENCY_TOLERANCE)
            & (freqs <= high + headers.FREQUENCY_TOLERANCE)
        )
        if not found.size:
            raise InputError(
                f"No channel lies in the band from {low / 1e6:g} to {high / 1e6:g} MHz. The data "
                f"cover {freqs[0] / 1e6:g} to {freqs[-1] / 1e6:g} MHz."
            )
        return found

    def channel_order(self, axes: Axes) -> Integer:
        """Index the channels of `axes` in the order in which the first file stores its own."""
        stored = self.files.files[0].stored_freqs
        order = headers.match(stored, axes.freqs, headers.FREQUENCY_TOLERANCE)
        if np.count_nonzero(order >= 0) == len(axes.freqs):
            return order[order >= 0]
        return np.arange(len(axes.freqs))[:: -1 if stored[-1] < stored[0] else 1]

    def pairs_within(self, max_length: float | None, antennas: Antennas) -> Integer:
        """Return the autocorrelations and the pairs no more than `max_length` m apart."""
        pairs = self.files.pairs
        return pairs[np.hypot(*antennas.baselines(pairs)[:, :2].T) <= (max_length or np.inf)]

    def read(self, axes: Axes, pol: str, pairs: Integer, max_length: float | None) -> Visibilities:
        """Read one block. `pairs` are those within `max_length`."""
        return self.completed(self.files.read(axes, pol, pairs), max_length)

    def completed(self, block: Visibilities, max_length: float | None) -> Visibilities:
        """Give what was read from the files its gains and its flags."""
        axes, pol, pairs = block.axes, block.pol, block.pairs
        gains, warnings = (
            self.gains.read(axes, pol, block.antennas.numbers) if self.gains else (None, [])
        )
        block = attrs.evolve(
            block,
            warnings=(*warnings, *headers.sidereal_warnings(axes, block.antennas.site)),
            relative_gains=gains,
            cut=max_length if len(pairs) < len(self.files.pairs) else None,
            channel_order=self.channel_order(axes),
            labelled=self._flags_labels and gains is None,
        )
        return self.flags.applied(block)

    def gain_layout(self, history: str) -> GainLayout:
        """Return the shape of a gain file for all of these data."""
        files = self.files
        order, first = self.channel_order(files.axes), files.files[0]
        stored = headers.match(
            files.axes.freqs[order], first.stored_freqs, headers.FREQUENCY_TOLERANCE
        )
        return GainLayout(
            telescope=files.telescope,
            numbers=files.antennas.numbers,
            axes=files.axes,
            order=order,
            windows=first.windows[stored]
            if (stored >= 0).all()
            else np.zeros(len(order), dtype=int),
            pols=tuple(files.pols),
            convention="divide",
            history=history,
            keywords=first.gain_keywords,
        )


def _with_sums_marked(files: VisibilityFiles) -> VisibilityFiles:
    """Judge files that are averaged by baseline from one that is neither damaged nor flagged."""
    averaged = [file for file in files.files if finest_axes(file.axes) is not file.axes]
    middle, summed = len(averaged) // 2, False
    for file in (*averaged[middle:], *averaged[:middle]):
        with suppress(InputError):
            if (found := holds_sums(file, files.pairs)) is not None:
                summed = found
                break
    marked = (attrs.evolve(file, summed=summed and file in averaged) for file in files.files)
    return attrs.evolve(files, files=tuple(marked))


def read_visibilities(
    data: Paths,
    *,
    gains: Paths = (),
    pol: str | None = None,
    band: "Iterable[float | str | Quantity] | None" = None,
    max_baseline: "float | str | Quantity | None" = None,
    x_orientation: str | None = None,
    flags: Flags | None = None,
) -> Visibilities:
    """Read one polarisation of some files as one block.

    Args:
        data: uvh5, uvfits, MIRIAD or Measurement Set files, in any order.
        gains: Their redundant gains, as calfits or calh5. Leave out for redundant data.
        pol: "ee", "nn", "xx", "yy", "rr" or "ll". It may be left out if the files have only one.
        band: The lowest and highest frequency, such as `(151 * u.MHz, 169 * u.MHz)`.
        max_baseline: Longer baselines are not read, which saves memory.
        x_orientation: "east" or "north", for files that do not say where their x feeds point.
        flags: What to leave out.
    """
    dataset = Dataset.open(data, gains, x_orientation, flags)
    files = dataset.files
    if pol is None and len(files.pols) > 1:
        raise InputError(f"The data hold {' and '.join(files.pols)}. Choose one with pol.")
    axes = files.axes if band is None else files.axes.select(freqs=dataset.channels(to_band(band)))
    max_length = (
        None
        if max_baseline is None
        else fields.to_float(max_baseline, "m", "max_baseline", (0.01, 1e7))
    )
    pairs = dataset.pairs_within(max_length, files.antennas)
    return dataset.read(axes, files.resolve_pol(pol or files.pols[0]), pairs, max_length)
