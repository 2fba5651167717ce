"""The report's figures by which to judge a fit: its ripples, its χ², and what its errors cost."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.gains.shapes import polynomials
from bayescal.plots import style
from bayescal.report.figures import canvas
from bayescal.results.delay_power import delay_power, signal_power
from bayescal.results.solution import Solution
from bayescal.smoothing.block_errors import mean_of

_TITLES = ("A less its trend (%)", "Tip less its trend (rad/m)", "Tilt less its trend (rad/m)")
_WITHIN = "within groups"
# This many posterior draws give the mean power of the error to about 10% at each delay.
_DRAWS = 100
# A hexagonal array has three groups of the shortest length.
_SHORTEST_GROUPS = 3
# In m. Data that state no diameter are taken to come from dishes like HERA's.
_USUAL_DIAMETER = 14.0
# A channel with less than this share of the median A is past the band's edge, and bends the trend.
_FAINT = 0.2


def ripples(series: Mapping[str, Iterable[Solution]]) -> Figure:
    """Each sub-band's gains less a parabola, with the error that is left about it."""
    figure, axes = canvas(6.5, 3, sharex=True)
    for number, (name, solutions) in enumerate(series.items()):
        look = style.line(number)
        for position, solution in enumerate(solutions):
            samples, freqs = solution.samples, solution.axes.freqs
            amplitude = mean_of(solution.amplitude, axis=0)
            faint = amplitude < _FAINT * np.ma.median(np.ma.masked_invalid(amplitude))
            gains = (100 * np.log(samples.amplitude), samples.tip, samples.tilt)
            for ax, draws in zip(axes, gains, strict=True):
                left = _detrended(np.where(faint, np.nan, mean_of(draws, axis=1)), freqs)
                mean, std = samples.mean(left), samples.std(left)
                ax.fill_between(
                    freqs / 1e6, mean - std, mean + std, color=look["color"], alpha=0.25, lw=0
                )
                ax.plot(freqs / 1e6, mean, label=None if position else style.literal(name), **look)
    for ax, title in zip(axes, _TITLES, strict=True):
        ax.set_ylabel(title, fontsize="small")
        ax.ticklabel_format(axis="y", scilimits=(-5, 5))
    axes[-1].set_xlabel(style.FREQUENCY)
    axes[0].legend(fontsize="small")
    return figure


def _detrended(draws: Real, freqs: Real) -> Real:
    live = np.isfinite(draws[0])
    design = polynomials(freqs, int(np.clip(live.sum() - 3, 0, 2)))
    return draws - draws[:, live] @ np.linalg.pinv(design[live]).T @ design.T


def gain_errors(series: Mapping[str, Iterable[Solution]]) -> Figure:
    """The stated errors of solutions that fit each antenna."""
    figure, ax = canvas(3.2)
    for number, (name, solutions) in enumerate(series.items()):
        look = style.line(number)
        for position, solution in enumerate(solutions):
            assert solution.gain_errors is not None
            errors, freqs = 100 * mean_of(solution.gain_errors, axis=0), solution.axes.freqs / 1e6
            live, levels = np.isfinite(errors).any(axis=1), np.full((3, len(freqs)), np.nan)
            levels[:, live] = np.nanquantile(errors[live], (0.05, 0.5, 0.95), axis=1)
            ax.fill_between(freqs, levels[0], levels[2], color=look["color"], alpha=0.25, lw=0)
            label, marker = None if position else style.literal(name), "." * (len(freqs) == 1)
            ax.plot(freqs, levels[1], label=label, marker=marker, **look)
    ax.set(xlabel=style.FREQUENCY, ylabel="Error of a gain (%)", ylim=(0, 1.2 * ax.get_ylim()[1]))
    ax.legend(fontsize="small", ncols=4, loc="upper center")
    return figure


