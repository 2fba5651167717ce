"""Antennas that are broken: out of place, wired the wrong way round, or blind to the sky."""

from collections.abc import Callable

import attrs
import numpy as np

from bayescal.core.data import Antennas, Boolean, Complex, Integer

_OTHER_FEED = {"e": "n", "n": "e"}


def displaced(antennas: Antennas, numbers: tuple[int, ...], distance: float, seed: int) -> Antennas:
    """Move the antennas with these numbers by a distance in m, each in a random direction."""
    shifts = distance * np.isin(antennas.numbers, numbers)
    angles = np.array([np.random.default_rng([seed, n]).random() for n in antennas.numbers])
    moves = shifts * np.exp(2j * np.pi * angles)
    positions = antennas.positions + np.c_[moves.real, moves.imag, 0 * shifts]
    return attrs.evolve(antennas, positions=positions)


def as_wired(
    at_feeds: Callable[[str, Boolean], Complex],
    pol: str,
    pairs: Integer,
    broken: dict[str, tuple[int, ...]],
) -> Complex:
    """Return what reaches the correlator's inputs, shape (time, frequency, pair).

    Args:
        at_feeds: Given two feeds and a mask of shape (pair,), it returns a new array of those
            pairs' visibilities.
        pol: The two feeds that the inputs are labelled with.
        pairs: Shape (pair, 2), antenna numbers.
        broken: The antennas with each fault.
    """
    values = at_feeds(pol, np.ones(len(pairs), dtype=bool))
    swapped = np.isin(pairs, broken["cross_polarised"])
    for ends in np.unique(swapped[swapped.any(axis=1)], axis=0):
        feeds = [_OTHER_FEED[feed] if swap else feed for feed, swap in zip(pol, ends, strict=True)]
        chosen = (swapped == ends).all(axis=1)
        values[..., chosen] = at_feeds("".join(feeds), chosen)
    return values * ~np.isin(pairs, broken["dead"] + broken["uncorrelated"]).any(axis=1)


def check_present(antennas: Antennas, broken: dict[str, tuple[int, ...]]) -> None:
    """Refuse a fault in an antenna that is not among these."""
    antennas.index(np.array([n for numbers in broken.values() for n in numbers], dtype=int))
