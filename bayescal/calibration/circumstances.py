"""What is known of some data before any are solved, by which a solver is chosen."""

import attrs

from bayescal.core.data import Pointing, Visibilities, usable
from bayescal.instrument.layout import Layout


@attrs.frozen(kw_only=True, eq=False)
class Circumstances:
    """The kind of data that a job or a block has.

    Attributes:
        layout: The redundancy of their baselines.
        raw: Whether each antenna's gain is still to be found.
        pointing: What they track, if they do.
        for_redundancy: Whatever the job asks, beyond its `Calibrator`, that only the redundant
            solver does.
        begun_by_redundancy: Whether the job resumes work of that solver.
        in_memory: Whether they are one block, for which `raw` is only a guess.
    """

    layout: Layout
    raw: bool
    pointing: Pointing | None
    for_redundancy: tuple[str, ...] = ()
    begun_by_redundancy: bool = False
    in_memory: bool = False

    @classmethod
    def of_block(cls, block: Visibilities, tolerance: float) -> "Circumstances":
        """Judge data in memory. Those of a redundant array are taken to be redundant already."""
        layout, gains = Layout.of(block.antennas, block.pairs, tolerance), block.relative_gains
        # Flags alone leave gains of exactly 1.
        solved = gains is not None and (gains[usable(gains)] != 1).any()
        raw = not (layout.redundant or solved)
        return cls(layout=layout, raw=raw, pointing=block.pointing, in_memory=True)

    @property
    def tracking(self) -> bool:
        """Whether the beam follows a field. A drift scan may be phased, but its beam stays put."""
        return self.pointing is not None and self.pointing.mount != "fixed"
