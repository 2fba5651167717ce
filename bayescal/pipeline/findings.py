"""What a job has found so far, which must reach the user even if it writes no result."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from bayescal.core.data import Json
from bayescal.core.errors import BayescalError, InputError
from bayescal.core.warning import OTHER, code_of
from bayescal.pipeline.block_record import inspection_of
from bayescal.pipeline.block_stage import BlockStage
from bayescal.pipeline.workspace import error_of
from bayescal.reduction.inspection import sentences


@contextmanager
def noted_on_failure(findings: Callable[[], Iterable[str]]) -> Iterator[None]:
    """Add lines to any error as its notes, which tracebacks and the command line both show."""
    try:
        yield
    except Exception as error:
        # Whatever has failed may keep these from being read, and must not be hidden by that.
        with suppress(Exception):
            for line in dict.fromkeys(findings()):
                if not line.endswith(f": {error}"):
                    error.add_note(line)
        raise


def record_of(blocks: BlockStage) -> Json:
    """Return the record of antennas, flags and lost files."""
    return blocks.plan.night.inspection if blocks.plan.night else inspection_of(blocks)


def in_record(record: Json) -> list[str]:
    """Word a record's warnings and lost files."""
    return [f"Warning: {text}" for text in record.get("warnings", ())] + [
        f"LOST {path}: {reason}" for path, reason in record.get("lost_files", {}).items()
    ]


def in_blocks(blocks: BlockStage) -> Iterator[str]:
    """Word each kind of warning once, and each reason for which a block has no gains."""
    kinds = defaultdict(list)
    for task in blocks.solved:
        for text in blocks.solution(task).warnings:
            kind = text if code_of(text) == OTHER else code_of(text)
            kinds[task.model, task.pol, kind].append((task.label, text))
    for (_, pol, _), ((label, text), *others) in kinds.items():
        more = f", and likewise in {len(others)} more" if others else ""
        yield f"Warning ({pol}, {label}{more}): {text}"
    for gap in blocks.gaps:
        yield from (f"Warning ({gap['pol']}): {text}" for text in gap.get("warnings", ()))
        yield f"{'FAILED' if gap['failed'] else 'Flagged'} ({gap['pol']}): {gap['reason']}"
    yield from in_record(record := record_of(blocks))
    if not blocks.solved:
        yield from sentences(record)


def without_solutions(blocks: BlockStage) -> BayescalError:
    """Return the error for a job that has solved nothing. Lost files leave blocks with no data."""
    lost = record_of(blocks).get("lost_files", {})
    if lost and lost.keys() >= {str(file.path) for file in blocks.plan.dataset.files.files}:
        return InputError(next(iter(lost.values())))
    return error_of(blocks.gaps)
