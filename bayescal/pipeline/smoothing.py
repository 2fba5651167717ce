"""A smoothing from its gain files to its report."""

from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.formats import atomic
from bayescal.formats.gain_merging import layout_of
from bayescal.pipeline.job import Job
from bayescal.results import store
from bayescal.results.summary import BY_FILE, RESULT_FILES
from bayescal.smoothing.smoother import Inputs, Smoother, smooth_files


def run_smoothing(
    job: Job, smoother: Smoother, inputs: Inputs, progress: Progress
) -> tuple[store.StoredResults, list[str]]:
    """Smooth result folders or gain files. Return the result, and notes on its gains."""
    gains = list(inputs.gains)
    parts = [part for path in gains for part in _parts(path)] if job.output.per_file else gains
    with atomic.staged(job.folder, RESULT_FILES) as scratch:
        results, layout = smooth_files(smoother, inputs, job.folder, scratch, job.workers, progress)
        pieces = {path: layout.axes if path.is_dir() else layout_of(path).axes for path in parts}
        job.output.check(layout, pieces, layout.pols)
        notes = job.output.convert(scratch, scratch, layout, pieces)
        job.draw(results, scratch, progress)
    return store.load(job.folder), [*results.configuration["notes"], *notes]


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