def chi2_by_channel(solutions: Iterable[tuple[str, Solution]]) -> Figure:
    """χ² against the sky, and within the redundant groups, averaged over all times."""
    sums: dict[tuple[str, str], dict[float, list[float]]] = {}
    for name, each in solutions:
        squares = mean_of(np.abs(each.residuals()) ** 2 / 2, axis=2)
        if each.gain_errors is None:
            curves = {"against the sky": squares, _WITHIN: each.redundant_chi2}
        else:
            # Its sky holds only the shortest groups, but this χ² is of all baselines.
            curves = {"against the sky": each.redundant_chi2}
            squares = np.where(np.isfinite(each.amplitude), np.ones(each.axes.shape), np.nan)
        for kind, values in curves.items():
            if values is not None:
                values = np.where(np.isfinite(squares), values, np.nan)
                by_channel = sums.setdefault((name, kind), {})
                for frequency, value in zip(
                    each.axes.freqs.tolist(), mean_of(values, axis=0), strict=True
                ):
                    by_channel.setdefault(frequency, []).append(value)
    figure, ax = canvas(3.2)
    names = list(dict.fromkeys(name for name, _ in sums))
    for (name, kind), by_channel in sums.items():
        freqs = sorted(by_channel)
        ax.plot(
            np.array(freqs) / 1e6,
            [mean_of(np.array(by_channel[each]), axis=0) for each in freqs],
            ":" if kind == _WITHIN else "-",
            color=style.line(names.index(name))["color"],
            label=f"{style.literal(name)}, {kind}",
        )
    ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel=style.FREQUENCY, ylabel="χ² per datum")
    # A tall linear axis would hide the values near 1. The legend needs room at the top.
    if (top := ax.get_ylim()[1]) > 10.0:
        ax.set(yscale="log", ylim=(0.3, top**1.25))
        style.plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.35 * top)
    ax.legend(fontsize="small", ncols=4, loc="upper center")
    return figure


def calibration_error(solutions: Mapping[str, Solution]) -> Figure:
    """The foregrounds' delay power, and what the errors of A and the slopes add to it."""
    figure, ax = canvas(4)
    for number, (name, solution) in enumerate(solutions.items()):
        try:
            _draw_error(
                ax, solution, style.literal(name), style.line(number)["color"], first=not ax.lines
            )
        except InputError as error:
            ax.text(0.5, 0.5, str(error), ha="center", transform=ax.transAxes)
    ax.set(xlabel="Delay (ns)", ylabel="Power (Jy² MHz)")
    if ax.lines:
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis)
        ax.legend(fontsize="small")
    return figure


def _draw_error(ax: Axes, solution: Solution, name: str, colour: str, *, first: bool) -> None:
    sky, freqs = solution.sky, solution.axes.freqs
    lengths = np.where(sky.weights.any(axis=(0, 1)), np.hypot(*sky.baselines[:, :2].T), np.inf)
    groups, row = (
        np.argsort(lengths)[:_SHORTEST_GROUPS],
        sky.weights.any(axis=2).sum(axis=1).argmax(),
    )
    samples, slot = solution.samples, row * (len(solution.amplitude) > 1)
    amplitude, tip, tilt = (
        each[samples.resample(_DRAWS), slot] - samples.mean(each[:, slot])
        for each in (np.log(samples.amplitude), samples.tip, samples.tilt)
    )
    errors = amplitude[:, None] - 1j * np.einsum(
        "gd,dsf->sgf", sky.ideal_baselines[groups], [tip, tilt]
    )
    # An error common to the band only rescales the foregrounds.
    errors = errors - mean_of(errors, axis=2)[..., None]
    foregrounds = np.where(sky.weights[row] > 0, (sky.known + sky.missing)[row], np.nan)[
        :, groups
    ].T
    delays, added = delay_power(errors * foregrounds, freqs)
    if first:
        level = signal_power(float(freqs.mean()), solution.antennas.diameter or _USUAL_DIAMETER)
        ax.axhline(level, color="0.6", linewidth=3, zorder=0, label="10 mK signal")
    ax.plot(
        1e9 * delays,
        delay_power(foregrounds, freqs)[1],
        ":",
        color=colour,
        label=f"{name}: foregrounds",
    )
    ax.plot(1e9 * delays, added, color=colour, label=f"{name}: added by calibration error")
