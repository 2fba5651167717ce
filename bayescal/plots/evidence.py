"""Hyperparameters, and models' evidences."""

import numpy as np
from matplotlib.axes import Axes

from bayescal.core.errors import unknown_name
from bayescal.plots import style
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution

_UNITS = {
    "fitted_diffuse.rms": "K",
    "fitted_pixels.rms": "K",
    "fitted_sources.rms": "Jy",
    "gains.slope_std": "rad/m",
    "gains.drift_slope_std": "rad/m",
}


def plot_hyperparameter(ax: Axes, solution: Solution, name: str) -> None:
    """Plot the posterior of one of `solution.hyperparameters`."""
    samples = solution.samples
    if name not in samples.hyperparameters:
        raise unknown_name("hyperparameter", name, samples.hyperparameters)
    values = samples.hyperparameters[name]
    low, high = np.quantile(values, [0.001, 0.995], weights=samples.weights, method="inverted_cdf")
    heights, edges = np.histogram(values, 25, (low, high), weights=samples.weights)
    ax.stairs(heights, edges, fill=True, color=style.line(0)["color"])
    ax.set(
        xlabel=style.literal(f"{name} ({_UNITS[name]})" if name in _UNITS else name),
        ylabel="Posterior",
        yticks=[],
    )


def plot_evidence(ax: Axes, comparison: Comparison) -> None:
    """Plot each model's ln Bayes factor against the best, with its error."""
    ranking = comparison.ranking[::-1]
    factors, rows = [rank.log_bayes_factor for rank in ranking], np.arange(len(ranking))
    ax.errorbar(
        factors,
        rows,
        xerr=[rank.log_evidence_error for rank in ranking],
        fmt="o",
        color=style.line(0)["color"],
    )
    for factor, row in zip(factors, rows, strict=True):
        ax.annotate(
            f"{factor:.1f}", (factor, row), xytext=(0, 6), textcoords="offset points", ha="center"
        )
    ax.axvline(-5, color="0.4", linestyle="--", label="odds of 150 to 1 against")
    ax.set_yticks(rows, [style.literal(rank.name) for rank in ranking])
    if min(factors) < -100:
        ax.set_xscale("symlog", linthresh=10)
    ax.set(
        xlabel="ln Bayes factor against the best model",
        ylim=(-0.6, len(rows) - 0.3),
        xlim=((3 if min(factors) < -100 else 1.3) * min(*factors, -5) - 1, 2),
    )
    ax.legend(fontsize="small", loc="upper left")
