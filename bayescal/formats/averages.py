"""Telling redundant averages from their header. Their antenna pairs are only labels."""

import numpy as np
from scipy.spatial import KDTree

from bayescal.core.data import Antennas, Integer

# In m: the default tolerance of redundant groups.
_SAME_BASELINE = 0.5
# The shortest baselines show a grid best, and this many decide it.
_TRIED = 100


def one_pair_a_group(array: Antennas, pairs: Integer) -> bool:
    """Tell whether no two `pairs` are redundant, though the array makes most of them twice."""
    vectors = array.baselines(pairs[np.not_equal(*pairs.T)])[:, :2]
    if not len(vectors):
        return False
    twins = KDTree(np.r_[vectors, -vectors]).query(vectors, [2])[0] < _SAME_BASELINE
    shortest, places = vectors[np.argsort(np.hypot(*vectors.T))[:_TRIED]], array.positions[:, :2]
    made = KDTree(places).query(places + shortest[:, None])[0] < _SAME_BASELINE
    return bool(not twins.any() and np.mean(made.sum(axis=1) > 1) > 0.5)
