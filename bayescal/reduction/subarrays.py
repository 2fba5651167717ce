"""The phase degeneracies beyond the two slopes, which parts of an array may have."""

import itertools

import attrs
import numpy as np

from bayescal.core.data import Boolean, Integer, Visibilities, usable
from bayescal.core.warning import CodedWarning
from bayescal.instrument.redundancy import Groups, phase_degeneracies
from bayescal.reduction.ties import Links, Ties


@attrs.frozen(kw_only=True, eq=False)
class Subarrays:
    """The whole numbers n of `Ties`, for an array that has more of them than directions.

    Attributes:
        rank: How many are steps within the main grid. Each of the rest counts a subarray's offset.
        tied: Shape (antenna,): those that have such numbers.
        antennas: Shape (antenna, degeneracy).
    """

    rank: int
    tied: Boolean
    antennas: Integer

    @classmethod
    def of(cls, ties: Ties | None) -> "Subarrays | None":
        """Return None if the slopes are all that is free."""
        if ties is None or ties.degeneracies == ties.rank:
            return None
        return cls(rank=ties.rank, tied=ties.tied, antennas=ties.steps)

    def of_groups(self, links: Links) -> Integer:
        """Return n_q − n_p, shape (group, degeneracy), from baselines that agree on it."""
        steps = np.zeros((len(links.vectors), self.antennas.shape[1]), dtype=int)
        steps[links.group] = self.antennas[links.second] - self.antennas[links.first]
        return steps


@attrs.frozen(kw_only=True, eq=False)
class TiedData:
    """Data by pair, without whatever redundancy cannot have calibrated.

    Attributes:
        visibilities: With those pairs and antennas flagged.
        subarrays: If there are any.
        warnings: On antennas that are not tied to the rest.
    """

    visibilities: Visibilities
    subarrays: Subarrays | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, visibilities: Visibilities, tolerance: float) -> "TiedData":
        """Find the ties that the unflagged pairs give."""
        antennas, gains = visibilities.antennas, visibilities.relative_gains
        cross = np.hypot(*antennas.baselines(visibilities.pairs)[:, :2].T) > tolerance
        read = np.flatnonzero(cross & visibilities.nsamples.any(axis=(0, 1)))
        pairs = visibilities.pairs[read]
        live = np.ones(len(antennas.numbers), dtype=bool)
        if gains is not None:
            live &= usable(gains).any(axis=(0, 1))
        links, ties = _ties(visibilities, pairs, tolerance)
        if visibilities.cut is not None and (
            not ties or Subarrays.of(ties) or (live & ~ties.tied).any()
        ):
            # Redundant calibration also had the long baselines that were not read.
            every = np.array(list(itertools.combinations(antennas.numbers[live], 2))).reshape(-1, 2)
            pairs = np.r_[
                pairs, every[np.hypot(*antennas.baselines(every)[:, :2].T) > visibilities.cut]
            ]
            links, ties = _ties(visibilities, pairs, tolerance)

        present = np.isin(antennas.numbers, pairs)
        untied = present & ~ties.tied if ties else present
        # Gains of exactly 1 stand for no calibration, and most antennas cannot be the outliers.
        solved = gains is not None and (gains[usable(gains)] != 1).any()
        if ties is None or (untied.any() and not (solved and untied.sum() < ties.tied.sum())):
            count = phase_degeneracies(antennas, pairs, tolerance)
            warning = CodedWarning(
                "unsolved_degeneracies",
                f"The redundant groups leave {count} phase degeneracies, since nothing ties "
                f"antennas {antennas.numbers[untied].tolist()} to the rest. Only two slopes are "
                "solved, so flag those if redundancy alone has calibrated them.",
            )
            return cls(visibilities=visibilities, warnings=(warning,) if count > 2 else ())
        kept = np.ones(len(visibilities.pairs), dtype=bool)
        if (subarrays := Subarrays.of(ties)) or untied.any():
            kept[read] = ties.agreeing(links)[: len(read)]
            visibilities = attrs.evolve(visibilities, nsamples=visibilities.nsamples * kept)
        if gains is None or not untied.any():
            return cls(visibilities=visibilities, subarrays=subarrays)
        warning = CodedWarning(
            "untied_antennas",
            f"Antennas {antennas.numbers[untied].tolist()} are flagged, because no redundant "
            "baselines tie them to the rest.",
        )
        return cls(
            visibilities=attrs.evolve(visibilities, relative_gains=np.where(untied, np.nan, gains)),
            subarrays=subarrays,
            warnings=(warning,),
        )


def _ties(
    visibilities: Visibilities, pairs: Integer, tolerance: float
) -> tuple[Links, Ties | None]:
    antennas = visibilities.antennas
    links = Links.of(antennas, pairs, Groups.of(antennas.baselines(pairs), tolerance))
    return links, Ties.of(links, np.ones(len(pairs), dtype=bool))
