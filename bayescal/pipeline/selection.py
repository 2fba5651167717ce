"""The data that a job is about, and how they are cut into bands."""

import itertools
from functools import cached_property

import attrs
import numpy as np

from bayescal.calibration.relative import RelativeCalibrator, raw_data
from bayescal.config.components import describe
from bayescal.config.configuration import DataOptions
from bayescal.core.data import Integer, Json, Real
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.pipeline import provenance
from bayescal.reduction.flagging.base import Flagger
from bayescal.reduction.raw_data import RawData, on_finest_grid

# In Hz. The redundant solver's bands are this wide, and any band ends at a gap of half as much.
_BANDWIDTH = 20e6


@attrs.frozen(kw_only=True, eq=False)
class Selection:
    """The data that a job is about.

    Attributes:
        dataset: The input.
        options: The choice of data, with the polarisations filled in.
        bands: The channels of each band, by name.
        relative: What calibrates the data first, if they are raw.
        flaggers: Those that judge each block, if the data are not raw.
    """

    dataset: Dataset
    options: DataOptions
    bands: dict[str, range]
    relative: RelativeCalibrator | None
    flaggers: tuple[Flagger, ...]

    @classmethod
    def of(
        cls, dataset: Dataset, options: DataOptions, relative: RelativeCalibrator, *, is_raw: bool
    ) -> "Selection":
        """Choose from the headers alone."""
        files = dataset.files
        pols = sorted({files.resolve_pol(pol) for pol in options.pols} or files.pols)
        bands = _named_bands(dataset, options) or _automatic_bands(
            files.axes.freqs,
            even_runs(
                files.axes.freqs, options.block_bandwidth or _BANDWIDTH, options.block_channels
            ),
        )
        return cls(
            dataset=on_finest_grid(dataset) if is_raw else dataset,
            options=attrs.evolve(options, pols=tuple(pols)),
            bands=bands,
            relative=relative if is_raw else None,
            flaggers=() if is_raw else relative.flaggers,
        )

    @cached_property
    def raw(self) -> RawData | None:
        """Raw data as their redundant reduction sees them. It is an error if there can be none."""
        if self.relative is None:
            return None
        freqs = self.dataset.files.axes.freqs[np.concatenate(list(self.bands.values()))]
        return raw_data(self.relative, self.dataset, list(self.options.pols), freqs)

    def for_redundancy(self) -> "Selection":
        """Fill in the width that the bands have."""
        width = self.options.block_bandwidth or _BANDWIDTH
        return attrs.evolve(self, options=attrs.evolve(self.options, block_bandwidth=width))

    def with_widest_bands(self, channels: int) -> "Selection":
        """Limit the automatic bands only by a number of channels, and by a width that is stated."""
        freqs, options = self.dataset.files.axes.freqs, self.options
        if options.bands:
            return self
        if options.block_bandwidth:
            runs = even_runs(freqs, options.block_bandwidth, channels)
        else:
            gaps = np.flatnonzero(np.diff(freqs) > _BANDWIDTH / 2) + 1
            parts = np.split(np.arange(len(freqs)), gaps)
            runs = [run for part in parts for run in _no_longer(part, channels)]
        return attrs.evolve(self, bands=_automatic_bands(freqs, runs))

    def configuration(self, *components: object) -> Json:
        """Describe it in JSON's types, and stamp its files and those of some components."""
        freqs = self.dataset.files.axes.freqs
        return {
            **provenance.inputs(self.dataset, self.relative),
            **({"flaggers": describe(self.flaggers)} if self.flaggers else {}),
            "data": describe(self.options),
            "bands": [
                {"name": name, "first_hz": freqs[run[0]].item(), "last_hz": freqs[run[-1]].item()}
                for name, run in self.bands.items()
            ],
            "notes": self.dataset.notes,
            "file_stamps": provenance.stamps(
                self.dataset, self.relative, self.flaggers, *components
            ),
        }


def even_runs(values: Real, span: float, most: int) -> list[range]:
    """Cut ascending values into equal runs no wider than `span`, parting first at wide gaps."""
    runs = []
    for piece in np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > span / 2) + 1):
        offsets = values[piece] - values[piece[0]]
        width = offsets[-1] + (np.median(np.diff(offsets)) if len(piece) > 1 else span)
        count = max(int(np.ceil(width / span - 1e-3)), 1)
        # Each sample counts from its middle, so that jitter cannot move it across an edge.
        bins = ((offsets + (width - offsets[-1]) / 2) * count / width).astype(int)
        for part in np.split(piece, np.flatnonzero(np.diff(bins)) + 1):
            runs += _no_longer(part, most)
    return runs


def _no_longer(part: Integer, most: int) -> list[range]:
    return [range(run[0], run[-1] + 1) for run in np.array_split(part, -(-len(part) // most))]


def _automatic_bands(freqs: Real, runs: list[range]) -> dict[str, range]:
    digits = max(1, int(np.ceil(6 - np.log10(np.diff(freqs).min(initial=1e6)))))
    return {
        f"{freqs[run[0]] / 1e6:.{digits}f}-{freqs[run[-1]] / 1e6:.{digits}f} MHz": run
        for run in runs
    }


def _named_bands(dataset: Dataset, options: DataOptions) -> dict[str, range]:
    channels = {name: dataset.channels(band) for name, band in options.bands.items()}
    for (lower, below), (upper, above) in itertools.pairwise(channels.items()):
        if below[-1] >= above[0]:
            raise InputError(
                f"The bands '{lower}' and '{upper}' share channels. Move their edges apart."
            )
    return {name: range(found[0], found[-1] + 1) for name, found in channels.items()}
