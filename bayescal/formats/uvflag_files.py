"""pyuvdata's UVFlag files, which flag times and channels, of all data or by antenna or pair."""

from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Axes, Boolean, Integer, Real
from bayescal.core.errors import InputError
from bayescal.formats import headers
from bayescal.formats.apriori_flags import WHAT
from bayescal.formats.claimed_sizes import check_sizes
from bayescal.formats.file_header import locate_pairs
from bayescal.formats.reading import reading

if TYPE_CHECKING:
    from pyuvdata import UVFlag


def _open(path: Path) -> "UVFlag":
    from pyuvdata import UVFlag

    with reading(path, WHAT):
        check_sizes(path)
        return UVFlag(str(path), run_check=False)


@attrs.frozen(kw_only=True, eq=False)
class UVFlagFile:
    """An index of one file, which is read when a block needs it.

    Attributes:
        path: The file.
        kind: "waterfall", "antenna" or "baseline".
        times: Its Julian dates.
        x_orientation: Where the x feeds point, according to this file or else to the data.
    """

    path: Path
    kind: str
    times: Real
    x_orientation: str | None

    @classmethod
    def open(cls, path: Path, axes: Axes, x_orientation: str | None) -> "UVFlagFile":
        """Index a file, and check that it holds flags for some of the data's channels."""
        uvflag = _open(path)
        if uvflag.mode != "flag":
            raise InputError(f"{path} holds metrics, not flags. Apply a threshold with to_flag.")
        if (headers.match(axes.freqs, uvflag.freq_array, axes.widths / 2) < 0).all():
            raise InputError(f"{path} has flags for none of the data's channels.")
        stated = x_orientation and uvflag.telescope.get_x_orientation_from_feeds()
        return cls(
            path=path,
            kind=uvflag.type,
            times=np.unique(uvflag.time_array),
            x_orientation=stated or x_orientation,
        )

    def covered(self, axes: Axes) -> Boolean:
        """Mark the integrations that the file speaks of."""
        return self._rows(axes) >= 0

    def _rows(self, axes: Axes) -> Integer:
        return headers.match(axes.times, self.times, 0.51 * axes.durations / SECONDS_PER_DAY)

    def read(self, axes: Axes, pol: str, items: Integer) -> Boolean:
        """Return flags of shape (time, frequency, item), or with one item for a waterfall.

        Args:
            axes: The data's times and channels.
            pol: The data's correlation.
            items: Antenna numbers, or for the kind "baseline" pairs with the lower number first.
        """
        uvflag, rows = _open(self.path), self._rows(axes)
        channels = headers.match(axes.freqs, uvflag.freq_array, axes.widths / 2)
        flags = uvflag.flag_array[..., self._products(uvflag, pol)].any(axis=-1)
        times = np.searchsorted(self.times, uvflag.time_array)
        count = 1 if self.kind == "waterfall" else len(items)
        # The last time and the last item stand for those that the file or the data lack.
        table = np.zeros((len(self.times) + 1, count + 1, len(channels)), dtype=bool)
        if self.kind == "waterfall":
            table[times, 0] = flags[:, channels]
        elif self.kind == "antenna":
            columns = headers.match(uvflag.ant_array.astype(float), items.astype(float), 0)
            table[times[:, None], columns] = flags[:, channels].transpose(2, 0, 1)
        else:
            np.logical_or.at(table, (times, locate_pairs(uvflag, items)), flags[:, channels])
        return table[rows, :-1].swapaxes(1, 2) & (channels >= 0)[:, None]

    def _products(self, uvflag: "UVFlag", pol: str) -> list[int]:
        """Index the polarisations whose flags hold for `pol`. A lone waterfall holds for all."""
        stored = uvflag.polarization_array
        names = [
            None if isinstance(n, str) else headers.pol_name(n, self.x_orientation) for n in stored
        ]
        if self.kind == "waterfall" and len(names) == 1:
            return [0]
        own_feeds = {pol, pol[::-1], 2 * pol[0], 2 * pol[1]}
        return [n for n, name in enumerate(names) if name is None or name in own_feeds]
