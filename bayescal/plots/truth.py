"""The paper's figures: solutions against known true gains that are constant in time."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from bayescal import metrics
from bayescal.core.data import Real
from bayescal.plots import style
from bayescal.results.solution import Solution
from bayescal.results.wording import check_has_slopes

_ERRORS = ("True / fitted amplitude", "Tip error (rad/m)", "Tilt error (rad/m)")


def plot_gain_errors(
    axes: Sequence[Axes], solutions: Mapping[str, Solution], amplitude: Real, tip: Real, tilt: Real
) -> None:
    """Plot A_true / A and the slopes' errors on three axes, for named solutions."""
    for number, (name, solution) in enumerate(solutions.items()):
        check_has_slopes(solution)
        errors = (amplitude / solution.amplitude, solution.tip - tip, solution.tilt - tilt)
        for ax, error in zip(axes, errors, strict=True):
            ax.plot(
                solution.axes.freqs / 1e6, error[0], label=style.literal(name), **style.line(number)
            )
    for ax, title, ideal in zip(axes, _ERRORS, (1, 0, 0), strict=True):
        ax.axhline(ideal, color="0.5", linewidth=0.6, zorder=0)
        ax.set_ylabel(title)
    for ax in axes[1:]:
        ax.set_yscale("symlog", linthresh=1e-3, linscale=1.5)
        limit = max(2 * np.abs(ax.dataLim.intervaly).max(), *np.abs(ax.get_ylim()))
        ax.set_ylim(-limit, limit)
    axes[-1].set_xlabel(style.FREQUENCY)


def plot_ripple_power(ax: Axes, spectra: Mapping[str, Real], freqs: Real) -> None:
    """Plot P_A(η) with a k∥ axis, and the level at which it would match a 10 mK signal.

    Args:
        ax: The axes.
        spectra: P_A in MHz² by name, as `metrics.ripple_spectrum` gives it.
        freqs: The channels in Hz.
    """
    delays = metrics.ripple_spectrum(np.ones(len(freqs)), freqs)[0] * 1e9
    for number, (name, power) in enumerate(spectra.items()):
        ax.plot(delays, power, marker=".", label=style.literal(name), **style.line(number))
    ax.axhline(metrics.SIGNAL_THRESHOLD, color="0.6", linewidth=3, zorder=0, label="10 mK signal")
    ax.set(xlabel="Delay η (ns)", ylabel="Spurious ripple power $P_A$ (MHz²)", yscale="log")
    per_ns = float(metrics.k_parallel(np.array(1e-9), float(freqs.mean())))
    top = ax.secondary_xaxis(
        "top", functions=(lambda x: np.multiply(x, per_ns), lambda k: np.divide(k, per_ns))
    )
    top.set_xlabel(r"$k_\parallel$ ($h$/Mpc)")


def plot_functional_posteriors(
    axes: Sequence[Axes], solution: Solution, amplitude: Real, tip: Real, tilt: Real
) -> None:
    """Plot the 1, 2 and 3σ contours of A / A_true and of the slopes' errors, with fgivenx."""
    from fgivenx import mass, plot

    check_has_slopes(solution)
    samples, freqs = solution.samples, solution.axes.freqs / 1e6
    rows = samples.resample(500)
    errors = (samples.amplitude / amplitude, samples.tip - tip, samples.tilt - tilt)
    titles = ("Fitted / true amplitude", *_ERRORS[1:])
    for ax, error, title, ideal in zip(axes, errors, titles, (1, 0, 0), strict=True):
        curves = error[rows, 0].T
        # fgivenx's root finder has an absolute tolerance, so it is given values near one.
        centre, scale = curves.mean(), curves.std()
        grid = np.linspace(-4.5, 4.5, 80)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            density = mass.compute_pmf(
                (curves - centre) / scale, grid, tqdm_kwargs={"disable": True}
            )
            plot.plot(freqs, centre + scale * grid, density, ax, colors="Blues_r")
        ax.axhline(ideal, color="black", linestyle="--")
        ax.set_ylabel(title)
    axes[-1].set_xlabel(style.FREQUENCY)
