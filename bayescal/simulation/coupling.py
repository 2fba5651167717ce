"""Mutual coupling to first order: each antenna passes a little of its signal on to the others."""

import itertools

import attrs
import numpy as np

from bayescal.core.data import Antennas, Complex, Integer, Real, wavenumber
from bayescal.core.errors import InputError
from bayescal.simulation.streams import complex_normal, stream


@attrs.frozen(kw_only=True)
class Coupling:
    """X_pq = strength × (d₀ / d) × (1 + scatter × z) × exp(2πi ν d / c), and X_pp = 0.

    d is the distance between the antennas, and d₀ the shortest one in the array. z is a complex
    Gaussian number of unit variance, which is the same both ways by reciprocity.
    """

    strength: float
    scatter: float
    seed: int

    def matrix(self, antennas: Antennas, freqs: Real, feed: str) -> Complex:
        """Return X among the feeds "e" or "n", shape (frequency, antenna, antenna).

        `freqs` has shape (frequency,), in Hz.
        """
        numbers, count = antennas.numbers.tolist(), len(antennas.numbers)
        first, second = np.triu_indices(count, 1)
        distances = np.linalg.norm(antennas.positions[first] - antennas.positions[second], axis=1)
        if distances.min() == 0:
            raise InputError("Two antennas stand in one place, so coupling cannot be simulated.")
        errors = np.array(
            [
                complex_normal(stream(self.seed, "coupling", *pair, feeds=feed))
                for pair in itertools.combinations(numbers, 2)
            ]
        )
        sizes = self.strength * distances.min() / distances * (1 + self.scatter * errors)
        matrix = np.zeros((len(freqs), count, count), dtype=complex)
        matrix[:, first, second] = sizes * np.exp(1j * np.outer(wavenumber(freqs), distances))
        return matrix + matrix.swapaxes(1, 2)

    def applied(
        self, values: Complex, antennas: Antennas, freqs: Real, pol: str, pairs: Integer
    ) -> Complex:
        """Return (1 + X) V (1 + X)ᴴ for some pairs, shape (time, frequency, pair).

        Args:
            values: V, shape (time, frequency, antenna, antenna), in any unit.
            antennas: The antennas along the last two axes of V.
            freqs: Shape (frequency,), in Hz.
            pol: The two feeds of V.
            pairs: Shape (pair, 2), antenna numbers.
        """
        identity = np.eye(len(antennas.numbers))
        mixing = {feed: identity + self.matrix(antennas, freqs, feed) for feed in set(pol)}
        left, right = mixing[pol[0]], mixing[pol[1]].conj().swapaxes(1, 2)
        first, second = antennas.index(pairs).T
        return np.array([(left @ snapshot @ right)[:, first, second] for snapshot in values])
