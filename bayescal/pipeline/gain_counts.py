"""Counting the gains for which there were data, and those of them that were found.

What the user or the files themselves have flagged counts as no data.
"""

from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np

from bayescal.core.data import Boolean, Json, Visibilities, usable
from bayescal.pipeline.workspace import Workspace
from bayescal.reduction.inspection import holds_no_data
from bayescal.reduction.reasons import Reason
from bayescal.reduction.reduced import Reduced
from bayescal.reduction.weighting import antennas_with
from bayescal.results.shortfalls import LOST_SHARE


def expected_in_block(block: Visibilities) -> Boolean:
    """Mark the gains that have data, shape (time, frequency, antenna), before any flagger runs."""
    ends, count = block.antennas.index(block.pairs), len(block.antennas.numbers)
    given = True if block.relative_gains is None else usable(block.relative_gains)
    return antennas_with(block.nsamples, ends, count) & given


def expected_in_file(reduced: Reduced) -> Boolean:
    """Mark the same in a reduced file, by the reasons for its flags."""
    samples, antennas = reduced.samples.reasons, reduced.reasons
    live = ~np.isin(samples, (Reason.USER, Reason.NO_DATA))
    if not (live.any() or holds_no_data(samples, antennas)):
        # The samples lack data only because every antenna was thrown out.
        live = samples != Reason.USER
    return live[..., None] & ~np.isin(antennas, (Reason.USER, Reason.DEAD))


@attrs.frozen
class GainCounts:
    """The counts of some pieces of work, by polarisation. Released versions kept none."""

    workspace: Workspace

    def keep(self, name: str, expected: dict[str, Boolean], found: dict[str, Boolean]) -> None:
        """Count the marked gains of a piece that is about to be finished."""
        record = {
            kind: {pol: int(np.count_nonzero(each)) for pol, each in marks.items()}
            for kind, marks in (("expected", expected), ("found", found))
        }
        self.workspace.note(f"{name}-counts", record)

    def record(self, expecting: Iterable[str], finding: Iterable[str]) -> Json:
        """Return the share of the gains that some pieces expect and others have not found."""
        expected, found = self._total(expecting, "expected"), self._total(finding, "found")
        if expected is None or found is None:
            return {}
        shares = {pol: max(1 - found[pol] / count, 0.0) for pol, count in (+expected).items()}
        return {LOST_SHARE: shares}

    def _total(self, names: Iterable[str], kind: str) -> Counter[str] | None:
        total = Counter[str]()
        for name in names:
            if record := self.workspace.noted(f"{name}-counts"):
                total.update(record[kind])
            elif self.workspace.result(name).exists():
                return None
        return total
