"""How redundant an array is, which decides how it can be calibrated."""

import attrs
import numpy as np
from scipy.spatial import KDTree

from bayescal.core.data import Antennas, Boolean, Integer, Real
from bayescal.instrument.lattice import Lattice

# A count this many standard deviations above chance arises for one antenna in several hundred.
_SIGMAS = 3.0
# The share of an antenna's baselines that must have a twin, beyond chance. It is about a half in
# the MWA's hexagons, and a few per cent for a tile that happens to stand in line with others.
_TWINNED = 0.1
# Redundancy must tie this share of the antennas for an array to count as redundant. A few more may
# be loose in a small one, as they were while HERA was being built.
_MOSTLY, _FEW_LOOSE = 0.9, 5
# A grid's baselines lie at least a third of its spacing apart, even in HERA's split core. With a
# tolerance above this share of the spacing, a probe beside one group could meet the next.
_FINE_TOLERANCE = 1 / 9


@attrs.frozen(kw_only=True, eq=False)
class Layout:
    """The redundancy of the baselines that some data hold.

    In a dense array some baselines agree by chance. Those tie nothing firmly, so an antenna counts
    only if more of its baselines have a twin than they would a little way off in the uv plane.

    Attributes:
        tied: Shape (antenna,): marks those that are part of a redundant grid.
        averaged: Whether the data hold one baseline for each group of a redundant array.
    """

    tied: Boolean
    averaged: bool

    @classmethod
    def of(cls, antennas: Antennas, pairs: Integer, tolerance: float) -> "Layout":
        """Measure it. `pairs`, shape (pair, 2), should include any autocorrelations."""
        vectors, places = antennas.baselines(pairs)[:, :2], antennas.positions[:, :2]
        cross, count = np.hypot(*vectors.T) > tolerance, len(places)
        if not cross.any():
            return cls(tied=np.zeros(count, dtype=bool), averaged=False)
        vectors, ends = vectors[cross], antennas.index(pairs[cross]).ravel()
        spacing = float(np.median(KDTree(places).query(places, [2])[0]))

        def tied_by(members: int) -> Boolean:
            found = _twins(vectors, vectors, tolerance, spacing, members)
            twinned, by_chance, baselines = (
                np.bincount(ends, np.repeat(each, 2), count)
                for each in (*found, np.ones(len(vectors)))
            )
            # Twins come as parallelograms, which give each of their antennas two at once.
            noise = _SIGMAS * np.sqrt(2 * by_chance) + 1
            return twinned - by_chance > np.maximum(noise, _TWINNED * baselines)

        if (whole := cls(tied=tied_by(2), averaged=False)).redundant:
            return whole
        # Two stray antennas that stand one of a grid's baselines apart have many twins, but no
        # groups of three.
        tied = whole.tied & tied_by(3)
        if whole.tied.mean() >= 0.5:
            return cls(tied=tied, averaged=False)
        every = (places[:, None] - places)[np.triu_indices(count, 1)]
        autos = np.count_nonzero(np.equal(*pairs.T))
        if len(vectors) == len(every) and autos != 1:
            return cls(tied=tied, averaged=False)
        # Averages keep few of the pairs, or one autocorrelation. Then the antennas make those
        # baselines several times over, or if too few of them have data, the grid alone shows it.
        found, odds = _twins(vectors, every, tolerance, spacing)
        on_a_grid = np.mean(found - odds) > 0.5 or Lattice.of(vectors, tolerance).exact
        sparse = autos == 1 and len(vectors) < len(every)
        return cls(tied=tied, averaged=bool(on_a_grid or sparse))

    @property
    def redundant(self) -> bool:
        """Whether redundancy ties all but a few of the antennas."""
        few = np.count_nonzero(~self.tied) <= _FEW_LOOSE and self.tied.mean() >= 0.5
        return bool(self.averaged or few or self.tied.mean() >= _MOSTLY)

    @property
    def text(self) -> str:
        """A clause that states the measure."""
        tied, count = np.count_nonzero(self.tied), len(self.tied)
        share = "all" if tied == count else f"{tied or 'none'} of the"
        return f"redundant baselines tie {share} {count} antennas"


def _twins(
    vectors: Real, among: Real, tolerance: float, spacing: float, members: int = 2
) -> tuple[Real, Real]:
    """Mark the baselines whose group has so many `members` `among` some, and the odds of that."""
    tree = KDTree(np.r_[among, -among], balanced_tree=False)
    found = np.isfinite(tree.query(vectors, [members], distance_upper_bound=tolerance)[0][:, 0])
    if tolerance > _FINE_TOLERANCE * spacing:
        return found.astype(float), np.zeros(len(vectors))
    probes = vectors + 2 * tolerance * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[:, None]
    beside = np.isfinite(
        tree.query(probes, [members - 1], distance_upper_bound=tolerance)[0][..., 0]
    )
    return found.astype(float), beside.mean(axis=0)
