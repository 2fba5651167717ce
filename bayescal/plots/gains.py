"""The gains of one block, of several sub-bands, or of a night."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from bayescal import metrics
from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.plots import antenna_gains, style
from bayescal.results.solution import Solution


def _time_mean(values: Real) -> Real:
    """Average (..., time, frequency) over its unflagged times."""
    return np.ma.masked_invalid(values).mean(axis=-2).filled(np.nan)


def plot_gains(
    axes: Sequence[Axes],
    solutions: Solution | Iterable[Solution],
    *,
    label: str | None = None,
    colour: int = 0,
) -> None:
    """Plot amplitude, tip and tilt against frequency, with 68% and 95% credible bands.

    Gains that change in time are averaged over it. Dotted lines part the sub-bands. A solution
    that fits each antenna has no slopes, and shows each antenna's size and phase in their place.

    Args:
        axes: Three, one for each gain.
        solutions: One, or one for each sub-band.
        label: For the legend.
        colour: The number of the colour and dashes to use.
    """
    look, last = style.line(colour), None
    for solution in style.several(solutions):
        freqs, samples = solution.axes.freqs / 1e6, solution.samples
        shown = list(zip(axes, style.GAINS.items(), strict=True))
        if solution.gain_errors is not None:
            antenna_gains.draw_shapes(axes[1:], solution, look["color"])
            del shown[1:]
        for ax, (name, title) in shown:
            draws = _time_mean(getattr(samples, name))
            # These quantiles bound the central 95% and 68%.
            bounds = np.quantile(
                draws,
                (0.025, 0.16, 0.84, 0.975),
                axis=0,
                weights=samples.weights,
                method="inverted_cdf",
            )
            for low, high in ((0, 3), (1, 2)):
                ax.fill_between(
                    freqs, bounds[low], bounds[high], color=look["color"], alpha=0.2, linewidth=0
                )
            marker = "." if len(freqs) <= 40 else None
            ax.plot(
                freqs,
                samples.mean(draws),
                marker=marker,
                markersize=4,
                label=style.literal(label) if label and last is None else None,
                **look,
            )
            ax.set_ylabel(title)
        for ax in axes:
            if last is not None:
                ax.axvline((last + freqs[0]) / 2, color="0.5", linestyle=":", linewidth=0.8)
        last = freqs[-1]
    axes[-1].set_xlabel(style.FREQUENCY)
    if label:
        axes[0].legend(fontsize="small")


def plot_waterfalls(axes: Sequence[Axes], solutions: Iterable[Solution]) -> None:
    """Plot one polarisation's amplitude, tip and tilt over frequency and time. Grey is flagged.

    The amplitude is shown relative to its channel's median, and the slopes less theirs. Solutions
    that fit each antenna show in their place how far the antennas' sizes and phases have moved
    from the first block's.

    Args:
        axes: Three, one for each gain.
        solutions: The blocks, in any order. They are read once, and not kept.
    """
    blocks, moved, by_antenna = [], antenna_gains.Changes(), False
    for each in solutions:
        by_antenna = each.gain_errors is not None
        others = moved.of(each) if by_antenna else [each.tip, each.tilt]
        blocks.append((each.axes, np.array(np.broadcast_arrays(each.amplitude, *others))))
    times, freqs = (
        np.unique(np.concatenate([getattr(own, name) for own, _ in blocks]))
        for name in ("times", "freqs")
    )
    times, rows = _edges((times - times[0]) * 24, times)
    freqs, columns = _edges(freqs / 1e6, freqs)
    values = np.full((3, len(times) - 1, len(freqs) - 1), np.nan, dtype=np.float32)
    for own, gains in blocks:
        values[
            :, np.array([[rows[time]] for time in own.times]), [columns[freq] for freq in own.freqs]
        ] = gains
    masked = np.ma.masked_invalid(values)
    medians = np.ma.median(masked, axis=1, keepdims=True)
    changes = [100 * (masked[0] / medians[0] - 1), *(masked[1:] - medians[1:])]
    titles = ("Amplitude / median − 1 (%)", "Tip − median (rad/m)", "Tilt − median (rad/m)")
    if by_antenna:
        changes[1:], titles = masked[1:], (titles[0], *antenna_gains.CHANGES)
    for ax, change, title in zip(axes, changes, titles, strict=True):
        limit = (change.count() and np.quantile(np.abs(change.compressed()), 0.99)) or 1
        signed = title not in antenna_gains.CHANGES
        colours = colormaps["RdBu_r" if signed else "Reds"].with_extremes(bad=style.FLAGGED)
        image = ax.pcolormesh(
            freqs, times, change, cmap=colours, vmin=-limit * signed, vmax=limit, rasterized=True
        )
        style.add_colour_bar(ax, image, "", "both" if signed else "max")
        ax.set(xlabel=style.FREQUENCY, title=title)
    axes[0].set_ylabel(f"Hours after JD {min(rows):.4f}")


def _edges(positions: Real, keys: Real) -> tuple[Real, dict[float, int]]:
    """Return cell edges, with an empty cell for each gap, and the cell of each key."""
    half = np.median(np.diff(positions)) / 2 if len(positions) > 1 else 0.5
    edges, cells = [positions[0] - half], {}
    for position, key, following in zip(positions, keys, [*positions[1:], np.inf], strict=True):
        cells[key] = len(edges) - 1
        gap = following - position > 3 * half
        edges += [position + half, following - half] if gap else [(position + following) / 2]
    return np.array(edges[:-1]), cells


def plot_delay_spectrum(
    ax: Axes, solution: Solution, *, label: str | None = None, colour: int = 0
) -> None:
    """Plot the power of the amplitude's ripples against delay.

    The solid line is that of the mean amplitude, and the dashed one that of its posterior error.
    A ripple is real where the first lies above the second. For a solution that fits each antenna,
    they are means over the antennas' |g|².
    """
    look = style.line(colour)["color"]
    try:
        if np.isnan(solution.amplitude).all():
            raise InputError("All gains are flagged.")
        delays, power, error = (_of_amplitude if solution.gain_errors is None else _of_antennas)(
            solution
        )
    except InputError as cause:
        ax.text(0.5, 0.5, str(cause), ha="center", va="center", transform=ax.transAxes, wrap=True)
        return
    prefix = f"{style.literal(label)}: " if label else ""
    ax.plot(delays * 1e9, power, color=look, marker=".", label=f"{prefix}gains")
    ax.plot(
        delays * 1e9,
        error,
        color=look,
        linestyle="--",
        label=f"{prefix}their error",
    )
    ax.set(xlabel="Delay (ns)", ylabel="Ripple power (MHz²)", yscale="log")
    ax.legend(fontsize="small")


def _of_amplitude(solution: Solution) -> tuple[Real, Real, Real]:
    """Return delays, and there the ripple power of A and of its error."""
    mean, freqs = _time_mean(solution.amplitude), solution.axes.freqs
    errors = metrics.ripple_spectrum(_time_mean(solution.samples.amplitude) / mean, freqs)[1]
    return *metrics.ripple_spectrum(mean / np.nanmean(mean), freqs), solution.samples.mean(errors)


def _of_antennas(solution: Solution) -> tuple[Real, Real, Real]:
    """Return the same for the antennas' |g|²."""
    assert solution.gain_errors is not None
    sizes, variances = (
        _time_mean(np.moveaxis(each, 2, 0))
        for each in (np.abs(solution.antenna_gains()) ** 2, 2 * solution.gain_errors**2)
    )
    kept, freqs = np.isfinite(sizes).any(axis=1), solution.axes.freqs
    delays, power = metrics.ripple_spectrum(
        sizes[kept] / np.nanmean(sizes[kept], axis=1, keepdims=True), freqs
    )
    # The spectra of independent modes add. Without any that are stated, each channel is one.
    modes = np.eye(len(freqs))
    if solution.error_modes is not None:
        modes = np.sqrt(2) * solution.error_modes.real.mean(axis=0).T
    errors = modes * np.sqrt(np.nan_to_num(variances[kept]).mean(axis=0))
    return delays, power.mean(axis=0), metrics.ripple_spectrum(errors, freqs)[1].sum(axis=0)
