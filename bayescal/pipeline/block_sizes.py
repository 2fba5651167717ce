"""How many integrations and channels go into a block."""

import bisect
from collections.abc import Callable

import attrs
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Axes
from bayescal.core.errors import InputError
from bayescal.pipeline.selection import Selection, even_runs

# Differences in time tell the noise, and the sky from the gains, so the band is narrowed before a
# block gets fewer integrations than this.
_FEWEST_INTEGRATIONS = 2


@attrs.frozen(kw_only=True, eq=False)
class Blocks:
    """A selection, whose bands are cut into `spans` of integrations."""

    selection: Selection
    spans: list[range]

    @classmethod
    def of(cls, selection: Selection, most: int | None = None) -> "Blocks":
        """Cut as the options say, with at `most` so many integrations in a block."""
        times, duration = selection.dataset.files.axes.times, selection.options.block_duration
        spans = even_runs(times * SECONDS_PER_DAY, duration, most or len(times))
        return cls(selection=selection, spans=spans)

    @property
    def shape(self) -> tuple[int, int]:
        """The most integrations and the most channels that any has."""
        return max(map(len, self.spans)), max(map(len, self.selection.bands.values()))

    @property
    def largest(self) -> list[Axes]:
        """The longest of each band."""
        axes, span = self.selection.dataset.files.axes, max(self.spans, key=len)
        return [axes.select(span, channels) for channels in self.selection.bands.values()]

    def within_memory(self, load: Callable[[list[Axes]], float]) -> "Blocks":
        """Shorten the blocks, and then narrow them, until their `load` is at most 1."""
        selection, (times, channels) = self.selection, self.shape
        if load(self.largest) <= 1:
            return self
        fewest = min(_FEWEST_INTEGRATIONS, times)
        while load(Blocks.of(selection, fewest).largest) > 1:
            if channels == 1 or selection.options.bands:
                if fewest == 1:
                    raise _too_large(channels, load(Blocks.of(selection, 1).largest))
                fewest = 1
                continue
            channels = int(np.ceil(channels / 2))
            selection = selection.with_widest_bands(channels)
        counts = range(fewest, times + 1)
        over = bisect.bisect(counts, 1.0, key=lambda most: load(Blocks.of(selection, most).largest))
        return Blocks.of(selection, counts[max(over - 1, 0)])


def _too_large(channels: int, load: float) -> InputError:
    narrow = "narrow --band, " * (channels > 1)
    return InputError(
        f"Even a block of one integration and {channels} channel{'s' * (channels > 1)} needs "
        f"{load:.3g} times the memory_limit. Raise --memory-limit, {narrow}or lower --max-baseline."
    )
