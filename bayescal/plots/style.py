"""Colours and labels that all plots share."""

from collections.abc import Iterable
from typing import TypedDict

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from bayescal.results.solution import Solution

# Okabe and Ito's palette, which colour-blind readers can tell apart. Dashes tell more still.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")

GAINS = {"amplitude": "Amplitude (data units / Jy)", "tip": "Tip (rad/m)", "tilt": "Tilt (rad/m)"}
FREQUENCY = "Frequency (MHz)"
FLAGGED = "0.8"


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
    ax.figure.colorbar(image, ax=ax, label=label, extend=extend)
