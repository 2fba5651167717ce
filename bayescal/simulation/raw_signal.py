"""What a raw file's correlator would measure if every gain were 1."""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Antennas, Axes, Complex, Inexact, Integer, Real
from bayescal.simulation.autocorrelations import Autocorrelations
from bayescal.simulation.built_array import BuiltArray


@attrs.frozen(kw_only=True, eq=False)
class RawSignal:
    """Cross-correlations and autocorrelations, tied to each other by the radiometer equation.

    Attributes:
        built: The array, and the sky that it sees.
        antennas: The antennas that have data.
        axes: Times and channels.
        pairs: Shape (pair, 2), the antenna numbers of the cross-correlations.
        receiver: The system's power in Jy, without the sky's.
    """

    built: BuiltArray
    antennas: Antennas
    axes: Axes
    pairs: Integer
    receiver: float
    _known: dict[str, Complex] = attrs.field(factory=dict, init=False)

    def correlated(self, pol: str, noise: Complex, seed: int) -> tuple[Complex, Inexact]:
        """Return the cross-correlations and the autocorrelations in Jy.

        `noise` is that of `receiver` alone, in Jy, shape (time, frequency, pair). `seed` draws the
        noise of the autocorrelations, which broadcast to shape (time, frequency, antenna).
        """
        crosses = self._received(pol)[..., : len(self.pairs)]
        if not self._autos:
            return crosses + noise, np.array(self.receiver * (pol[0] == pol[1]))
        first, second = self.antennas.index(self.pairs).T
        start, end = (np.sqrt(self._autos.power(feed) / self.receiver) for feed in pol)
        noise = noise * start[..., first] * end[..., second]
        return crosses + noise, self._autos.measured(pol, seed)

    def level(self, pol: str) -> Real | float:
        """Return the antennas' mean power in Jy, which broadcasts to shape (time, frequency)."""
        if not self._autos:
            return self.receiver
        return np.sqrt(self._autos.power(pol[0]) * self._autos.power(pol[1])).mean(axis=2)

    @cached_property
    def _autos(self) -> Autocorrelations:
        return Autocorrelations(
            effects=self.built.effects,
            axes=self.axes,
            numbers=self.antennas.numbers,
            receiver=self.receiver,
            sky=lambda pol: self._received(pol)[..., len(self.pairs) :],
        )

    def _received(self, pol: str) -> Complex:
        """Return the sky in the pairs, and after them in the autocorrelations if they show it."""
        if pol not in self._known:
            numbers, pairs = self.antennas.numbers, self.pairs
            if self.built.effects.autocorrelation_sky:
                pairs = np.r_[pairs, np.c_[numbers, numbers]]
            self._known[pol] = self.built.received(pol, self.antennas, pairs)
        return self._known[pol]
