"""The report's figures, each composed from the public plots."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayescal import metrics, plots
from bayescal.core.data import Real
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution

# In inches, which makes every figure 1,000 pixels wide.
_WIDTH = 10.0


def canvas(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Lay out by fixed margins: a layout engine would double the time to draw."""
    figure = Figure(figsize=(_WIDTH, height), dpi=100)
    margins = {
        "left": 0.1,
        "right": 0.97,
        "bottom": 0.55 / height,
        "top": 1 - 0.35 / height,
        "hspace": 0.1,
        "wspace": 0.3,
    }
    return figure, figure.subplots(
        rows, columns, gridspec_kw=margins | options.pop("margins", {}), **options
    )


def gains(series: Mapping[str, Iterable[Solution]]) -> Figure:
    """Gains against frequency, one colour for each named run of sub-bands."""
    figure, axes = canvas(7.5, 3, sharex=True)
    for number, (name, solutions) in enumerate(series.items()):
        plots.plot_gains(axes, solutions, label=name, colour=number)
    return figure


def waterfalls(solutions: Iterable[Solution]) -> Figure:
    """One polarisation's gains over a night."""
    figure, axes = canvas(
        4.5, 1, 3, sharey=True, margins={"left": 0.07, "right": 0.94, "wspace": 0.25}
    )
    plots.plot_waterfalls(axes, solutions)
    return figure


def residuals(solution: Solution) -> Figure:
    """Residuals without and with the fitted sky."""
    figure, axes = canvas(3.6, 1, 2, width_ratios=[1, 1.25], margins={"wspace": 0.06})
    plots.plot_residuals(axes, solution)
    return figure


def missing_sky(solution: Solution) -> Figure:
    """The hyperparameters' posteriors, beside the map if there is one."""
    names = list(solution.hyperparameters)
    figure = Figure(figsize=(_WIDTH, max(4.2, 1.3 * len(names))), dpi=100)
    grid = figure.add_gridspec(
        max(len(names), 1),
        2,
        width_ratios=[1.4, 1],
        left=0.06,
        right=0.97,
        bottom=0.13,
        top=0.92,
        hspace=0.9,
        wspace=0.25,
    )
    mapped = solution.sky.missing_map is not None
    if mapped:
        plots.plot_missing_sky(figure.add_subplot(grid[:, 0]), solution)
    for row, name in enumerate(names):
        plots.plot_hyperparameter(figure.add_subplot(grid[row, int(mapped) :]), solution, name)
    return figure


def evidence(comparison: Comparison) -> Figure:
    """The models' Bayes factors."""
    figure = Figure(
        figsize=(_WIDTH, 1.6 + 0.45 * len(comparison.solutions)), dpi=100, layout="constrained"
    )
    plots.plot_evidence(figure.subplots(), comparison)
    return figure


def against_truth(
    solutions: Mapping[str, Solution], amplitude: Real, tip: Real, tilt: Real
) -> Figure:
    """The gains' errors, beside the power of their spurious ripples."""
    figure = Figure(figsize=(_WIDTH, 5.4), dpi=100, layout="constrained")
    grid = figure.add_gridspec(3, 2)
    axes, beside = (
        [figure.add_subplot(grid[row, 0]) for row in range(3)],
        figure.add_subplot(grid[:, 1]),
    )
    plots.plot_gain_errors(axes, solutions, amplitude, tip, tilt)
    axes[0].set_ylabel("True / fitted A")
    freqs = next(iter(solutions.values())).axes.freqs
    spectra = {
        name: metrics.ripple_spectrum(np.ravel(amplitude / each.amplitude), freqs)[1]
        for name, each in solutions.items()
    }
    plots.plot_ripple_power(beside, spectra, freqs)
    beside.legend()
    return figure
