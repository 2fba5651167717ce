"""What the fitted sky did."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from bayescal.core.errors import InputError
from bayescal.instrument.coordinates import icrs_to_enu
from bayescal.plots import style
from bayescal.results.solution import Solution

# In degrees. The map shows the paper's field, whose radius is 20°, with a border.
_MAP_RADIUS = 30.0


def plot_residuals(axes: Sequence[Axes], solution: Solution) -> None:
    """Plot the RMS residual in units of σ, by channel and baseline group. Grey is flagged.

    Args:
        axes: Two, for the residuals without the fitted sky and with it.
        solution: One block.
    """
    freqs, baselines = solution.axes.freqs / 1e6, solution.sky.baselines
    levels = [
        np.sqrt(
            np.ma.masked_invalid(np.abs(solution.residuals(fitted=fitted)) ** 2).mean(axis=0) / 2
        ).T
        for fitted in (False, True)
    ]
    norm = colors.LogNorm(0.5, levels[0].filled(0).max(initial=3))
    # At most 20 groups are labelled, so that the labels do not overlap.
    ticks = np.arange(0, len(baselines), -(-len(baselines) // 20))
    half = np.diff(freqs).min() / 2 if len(freqs) > 1 else solution.axes.widths[0] / 2e6
    edges = np.r_[freqs[0] - half, (freqs[1:] + freqs[:-1]) / 2, freqs[-1] + half]
    for ax, level, title in zip(
        axes,
        levels,
        (
            "Known sky only",
            "With the fitted sky" if solution.sky.missing.any() else "No sky was fitted",
        ),
        strict=True,
    ):
        colours = colormaps["viridis"].with_extremes(bad=style.FLAGGED)
        image = ax.pcolormesh(
            edges, np.arange(len(baselines) + 1) - 0.5, level, norm=norm, cmap=colours
        )
        ax.set(
            xlabel=style.FREQUENCY,
            title=f"{title}: RMS {np.sqrt((level**2).mean()):.3g} σ" if level.count() else title,
            yticks=[],
        )
        ax.locator_params(axis="x", nbins=5)
    axes[0].set_yticks(
        ticks, [f"{round(east)}, {round(north)}" for east, north, _ in baselines[ticks]]
    )
    axes[0].set_ylabel("Baseline east, north (m)")
    style.add_colour_bar(axes[-1], image, "RMS residual (σ)")


def plot_missing_sky(ax: Axes, solution: Solution) -> None:
    """Plot the posterior mean of the missing sky within 30° of the zenith, east to the left."""
    import healpy

    if (values := solution.sky.missing_map) is None:
        raise InputError("This solution has no map, because it has no fitted sky that gives one.")
    middle = len(solution.axes.times) // 2
    rotation = icrs_to_enu(
        solution.axes.times[middle], solution.axes.lsts[middle], solution.antennas.site.latitude
    )
    east, north = np.radians(np.meshgrid(*[np.linspace(-_MAP_RADIUS, _MAP_RADIUS, 150)] * 2))
    angle = np.hypot(east, north)
    enu = np.array([east * np.sinc(angle / np.pi), north * np.sinc(angle / np.pi), np.cos(angle)])
    image = healpy.get_interp_val(values, *healpy.vec2ang(enu.reshape(3, -1).T @ rotation)).reshape(
        angle.shape
    )
    limit = np.abs(image).max() or 1
    shown = ax.imshow(
        image,
        origin="lower",
        extent=(-_MAP_RADIUS, _MAP_RADIUS) * 2,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
    )
    ra, dec = (float(part[0]) for part in healpy.vec2ang(rotation[2], lonlat=True))
    ax.set(
        xlabel="East of the zenith (°)",
        ylabel="North of the zenith (°)",
        title=f"Zenith at RA {ra:.1f}°, Dec {dec:.1f}°",
    )
    ax.invert_xaxis()
    style.add_colour_bar(
        ax, shown, f"Missing sky at {solution.axes.freqs.mean() / 1e6:.0f} MHz (K)"
    )
