"""The report's figures of what smoothing did."""

from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

from bayescal.core.data import Json
from bayescal.formats.gain_merging import Feeds, layout_of
from bayescal.plots import style
from bayescal.report.figures import canvas
from bayescal.results.smooth import MERGED, UNSMOOTHED, feed_errors, reflections


def typical_feeds(record: Json, folder: Path) -> Figure:
    """The size of one gain in each polarisation, before and after smoothing."""
    figure, ax = canvas(3.4)
    layout = layout_of(folder / MERGED)
    freqs = layout.axes.freqs / 1e6
    for number, pol in enumerate(record["delay_spectra"]):
        feeds = [each for each in record["feeds"] if each["pol"] == pol and "median_error" in each]
        antenna = sorted(feeds, key=lambda each: each["median_error"])[len(feeds) // 2]["number"]
        row, colour = layout.numbers.tolist().index(antenna), style.line(number)["color"]
        with h5py.File(folder / UNSMOOTHED) as rough, h5py.File(folder / MERGED) as smooth:
            before = np.abs(Feeds(rough, layout).read(row, pol))
            time = np.count_nonzero(before, axis=1).argmax()
            after = np.abs(Feeds(smooth, layout).values(row, pol)[time])
        # Half of the complex error's variance is in the size.
        error = feed_errors(folder, row, pol)[time] * after / np.sqrt(2)
        after = np.where(np.isfinite(error), after, np.nan)
        ax.plot(freqs, np.where(before[time] > 0, before[time], np.nan), ".", color=colour, ms=4)
        ax.plot(freqs, after, color=colour, label=f"{pol}, antenna {antenna}")
        ax.fill_between(freqs, after - error, after + error, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel=style.FREQUENCY, ylabel="|gain|")
    ax.legend(fontsize="small")
    return figure


def delay_spectra(record: Json) -> Figure:
    """The gains' delay spectra before and after smoothing, above the reflections."""
    figure, (above, below) = canvas(6, 2, sharex=True, height_ratios=[3, 2])
    for number, (pol, spectra) in enumerate(record["delay_spectra"].items()):
        colour, delays = style.line(number)["color"], 1e9 * np.array(spectra["delays_s"])
        for name, dashes in (("before", ":"), ("after", "-")):
            above.plot(delays, spectra[name], dashes, color=colour, label=f"{pol}, {name}")
        found = [each for each in reflections(record) if each["pol"] == pol]
        points = [(1e9 * abs(each["delay_s"]), 100 * each["strength"]) for each in found]
        below.plot(*np.reshape(points, (-1, 2)).T, "os"[number % 2], color=colour, ms=3)
    floor = min(np.median(each["before"]) for each in record["delay_spectra"].values())
    above.set(yscale="log", ylabel="Fractional power", ylim=(max(floor, 1e-16) / 1e3, None))
    style.plain_log_ticks(above.yaxis)
    above.legend(ncols=2)
    below.set(xlabel="Delay (ns)", ylabel="Reflection (%)", ylim=(0, None), xlim=(0, None))
    if not reflections(record):
        below.text(0.5, 0.5, "No reflection was found.", ha="center", transform=below.transAxes)
        below.set_yticks([])
    return figure
