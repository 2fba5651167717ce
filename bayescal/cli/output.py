"""Printing. Text from files and users is never read as markup."""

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
from bayescal.pipeline.results import Results
from bayescal.reduction.inspection import left_without_gains, sentences
from bayescal.results import shortfalls, smooth, wording
from bayescal.results.summary import jump_sentences

# In s. Without a terminal, progress goes to a log, which this keeps to 360 lines an hour.
_LOG_INTERVAL = 10.0
# Each list is cut to about one screen of a terminal. The rest is in summary.json.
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


def outcome(results: Results, folder: Path) -> int:
    """Print how a job went, and return its exit status."""
    record = results.inspection
    for line in sentences(record):
        say(line)
    for pol, share in record.get("flagged", {}).items():
        if share < 1:
            say(_kept(record, pol))
    for text, failed in left_without_gains(record).items():
        if not failed:
            say(text)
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
    for note in results.notes:
        say(f"Note: {note}")
    status = failure([*shortfalls.unconverged(results), *shortfalls.mostly_flagged(record)])
    advice = f" Open {folder / 'report.html'} first." * (folder / "report.html").exists()
    say(f"The result is in {folder}.{advice}")
    return int(results.failures > 0 or status)


def failure(reasons: Sequence[str]) -> int:
    """Print why a job that has written its result has failed, if it has. Return its status."""
    for text in reasons:
        say(f"FAILED: {text}")
    return int(bool(reasons))


def _kept(record: Json, pol: str) -> str:
    fits = [
        each
        for each in record["antennas"]
        if each["pol"] == pol and sum(each["flags"].values()) < 1 - 1e-9
    ]
    chi2 = [each["chi2"] for each in fits if each["chi2"] is not None]
    fit = f", with a median χ² of {statistics.median(chi2):.3g}" if chi2 else ""
    text = f"{pol}: {len(fits)} antennas kept{fit}; {record['flagged'][pol]:.1%} of the "
    if (error := record.get("relative_gain_error", {}).get(pol)) is None:
        return f"{text}gains are flagged."
    return f"{text}relative gains are flagged, and one sample's noise is {error:.1%} of a gain."


def _solutions(results: Results) -> None:
    """Print the solutions in brief, then the notes, the warnings and the blocks without gains."""
    error, legend = wording.legend(by_antenna=results[0].gain_errors is not None)
    rows = [["pol", "band", "from JD", "mean A", error, "reduced χ²", "ln Z"]]
    warnings, by_block = [], []
    for label, each in zip(results.labels, results, strict=True):
        rows.append(
            [
                each.pol,
                label,
                f"{each.axes.times[0]:.5f}",
                dict(each.summary_rows())["amplitude"],
                wording.error_text(each),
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
        f"{gap['times_jd'][0]:.5f}): {' '.join([gap['reason'], *gap.get('warnings', ())])}"
        for gap in sorted(results.gaps, key=lambda gap: not gap["failed"])
    ]
    table(rows[: _MOST_LINES + 1])
    _say_the_rest(len(results), "solutions")
    say(legend)
    notes = [f"Note: {text}" for text in wording.merged_notes(by_block)]
    for kind, lines in (("notes", notes), ("warnings", warnings), ("blocks without gains", gaps)):
        for line in lines[:_MOST_LINES]:
            say(line)
        _say_the_rest(len(lines), kind)


def _say_the_rest(count: int, kind: str) -> None:
    if count > _MOST_LINES:
        say(f"summary.json has all {count} {kind}.")
