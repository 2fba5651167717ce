"""The job of `bayescal smooth`."""

from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.formats import atomic
from bayescal.formats.gain_merging import layout_of
from bayescal.pipeline.job import Job
from bayescal.results import store
from bayescal.results.summary import BY_FILE, RESULT_FILES
from bayescal.smoothing.smoother import Smoother, smooth_files


def smooth(
    job: Job, smoother: Smoother, gains: list[Path], progress: Progress
) -> tuple[store.Results, list[str]]:
    """Smooth result folders or gain files. Return the result, and notes on its gains."""
    parts = [part for path in gains for part in _parts(path)] if job.output.per_file else gains
    with atomic.staged(job.folder, RESULT_FILES) as scratch:
        results, layout = smooth_files(smoother, gains, job.folder, scratch, progress)
        pieces = {path: layout.axes if path.is_dir() else layout_of(path).axes for path in parts}
        job.output.check(layout, pieces)
        notes = job.output.convert(scratch, scratch, layout, pieces)
        job.draw(results, scratch, progress)
    return store.load(job.folder), notes


def _parts(path: Path) -> list[Path]:
    """Return the gain files that `--per-file` follows."""
    if not path.is_dir():
        return [path]
    if not (parts := sorted(path.glob(f"{BY_FILE}/*.calh5"))):
        raise InputError(
            f"{path} has no {BY_FILE} for --per-file to follow. Run the command that made it "
            "again, with --resume --per-file."
        )
    return parts
