"""The job of `bayescal reproduce`: the experiment over many seeds, as a table and figures."""

import json
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayescal import plots
from bayescal.core.progress import Progress, prefixed
from bayescal.formats import atomic
from bayescal.results.solution import Solution
from bayescal.simulation.scenarios import LEVELS
from bayescal.simulation.simulator import MockObservation
from bayescal.study.experiment import METHODS, SCORE_HEADINGS, Experiment, Score

FORMAT_VERSION = 1
FILES = (
    "study.json",
    "bias_table.md",
    "gain_errors.png",
    "ripple_power.png",
    "functional_posteriors.png",
)

_First = dict[str, tuple[MockObservation, dict[str, Solution]]]


def run_study(
    experiment: Experiment, seeds: int, folder: Path, progress: Progress
) -> tuple[str, list[list[str]]]:
    """Run seeds 0, 1, ... and write the results. Return a caption and the table of medians."""
    scores: dict[str, dict[str, list[Score]]] = {
        level: {name: [] for name in METHODS} for level in LEVELS
    }
    first: _First = {}
    for seed in range(seeds):
        for level, mock, solutions in experiment.run(
            seed, prefixed(progress, f"Seed {seed + 1} of {seeds}")
        ):
            first.setdefault(level, (mock, solutions))
            for name, solution in solutions.items():
                scores[level][name].append(Score.of(solution, mock.amplitude, mock.tip, mock.tilt))
    medians = {
        level: {name: Score.median(each) for name, each in by_method.items()}
        for level, by_method in scores.items()
    }
    rows = [
        [level, METHODS[name], *score.cells()]
        for level, by_method in medians.items()
        for name, score in by_method.items()
    ]
    table = [["incompleteness", "method", *SCORE_HEADINGS], *rows]
    sky = mock.description.partition(". ")[2]
    caption = (
        f"Medians over {seeds} seeds, in a field {np.degrees(experiment.field_of_view):.0f}° "
        f"across. {sky}"
    )

    progress("Drawing the figures", None)
    with atomic.staged(folder) as scratch:
        record = {
            "format_version": FORMAT_VERSION,
            "description": caption,
            "medians": medians,
            "seeds": scores,
        }
        (scratch / "study.json").write_text(json.dumps(record, default=attrs.asdict))
        lines = [f"| {' | '.join(row)} |" for row in (table[0], ["---"] * len(table[0]), *rows)]
        (scratch / "bias_table.md").write_text("\n".join([caption, "", *lines, ""]), "utf-8")
        for name, figure in _figures(first, medians, seeds, sky):
            figure.savefig(scratch / name, dpi=110)
    return caption, table


def _canvas(rows: int, height: float, title: str) -> tuple[Figure, dict[str, list[Axes]]]:
    """Make one column of axes for each level."""
    figure = Figure(figsize=(13, height), layout="constrained")
    figure.suptitle(plots.style.literal(title))
    columns = figure.subplots(rows, len(LEVELS), sharex=True, sharey="row", squeeze=False).T
    for level, column in zip(LEVELS, columns, strict=True):
        column[0].set_title(f"{level} incompleteness")
    return figure, dict(zip(LEVELS, columns.tolist(), strict=True))


def _figures(
    first: _First, medians: dict[str, dict[str, Score]], seeds: int, sky: str
) -> Iterator[tuple[str, Figure]]:
    errors, error_axes = _canvas(3, 8.5, f"Errors of the gains, seed 0. {sky}")
    ripples, ripple_axes = _canvas(1, 5.5, f"Spurious ripples, medians over {seeds} seeds. {sky}")
    posteriors, posterior_axes = _canvas(
        3, 8, f"Posteriors (1, 2 and 3σ) with the default prior, seed 0. {sky}"
    )
    for level, (mock, solutions) in first.items():
        truth = (mock.amplitude, mock.tip, mock.tilt)
        plots.plot_gain_errors(
            error_axes[level], {METHODS[name]: each for name, each in solutions.items()}, *truth
        )
        spectra = {
            METHODS[name]: np.array(score.ripple_power) for name, score in medians[level].items()
        }
        plots.plot_ripple_power(ripple_axes[level][0], spectra, mock.visibilities.axes.freqs)
        plots.plot_functional_posteriors(
            posterior_axes[level], solutions["bayescal_default"], *truth
        )
    for figure in (errors, ripples):
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=4,
            fontsize="small",
        )
    yield from zip(FILES[2:], (errors, ripples, posteriors), strict=True)
