"""The job of `bayescal smooth`."""

from pathlib import Path

from bayescal.core.progress import Progress
from bayescal.formats import atomic
from bayescal.formats.gain_merging import layout_of
from bayescal.pipeline.job import Job
from bayescal.results import store
from bayescal.results.summary import RESULT_FILES
from bayescal.smoothing.smoother import Smoother, smooth_files


def smooth(
    job: Job, smoother: Smoother, gains: list[Path], progress: Progress
) -> tuple[store.Results, list[str]]:
    """Smooth result folders or gain files. Return the result, and notes on its gains."""
    with atomic.staged(job.folder, RESULT_FILES) as scratch:
        results, layout = smooth_files(smoother, gains, job.folder, scratch, progress)
        pieces = {
            Path(path): layout_of(Path(path)).axes for path in results.configuration["gain_files"]
        }
        job.output.check(layout, pieces)
        notes = job.output.convert(scratch, scratch, layout, pieces)
        job.draw(results, scratch, progress)
    return store.load(job.folder), notes
