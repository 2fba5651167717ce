"""Sums over the items that share a label, such as an antenna's baselines."""

import numpy as np
from scipy import sparse

from bayescal.core.data import Integer


def membership(labels: Integer, count: int) -> sparse.csr_array:
    """Return the matrix, shape (count, item), that sums the items of each label."""
    items = np.arange(len(labels))
    return sparse.csr_array((np.ones(len(items), np.float32), (labels, items)), (count, len(items)))
