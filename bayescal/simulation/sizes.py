"""Refusing a simulation that is too large, before anything of that size is made."""

import numpy as np

from bayescal.core.data import Antennas, Integer
from bayescal.core.errors import InputError
from bayescal.formats.limits import MOST_ANTENNAS
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE

# A simulation is held whole in memory, where each copy of this many visibilities takes 800 MB.
_MOST_VALUES = 5e7
# A square matrix of this size takes as much.
_MOST_MODES = 10_000
# More cells than the longest baseline spans, so that each cell of a plane has a number of its own.
_ROW = 2**25


def all_pairs(array: Antennas) -> Integer:
    """Return the antenna numbers of every baseline, shape (pair, 2)."""
    if (count := len(array.numbers)) > MOST_ANTENNAS:
        raise InputError(
            f"The array has {count:,} antennas, and a simulation's limit is {MOST_ANTENNAS:,}."
        )
    return array.numbers[np.column_stack(np.triu_indices(count, 1))]


def fewest_baselines(array: Antennas, pairs: Integer, cut: float, *, averaged: bool) -> int:
    """Bound from below how many are simulated, without the cost of grouping them."""
    vectors = array.baselines(pairs)[:, :2] @ [1, 1j]
    vectors = vectors[np.abs(vectors) <= cut - 2 * DEFAULT_TOLERANCE]
    if not averaged:
        return len(vectors)
    # On a grid as coarse as a group is wide, a group's cells all touch. Each cell counts for one
    # over the number that it touches, so a group and its reverse count for two at most.
    cells = np.round(vectors / (2 * DEFAULT_TOLERANCE))
    codes = (cells.real * _ROW + cells.imag).astype(np.int64)
    codes = np.sort(np.r_[codes, -codes])
    codes = codes[np.diff(codes, prepend=codes[:1] - 1) > 0]
    touched = sum(
        np.searchsorted(codes, codes + row + 2) - np.searchsorted(codes, codes + row - 1)
        for row in (-_ROW, 0, _ROW)
    )
    return int(np.sum(1 / touched) / 2)


def check_visibilities(count: float) -> None:
    """Refuse more than the limit, counted over times, channels, baselines and polarisations."""
    if count > _MOST_VALUES:
        raise InputError(
            f"The simulation would hold over {_MOST_VALUES:.0e} visibilities. Lower "
            "integrations, channels or max_baseline."
        )


def check_gain_modes(integrations: int, channels: int) -> None:
    """A gain model may have a mode for each of either, which makes a square matrix."""
    if max(integrations, channels) > _MOST_MODES:
        raise InputError(
            f"With a model of the gains, the limit is {_MOST_MODES:,} channels, and as many "
            "integrations. Give amplitude, tip and tilt instead."
        )


def check_coupling(samples: float, antennas: int) -> None:
    """Do the same for mutual coupling, in so many times and channels."""
    if samples * antennas**2 > _MOST_VALUES:
        raise InputError(
            f"Coupling needs every pair of the {antennas} antennas, whatever "
            f"max_baseline is, which makes over {_MOST_VALUES:.0e} visibilities. Lower "
            "integrations or channels, or use a smaller array."
        )
