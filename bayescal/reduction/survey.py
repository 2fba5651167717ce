"""A few windows of a raw file, on which solutions can be tried cheaply."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayescal.core.data import Boolean, Integer, Real
from bayescal.reduction.file_fit import channel_runs, fit_among
from bayescal.reduction.raw_data import WindowReader
from bayescal.reduction.relative.antenna_fit import AntennaFit, median
from bayescal.reduction.relative.window import Window

# The survey is solved many times over, so it is kept to a small part of a full-size file: a window
# for each 128 channels, and at most three, from the low, middle and high band.
_CHANNELS, _TIMES, _WINDOWS, _CHANNELS_FOR_A_WINDOW = 32, 4, 3, 128


class Survey:
    """The middle integrations of a file, in a few runs of its `channels`.

    Attributes:
        chi2: For each polarisation, each antenna's χ² in the last solution that it was part of.
    """

    def __init__(self, reader: WindowReader, channels: Integer, pols: list[str]) -> None:
        self._reader, self._channels, self._links = reader, channels, reader.raw.links
        count = len(reader.file.axes.times)
        self._times = np.arange(max(count - _TIMES, 0) // 2, count)[:_TIMES]
        self.chi2: dict[str, Real] = {pol: np.full(self._links.antennas, np.nan) for pol in pols}

    @cached_property
    def _places(self) -> list[Integer]:
        """Runs of channels from across the band that are mostly unflagged."""
        channels, pol, found = self._channels, next(iter(self.chi2)), []
        windows = channel_runs(channels, _CHANNELS)
        wanted = min(_WINDOWS, -(-len(channels) // _CHANNELS_FOR_A_WINDOW))
        for part in np.array_split(np.arange(len(windows)), min(wanted, len(windows))):
            # From the middle of the band outwards, since its edges are the least sensitive.
            middle = (part.mean() + (len(windows) - 1) / 2) / 2
            for number in part[np.argsort(np.abs(part - middle), kind="stable")]:
                place = channels[windows[number]]
                if self._reader.window(pol, self._times, place).weights.any(axis=0).mean() > 0.3:
                    found.append(place)
                    break
        return found

    def windows(self, *pols: str) -> list[Window]:
        """Read them. There are none if nearly all is flagged."""
        return [self._reader.window(pol, self._times, at) for at in self._places for pol in pols]

    def signal(self, windows: Sequence[Window]) -> Real:
        """Return each antenna's median correlated power, in units of the noise."""
        every = np.ones(len(self._links.group), dtype=bool)
        return median(np.hstack([each.signal(self._links, every) for each in windows]), 1)

    @cached_property
    def crossed(self) -> Real | None:
        """`signal` in the cross-hands, if the file has all four correlations."""
        pols = self._reader.file.header.pols
        if len(pols) < 4:
            return None
        return self.signal(self.windows(*(pol for pol in pols if pol[0] != pol[1])))

    def fit(self, pol: str, windows: Sequence[Window], good: Boolean) -> AntennaFit | None:
        """Solve some windows with the marked antennas."""
        fits = [found for each in windows if (found := fit_among(each, self._links, good))]
        if not fits:
            return None
        fit = AntennaFit.of(fits)
        self.chi2[pol][good] = fit.chi2[good]
        return fit
