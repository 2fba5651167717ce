"""The report's figures of an inspection record: the antennas on a map, and the flagged channels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator
from scipy.spatial import KDTree

from bayescal.core.data import Json, Real
from bayescal.plots import style
from bayescal.report.figures import canvas

_MARKERS = "xP*^vsDph<"
# If the farthest antenna is this many times as far out as the median one, the core would be a blot.
_SPREAD = 6
_IN_A_ROW = 4


def array_map(record: Json) -> Figure:
    """Each antenna's χ² at its place, and the flagged ones marked by their main reason."""
    pols = list(record["flagged"])
    kept = [each["chi2"] for each in record["antennas"] if each["chi2"] and not _reason(each)]
    scale = ScalarMappable(Normalize(min([0.8, *kept]), max([1.5, *kept])), "viridis")
    reasons = sorted({_reason(each) for each in record["antennas"]} - {""})
    legend = _legend_height(len(reasons))
    height = 4.9 + legend
    margins = {"left": 0.085, "right": 0.885, "bottom": (0.55 + legend) / height, "wspace": 0.05}
    figure, (axes,) = canvas(
        height, 1, len(pols), sharex=True, sharey=True, squeeze=False, margins=margins
    )
    for ax, pol in zip(axes, pols, strict=True):
        _draw(ax, [each for each in record["antennas"] if each["pol"] == pol], scale, reasons)
        ax.set(title=pol, xlabel="East (m)", aspect="equal")
        ax.margins(0.1)
    axes[0].set_ylabel("North (m)")
    bar = figure.add_axes((0.905, (1 + legend) / height, 0.017, 3.1 / height))
    figure.colorbar(scale, cax=bar, label="χ² per degree of freedom")
    handles = {line.get_label(): line for ax in axes for line in ax.lines}
    if handles:
        figure.legend(handles=list(handles.values()), loc="lower center", ncols=_IN_A_ROW)
    return figure


def _legend_height(entries: int) -> float:
    """Return the inches to leave for a legend, with room for the largest marker in each row."""
    return 0.2 + 0.25 * -(-entries // _IN_A_ROW)


def _reason(entry: Json) -> str:
    """Return the main reason for an antenna that is flagged most of the time."""
    flags = entry["flags"]
    return max(flags, key=flags.get) if sum(flags.values()) > 0.5 else ""


def _about(centre: float, core: float) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Return a scale that is linear within `core` m of a centre and logarithmic beyond."""
    return (
        lambda place: np.arcsinh((place - centre) / core),
        lambda scaled: centre + core * np.sinh(scaled),
    )


def _round_ticks(ax: Axes, centre: Real, core: float, reach: float) -> None:
    """Put ticks evenly along such scales, at round numbers."""
    steps = core * np.sinh(np.linspace(-1, 1, 7) * np.arcsinh(reach / core))
    units = 10 ** np.floor(np.log10(np.maximum(np.abs(steps), core)) - 0.3)
    for axis, middle in zip((ax.xaxis, ax.yaxis), centre, strict=True):
        axis.set_major_locator(FixedLocator(np.round((middle + steps) / units) * units))


def _draw(ax: Axes, entries: list[Json], scale: ScalarMappable, reasons: list[str]) -> None:
    places = np.array([[each["east_m"], each["north_m"]] for each in entries])
    found = np.array([_reason(each) for each in entries])
    chi2 = np.array([each["chi2"] for each in entries], dtype=float)
    # The map is about 280 points wide, and a dot should not cover its typical neighbour.
    spacing = np.median(KDTree(places).query(places, [2])[0]) / max(np.ptp(places, axis=0).max(), 1)
    size, good = (
        float(np.clip(min(9000 / len(entries), (280 * spacing) ** 2), 20, 250)),
        found == "",
    )
    offsets = np.abs(places - np.median(places, axis=0)).max(axis=1)
    if offsets.max() > _SPREAD * (core := float(np.median(offsets))) > 0:
        ax.set_title("core enlarged", loc="right", fontsize="small")
        for scaled, centre in zip(
            (ax.set_xscale, ax.set_yscale), np.median(places, axis=0), strict=True
        ):
            scaled("function", functions=_about(centre, core))
        _round_ticks(ax, np.median(places, axis=0), core, offsets.max())
    ax.scatter(
        places[good, 0],
        places[good, 1],
        s=size,
        c=scale.to_rgba(chi2[good]),
        edgecolors="0.5",
        lw=0.3,
    )
    for number, reason in enumerate(reasons):
        if (marked := found == reason).any():
            marker = _MARKERS[number % len(_MARKERS)]
            ax.plot(*places[marked].T, marker, color="#D55E00", ms=0.9 * size**0.5, label=reason)
    for entry, place, kept in zip(entries, places, good, strict=True):
        # In a large array the numbers would overlap, so only flagged antennas get theirs.
        if len(entries) <= 40 or not kept:
            offset = (0.5 * size**0.5, 0.4 * size**0.5)
            ax.annotate(entry["number"], place, offset, textcoords="offset points", fontsize=8)


def flagged_channels(record: Json, bands: list[Json]) -> Figure:
    """The share of each channel's integrations that is flagged, by reason."""
    pols = list(record["flagged"])
    reasons = sorted({reason for each in record["channels"] for reason in each["flags"]})
    legend = _legend_height(len(reasons))
    height = 0.6 + legend + 1.4 * len(pols)
    figure, axes = canvas(
        height, len(pols), sharex=True, squeeze=False, margins={"top": 1 - legend / height}
    )
    axes, handles = axes[:, 0], {}
    for ax, pol in zip(axes, pols, strict=True):
        entries = [each for each in record["channels"] if each["pol"] == pol]
        freqs, below = np.array([each["freq_hz"] for each in entries]) / 1e6, np.zeros(len(entries))
        for number, reason in enumerate(reasons):
            above = below + [100 * each["flags"].get(reason, 0) for each in entries]
            handles[reason] = ax.vlines(freqs, below, above, style.line(number)["color"], lw=2)
            below = above
        ax.set(ylabel=f"{pol} (%)", ylim=(0, 105))
    low, high = bands[0]["first_hz"] / 1e6, bands[-1]["last_hz"] / 1e6
    margin = max(high - low, 1) / 100
    axes[-1].set(xlabel=style.FREQUENCY, xlim=(low - margin, high + margin))
    figure.legend(list(handles.values()), list(handles), loc="upper center", ncols=_IN_A_ROW)
    return figure
