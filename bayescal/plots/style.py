"""Colours and labels that all plots share."""

from collections.abc import Iterable
from typing import TypedDict

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullLocator

from bayescal.results.solution import Solution

# Okabe and Ito's palette, which colour-blind readers can tell apart. Dashes tell more still.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")

GAINS = {"amplitude": "Amplitude (data units / Jy)", "tip": "Tip (rad/m)", "tilt": "Tilt (rad/m)"}
FREQUENCY = "Frequency (MHz)"
FLAGGED = "0.8"
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Line(TypedDict):
    """Keyword arguments for matplotlib's curves."""

    color: str
    linestyle: str


def line(number: int) -> _Line:
    """Return the colour and dashes of the nth curve."""
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def several(solutions: Solution | Iterable[Solution]) -> Iterable[Solution]:
    """Let one solution stand for a list of it."""
    return [solutions] if isinstance(solutions, Solution) else solutions


def add_colour_bar(ax: Axes, image: ScalarMappable, label: str, extend: str = "neither") -> None:
    """Put a colour bar beside an image."""
    bar = ax.figure.colorbar(image, ax=ax, label=label, extend=extend)
    if isinstance(image.norm, LogNorm):
        plain_log_ticks(bar.ax.yaxis)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis, whose limits are set, in plain text and without minor ticks.

    Those ticks and the typesetting of powers take as long to draw as all the rest of a figure.
    """
    low, high = sorted(axis.get_view_interval())
    few_decades = high < 1e3 * low
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,), numticks=9))
    axis.set_minor_locator(NullLocator())

    def label(value: float, _: float) -> str:
        if few_decades and low > 1e-4 and high < 1e5:
            return f"{value:g}"
        factor, power = f"{value:.3e}".split("e")
        return f"{float(factor):g}×".removeprefix("1×") + "10" + str(int(power)).translate(_RAISED)

    axis.set_major_formatter(label)
