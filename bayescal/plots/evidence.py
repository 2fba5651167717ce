"""Hyperparameters, and models' evidences."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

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
    """Plot the posterior of one of `solution.hyperparameters`, over its prior."""
    samples = solution.samples
    if name not in samples.hyperparameters:
        raise unknown_name("hyperparameter", name, samples.hyperparameters)
    values = samples.hyperparameters[name]
    low, high = np.quantile(values, [0.001, 0.995], weights=samples.weights, method="inverted_cdf")
    # A scale that spans a wide range is drawn by its logarithm, in which its prior is a Gaussian.
    by_logarithm = 0 < 4 * low < high
    axis = np.log if by_logarithm else np.asarray
    edges = (np.geomspace if by_logarithm else np.linspace)(low, high, 26)
    heights = np.histogram(values, edges, weights=samples.weights)[0] / np.maximum(
        np.diff(axis(edges)), 1e-300
    )
    ax.stairs(heights / heights.max(), edges, fill=True, color=style.line(0)["color"], alpha=0.8)
    if (prior := samples.priors.get(name)) is not None:
        # It is drawn where the posterior is, and half as far again on either side.
        start, stop = axis([low, high])
        places = start + (stop - start) * np.linspace(-0.5, 1.5, 100)
        masses, known = (
            np.diff(ndtr(np.linspace(-4, 4, len(prior)))),
            axis(prior.clip(1e-300) if by_logarithm else prior),
        )
        density = masses / np.maximum(np.diff(known), 1e-300)
        curve = np.interp(places, (known[1:] + known[:-1]) / 2, density / density.max(), 0, 0)
        ax.fill_between(np.exp(places) if by_logarithm else places, curve, color="0.85", zorder=0)
    if by_logarithm:
        ax.set_xscale("log")
        style.plain_log_ticks(ax.xaxis)
    ax.set(
        xlabel=style.literal(f"{name} ({_UNITS[name]})" if name in _UNITS else name),
        ylabel="Density",
        ylim=(0, 1.1),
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
