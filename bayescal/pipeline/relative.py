"""A relative calibration from its raw files to its gains."""

from functools import partial

import attrs

from bayescal.core.errors import NoDataError
from bayescal.core.progress import Progress
from bayescal.formats import atomic, autocorrelations
from bayescal.pipeline.findings import in_record, noted_on_failure
from bayescal.pipeline.gain_counts import GainCounts
from bayescal.pipeline.gain_output import application_notes, pieces_of
from bayescal.pipeline.job import Job
from bayescal.pipeline.selection import Selection
from bayescal.reduction.inspection import sentences
from bayescal.results import store
from bayescal.results.relative import gain_blocks
from bayescal.results.smooth import MERGED
from bayescal.results.summary import RESULT_FILES, write_result


def run_relative(
    job: Job, selection: Selection, progress: Progress
) -> tuple[store.StoredResults, list[str]]:
    """Reduce all files and merge their gains. Return the result, and notes on its gains."""
    configuration, dataset = selection.configuration(), selection.dataset
    if (earlier := job.earlier_result(dataset, configuration)) is not None:
        with atomic.staged(job.folder) as scratch:
            notes = job.output.convert(
                job.folder, scratch, dataset.gain_layout(""), pieces_of(dataset)
            )
            job.draw(earlier, scratch, progress)
        return earlier, ["No file was left to do.", *notes]
    with job.working(dataset, configuration):
        files = job.reduce(selection, progress)
        assert files is not None
        night, doubts = files.night(), list[str]()
        record = night.inspection | GainCounts(job.workspace).record(files.names, files.names)
        findings = partial(noted_on_failure, lambda: in_record(record | {"warnings": doubts}))
        if not night.references:
            job.workspace.remove()
            with findings():
                raise NoDataError(" ".join(["Nothing is left to solve.", *sentences(record)]))
    progress("Writing the result", None)
    history = f"Redundant calibration by bayescal {store.package_versions()['bayescal']}."
    layout = attrs.evolve(dataset.gain_layout(history), absolute=False)
    with findings(), atomic.staged(job.folder, RESULT_FILES) as scratch:
        convention = layout.write_calh5(scratch / MERGED, gain_blocks(night, doubts))
        autocorrelations.write(
            scratch,
            layout,
            autocorrelations.in_data(dataset.files.without(night.lost), tolerant=True),
        )
        notes = application_notes(dataset, layout, convention)
        notes += job.output.convert(scratch, scratch, layout, pieces_of(dataset))
        results = write_result(
            scratch,
            (),
            kind="relative",
            labels=[],
            configuration=configuration,
            inspection=record | {"warnings": list(dict.fromkeys(doubts))},
        )
        job.draw(results, scratch, progress)
    return job.close(), notes
