"""Printing. Text from files and users is never read as markup."""

import json
import os
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table

from bayescal.core.data import Json
from bayescal.core.progress import Progress
from bayescal.reduction.inspection import sentences
from bayescal.results import smooth, wording
from bayescal.results.store import Results, failures
from bayescal.results.summary import jump_sentences

_LOG_INTERVAL = 10.0
_MOST_LINES = 20


def _console() -> Console:
    width = None if sys.stdout.isatty() else 200
    return Console(markup=False, highlight=False, emoji=False, width=width)


def say(text: str = "") -> None:
    """Print a line, whatever the terminal can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        # A reader such as head has seen enough. The work goes on, and later lines go nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows under the first as a header."""
    grid = Table(
        *(Column(name, overflow="fold") for name in rows[0]),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
    for row in rows[1:]:
        grid.add_row(*row)
    with (console := _console()).capture() as captured:
        console.print(grid)
    say("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Show a bar on a terminal, and in a log a line now and then."""
    if sys.stderr.isatty():
        columns = (
            progress.SpinnerColumn(),
            progress.BarColumn(20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
        )
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Starting", total=1)
            yield lambda stage, fraction: bar.update(
                task, description=stage, completed=min(fraction or 0, 0.999)
            )
        return
    last = -_LOG_INTERVAL

    def log(stage: str, fraction: float | None) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_INTERVAL:
            last = time.monotonic()
            print(
                f"{stage} ({fraction:.0%})" if fraction else f"{stage}...",
                file=sys.stderr,
                flush=True,
            )

    yield log


def brief(value: object) -> str:
    """Put a described component on one line."""
    if isinstance(value, dict):
        inner = ", ".join(f"{key}={brief(item)}" for key, item in value.items() if key != "kind")
        return f"{value.get('kind', '')}({inner})" if inner else str(value.get("kind", "{}"))
    if isinstance(value, list):
        more = f", and {len(value) - 3} more" if len(value) > 3 else ""
        return f"[{', '.join(map(brief, value[:3]))}{more}]"
    if isinstance(value, float):
        return f"{value:g}"
    if not isinstance(value, str):
        return json.dumps(value)
    number, _, unit = value.partition(" ")
    factor, unit = {
        "Hz": (1e-6, "MHz"),
        "rad": (57.29577951308232, "deg"),
        "byte": (1e-9, "GB"),
    }.get(unit, (1, unit))
    try:
        return f"{float(number) * factor:.6g} {unit}".strip()
    except ValueError:
        return value


def settings(configuration: Json, blocks: int, model: str | None = None) -> None:
    """Print what a calibration will use, defaults included."""
    calibrator = dict(configuration["calibrator"])
    bands = [
        f"{band['first_hz'] / 1e6:.6g}-{band['last_hz'] / 1e6:.6g}"
        for band in configuration["bands"]
    ]
    lines = [
        ("pols", ", ".join(configuration["data"]["pols"])),
        ("bands", f"{', '.join(bands)} MHz"),
        ("blocks", f"{blocks}, of at most {brief(configuration['data']['block_duration'])}"),
        *(
            (key, brief(configuration[key]))
            for key in ("flags", "relative")
            if key in configuration
        ),
        *(("sky", brief(component)) for component in calibrator.pop("sky")),
        *((name, brief(value)) for name, value in calibrator.items()),
        ("seed", str(configuration["seed"])),
    ]
    say(f"Settings{f' of {model}' if model else ''}, with defaults filled in:")
    for name, text in lines:
        say(f"  {name:13} {text}")
    for note in configuration["notes"]:
        say(f"Note: {note}")


def outcome(results: Results, notes: list[str], folder: Path) -> int:
    """Print how a job went, and return its exit status."""
    record = results.inspection
    for line in sentences(record):
        say(line)
    for pol, share in record.get("flagged", {}).items():
        fits = [each for each in record["antennas"] if each["pol"] == pol and not each["flags"]]
        chi2 = [each["chi2"] for each in fits if each["chi2"] is not None]
        fit = f", with a median χ² of {statistics.median(chi2):.3g}" if chi2 else ""
        say(
            f"{pol}: {len(fits)} antennas kept{fit}; {share:.1%} of the relative gains are flagged."
        )
    if results.labels:
        _solutions(results)
    for line in (
        *jump_sentences(results)[:_MOST_LINES],
        *smooth.sentences(smooth.record_in(folder)),
    ):
        say(line)
    for text in record.get("warnings", ()):
        say(f"Warning: {text}")
    for path, reason in record.get("lost_files", {}).items():
        say(f"LOST {path}: {reason}")
    for note in notes:
        say(f"Note: {note}")
    advice = f" Open {folder / 'report.html'} first." * (folder / "report.html").exists()
    say(f"The result is in {folder}.{advice}")
    return int(failures(results) > 0)


def _solutions(results: Results) -> None:
    """Print the solutions in brief, then the notes, the warnings and the blocks without gains."""
    rows = [["pol", "band", "from JD", "mean A", "flux scale error", "reduced χ²", "ln Z"]]
    warnings, by_block = [], []
    for label, each in zip(results.labels, results, strict=True):
        rows.append(
            [
                each.pol,
                label,
                f"{each.axes.times[0]:.5f}",
                dict(each.summary_rows())["amplitude"],
                wording.flux_scale_text(each),
                f"{each.reduced_chi2:.3g}",
                each.evidence_text,
            ]
        )
        by_block.append((f"{each.pol}, {label}", each.notes))
        warnings += [
            f"Warning ({each.pol}, {label}, JD {each.axes.times[0]:.5f}): {text}"
            for text in each.warnings
        ]
    gaps = [
        f"{'FAILED' if gap['failed'] else 'Flagged'} ({gap['pol']}, {gap['band']}, JD "
        f"{gap['times_jd'][0]:.5f}): {gap['reason']}"
        for gap in sorted(results.gaps, key=lambda gap: not gap["failed"])
    ]
    table(rows[: _MOST_LINES + 1])
    _say_the_rest(len(results), "solutions")
    say(wording.LEGEND)
    notes = [f"Note: {text}" for text in wording.merged_notes(by_block)]
    for kind, lines in (("notes", notes), ("warnings", warnings), ("blocks without gains", gaps)):
        for line in lines[:_MOST_LINES]:
            say(line)
        _say_the_rest(len(lines), kind)


def _say_the_rest(count: int, kind: str) -> None:
    if count > _MOST_LINES:
        say(f"summary.json has all {count} {kind}.")
