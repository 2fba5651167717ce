"""Plots. Each draws on the matplotlib axes that it is given, and returns nothing."""

from bayescal.plots.evidence import plot_evidence, plot_hyperparameter
from bayescal.plots.gains import plot_delay_spectrum, plot_gains, plot_waterfalls
from bayescal.plots.sky import plot_missing_sky, plot_residuals
from bayescal.plots.truth import plot_functional_posteriors, plot_gain_errors, plot_ripple_power

__all__ = [
    "plot_delay_spectrum",
    "plot_evidence",
    "plot_functional_posteriors",
    "plot_gain_errors",
    "plot_gains",
    "plot_hyperparameter",
    "plot_missing_sky",
    "plot_residuals",
    "plot_ripple_power",
    "plot_waterfalls",
]
