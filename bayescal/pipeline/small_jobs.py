"""Telling whether a few blocks are worth starting workers for."""

import time

import attrs

from bayescal.core.progress import Progress, prefixed
from bayescal.pipeline.block_stage import BlockStage
from bayescal.pipeline.job import Job

# In s. Two workers take 6 s of processor time to load the libraries, which is a tenth of this.
_WORTH_WORKERS = 60.0
# The smallest block with a fitted sky takes about a second, and one of 2 GB over a minute. So more
# blocks than this, or larger ones, go to workers without a trial.
_MOST_BLOCKS, _MOST_BYTES = 60, 1e9


def with_workers_chosen(job: Job, blocks: BlockStage, progress: Progress) -> Job:
    """Solve the first block of a job that may be small, and keep a small one in this process."""
    left = [task for task in blocks.items if not blocks.finished(task)]
    slow = any(each.sampler.long_running for each in blocks.plan.calibrators.values())
    if job.workers or job.scheduler or slow or blocks.memory is None:
        return job
    if not 0 < len(left) <= _MOST_BLOCKS or blocks.memory > _MOST_BYTES:
        return job
    start = time.perf_counter()
    blocks.work(left[:1], prefixed(progress, f"Block 1 of {len(left)}"))
    expected = (time.perf_counter() - start) * (len(left) - 1)
    return attrs.evolve(job, workers=1) if expected < _WORTH_WORKERS else job
