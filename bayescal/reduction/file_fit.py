"""The redundant solution of a whole raw file, found a few channels at a time."""

import attrs
import numpy as np

from bayescal.core.data import Boolean, Complex, Integer, Real
from bayescal.core.progress import Progress
from bayescal.reduction.chi_square import per_freedom
from bayescal.reduction.raw_data import WindowReader
from bayescal.reduction.relative.window import Window, WindowFit, fit_window
from bayescal.reduction.ties import Links, Ties

# Channels in a window. It holds at most about this many visibilities, which take 80 MB.
_WIDEST, _NARROWEST, _WINDOW_VALUES = 64, 8, 1e7
# Below this information, gains err by over a half.
_LEAST_SIGNAL = 4.0


@attrs.frozen(kw_only=True, eq=False)
class FileFit:
    """One polarisation's redundant solution. Arrays have time and frequency first.

    Attributes:
        whole: In units of the autocorrelations.
        autocorrelations: By antenna; NaN where unknown.
        live: Shape (baseline,): those that have any data.
        windows: Runs of channels, in each of which the degeneracies are smooth.
        number: How many solutions of this file came before it.
    """

    whole: WindowFit
    autocorrelations: Real
    live: Boolean
    windows: list[slice]
    number: int

    @property
    def gains(self) -> Complex:
        """By antenna, with an arbitrary scale and slopes in each sample; NaN where unsolved."""
        return self.whole.gains * np.sqrt(self.autocorrelations)

    @property
    def chi2(self) -> Real:
        """χ² per degree of freedom; NaN without data."""
        return np.where(self.whole.chi2 > 0, self.whole.chi2, np.nan)

    @property
    def antenna_chi2(self) -> Real:
        """The same for each antenna's baselines."""
        return per_freedom(self.whole.misfits, self.whole.freedoms)

    @property
    def solved(self) -> Boolean:
        """Marks the samples that have any gain."""
        return np.isfinite(self.whole.gains).sum(axis=2) > 0

    @property
    def faint(self) -> Boolean:
        """Marks the samples whose signal is too weak to give gains."""
        return self.whole.signal < _LEAST_SIGNAL


def fit_file(
    reader: WindowReader,
    channels: Integer,
    good: dict[str, Boolean],
    number: int,
    progress: Progress,
) -> dict[str, FileFit]:
    """Solve some channels of a file with the `good` antennas of each polarisation."""
    times, links = np.arange(len(reader.file.axes.times)), reader.raw.links
    width = int(np.clip(_WINDOW_VALUES / len(links.group) / len(times), _NARROWEST, _WIDEST))
    windows, shape = channel_runs(channels, width), (len(times), len(channels))
    fits = {
        pol: FileFit(
            whole=WindowFit.empty(shape, links),
            autocorrelations=np.full((*shape, links.antennas), np.nan, np.float32),
            live=np.zeros(len(links.group), dtype=bool),
            windows=windows,
            number=number,
        )
        for pol in good
    }
    for place in windows:
        progress("Solving for relative gains", place.start / len(channels))
        for pol, each in fits.items():
            window = reader.window(pol, times, channels[place], ahead=True)
            each.autocorrelations[:, place] = window.autos.transpose(1, 2, 0)
            each.live[window.weights.any(axis=(1, 2))] = True
            if found := fit_among(window, links, good[pol]):
                each.whole.paste(place, found)
    return fits


def fit_among(window: Window, links: Links, good: Boolean) -> WindowFit | None:
    """Solve a window with the marked antennas, if redundancy ties any of them."""
    ties = Ties.of(links, links.among(good) & window.weights.any(axis=(1, 2)))
    return fit_window(window, links, ties) if ties else None


def channel_runs(channels: Integer, width: int) -> list[slice]:
    """Cut positions in `channels` into runs of neighbouring channels, no wider than `width`."""
    runs = np.split(np.arange(len(channels)), np.flatnonzero(np.diff(channels) > 1) + 1)
    parts = [part for run in runs for part in np.array_split(run, -(-len(run) // width))]
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]
