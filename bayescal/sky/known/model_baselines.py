"""Finding the data's baselines among those of a model."""

import attrs
import numpy as np
from scipy.spatial import KDTree

from bayescal.core.data import Integer, Real
from bayescal.formats.file_header import pair_codes
from bayescal.formats.headers import match
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.instrument.redundancy import Groups

# A model's baseline is taken for the data's own if the next one is this many times as far, and
# further than rounding, in m. Members of a redundant group lie at like distances.
_CLEARLY_NEARER, _ROUNDING = 10.0, 1e-3


@attrs.frozen(kw_only=True, eq=False)
class Lookup:
    """The series to take from a model, and which of them serves each of the data's baselines.

    Attributes:
        vectors: Shape (series, 3): the baseline of each, in m.
        pairs: Shape (pair, 2): the model's pairs that are read.
        members: The series that each of those is averaged into. None if each is one by itself.
        served: Indexes the data's baselines that get a value.
        series: For each of those, its series.
        signs: For each of those, −1 if it is the reverse of its series.
    """

    vectors: Real
    pairs: Integer
    members: Groups | None
    served: Integer
    series: Integer
    signs: Real

    @classmethod
    def by_pair(
        cls, model: VisibilityFiles, baselines: Real, pairs: Integer, tolerance: float
    ) -> "Lookup":
        """Give each pair the model's of the same numbers and vector, or the clearly nearest."""
        theirs = model.antennas.baselines(model.pairs)
        distances, nearest = KDTree(np.r_[theirs[:, :2], -theirs[:, :2]]).query(baselines[:, :2], 2)
        clear = distances[:, 1] > np.maximum(_CLEARLY_NEARER * distances[:, 0], _ROUNDING)
        clear &= distances[:, 0] <= tolerance

        twins = match(pair_codes(pairs).astype(float), pair_codes(model.pairs).astype(float), 0)
        order = np.where(pairs[:, 0] < pairs[:, 1], 1.0, -1.0)
        apart = np.hypot(*(theirs[twins] * order[:, None] - baselines)[:, :2].T)
        named = (twins >= 0) & (apart <= tolerance)

        served = np.flatnonzero(named | clear)
        chosen = np.where(named, twins, nearest[:, 0] % len(theirs))[served]
        signs = np.where(named, order, np.where(nearest[:, 0] < len(theirs), 1.0, -1.0))[served]
        rows, series = np.unique(chosen, return_inverse=True)
        return cls(
            vectors=theirs[rows],
            pairs=model.pairs[rows],
            members=None,
            served=served,
            series=series,
            signs=signs,
        )

    @classmethod
    def by_group(
        cls, model: VisibilityFiles, baselines: Real, groups: Groups, tolerance: float
    ) -> "Lookup":
        """Give each group of baselines the mean of the model's that lie nearest to it."""
        vectors = groups.vectors(baselines)
        distances, nearest = KDTree(np.r_[vectors[:, :2], -vectors[:, :2]]).query(
            model.antennas.baselines(model.pairs)[:, :2]
        )
        close = distances <= tolerance
        found, members = np.unique(nearest[close] % len(vectors), return_inverse=True)
        served = np.flatnonzero(np.isin(groups.index, found))
        return cls(
            vectors=vectors[found],
            pairs=model.pairs[close],
            members=Groups(index=members, signs=np.where(nearest[close] < len(vectors), 1.0, -1.0)),
            served=served,
            series=np.searchsorted(found, groups.index[served]),
            signs=groups.signs[served],
        )
