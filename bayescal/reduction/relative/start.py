"""A delay and a phase offset for each antenna, from no guess.

The antennas are placed in the order in which `Ties` reached them. Those that are placed give their
groups' spectra, and those in turn the next antennas' gains. Only phasors are multiplied, so neither
a wrapped phase nor a flipped sign can mislead it.
"""

import numpy as np

from bayescal.core.data import Boolean, Complex, Real
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.solver import Sums, squared
from bayescal.reduction.ties import Links, Ties

# Once an antenna has this many baselines to go by, more add only time.
_ENOUGH_BASELINES = 24


def first_gains(links: Links, ties: Ties, data: Complex, weights: Real, freqs: Real) -> Complex:
    """Return gains of unit size, shape (antenna, frequency).

    Args:
        links: The baselines.
        ties: Among them.
        data: Shape (baseline, time, frequency), scaled by the autocorrelations.
        weights: The same shape; zero means flagged.
        freqs: In Hz.
    """
    # Each sample counts alike, however bright its interference.
    data = data * (weights > 0)
    data /= np.sqrt(squared(data).mean(axis=0)) + np.float32(1e-30)
    gains = np.ones((links.antennas, len(freqs)), np.complex64)
    placed = np.zeros(links.antennas, dtype=bool)
    trusted = ties.closures[0].trusted if ties.closures else ties.used
    for rows, seed in zip(ties.rounds, ties.seeds, strict=True):
        before = placed.copy()
        placed[rows] = True
        if seed:
            continue
        known = trusted & links.among(before)
        reaching = trusted & links.among(placed) & (before[links.first] != before[links.second])
        reaching = _best_few(links, reaching & (links.sizes(known) > 0), links.sizes(known), rows)
        spectra = _against_groups(links, data, gains, known, reaching)
        sums = Sums(links.select(reaching)).by_antenna(spectra)
        gains[rows] = Delays.fit(sums[rows], freqs).phasors(freqs)
    for closure in ties.closures:
        off = closure.signs != 0
        spectra = _against_groups(links, data, gains, closure.trusted, off)
        spectrum = np.where(closure.signs[off, None] > 0, spectra.conj(), spectra).sum(axis=0)
        gains *= Delays.fit(spectrum[None], freqs).phasors(freqs) ** closure.steps[:, None]
    return gains


def _best_few(links: Links, marked: Boolean, merit: np.ndarray, rows: np.ndarray) -> Boolean:
    """Keep for each of some antennas its marked baselines of highest merit."""
    kept = np.zeros_like(marked)
    candidates = np.flatnonzero(marked)
    candidates = candidates[np.argsort(-merit[candidates], kind="stable")]
    for row in rows:
        touching = (links.first[candidates] == row) | (links.second[candidates] == row)
        kept[candidates[touching][:_ENOUGH_BASELINES]] = True
    return kept


def _against_groups(
    links: Links, data: Complex, gains: Complex, known: Boolean, wanted: Boolean
) -> Complex:
    """Correlate the wanted baselines over time with the known ones of their groups.

    The gains are divided out of both. The result has shape (wanted baseline, frequency).
    """
    known = known & (links.sizes(wanted) > 0)

    def calibrated(marked: Boolean) -> Complex:
        products = gains[links.first[marked]].conj() * gains[links.second[marked]]
        return data[marked] * products[:, None]

    totals = Sums(links.select(known)).by_group(calibrated(known).reshape(known.sum(), -1))
    # A group that only one baseline has given may be a faulty antenna's, so it counts for half.
    means = totals[links.group[wanted]] / (links.sizes(known)[wanted, None] + 1).astype(np.float32)
    return (calibrated(wanted) * means.reshape(-1, *data.shape[1:]).conj()).sum(axis=1)
