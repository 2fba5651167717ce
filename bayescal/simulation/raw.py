"""What makes simulated data raw: a gain for each feed, broken antennas and interference."""

from collections.abc import Callable, Iterable

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Antennas, Axes, Complex, Integer, Real, Visibilities, wavenumber
from bayescal.core.errors import InputError

_FAULTS = ("dead", "uncorrelated", "cross_polarised", "non_redundant")
_DEAD_GAIN, _OFFSET_STD = 0.01, 0.2
_OTHER_FEED = {"e": "n", "n": "e"}


def _to_numbers(numbers: Iterable[int]) -> tuple[int, ...]:
    return tuple(sorted(map(int, numbers)))


@attrs.frozen(kw_only=True)
class RawEffects:
    """The faults of a real instrument. A feed's gain depends only on `seed` and its antenna.

    Attributes:
        seed: Of the gains.
        amplitude_scatter: The standard deviation of ln |g| among feeds.
        max_delay: Each feed has a cable delay of up to this, either way.
        flipped: The chance that a feed has the opposite sign.
        max_reflection: Each feed has one reflection of up to this strength.
        reflection_delays: The shortest and the longest.
        drift: The RMS of a slow change in each ln g.
        drift_period: That of the change is between this and twice this.
        dead: Antennas that give next to no power.
        uncorrelated: Antennas that give noise alone.
        cross_polarised: Antennas whose two feeds are swapped.
        non_redundant: Antennas that are `displacement` away from their stated places.
        interference: Frequencies, each of whose nearest channel holds a distant transmitter.
        interference_power: That transmitter's, as a share of the autocorrelation.
    """

    seed: int = fields.integer(default=0)
    amplitude_scatter: float = fields.quantity(default=0.2, within=(0, 3))
    max_delay: float = fields.quantity("s", default="150 ns", within=(0, 1e-4))
    flipped: float = fields.quantity(default=0.05, within=(0, 1))
    max_reflection: float = fields.quantity(default=0.02, within=(0, 0.5))
    reflection_delays: tuple[float, ...] = fields.quantities(
        "s", default=("150 ns", "1200 ns"), within=(0, 1e-4)
    )
    drift: float = fields.quantity(default=0.0, within=(0, 1))
    drift_period: float = fields.quantity("s", default="3 h", within=(1, 1e7))
    dead: tuple[int, ...] = attrs.field(default=(), converter=_to_numbers)
    uncorrelated: tuple[int, ...] = attrs.field(default=(), converter=_to_numbers)
    cross_polarised: tuple[int, ...] = attrs.field(default=(), converter=_to_numbers)
    non_redundant: tuple[int, ...] = attrs.field(default=(), converter=_to_numbers)
    displacement: float = fields.quantity("m", default=2.0, within=(0, 100))
    interference: tuple[float, ...] = fields.quantities(
        "Hz", default=(), within=fields.FREQUENCY_RANGE
    )
    interference_power: float = fields.quantity(default=0.3, within=(0, 1e6))

    def __attrs_post_init__(self) -> None:
        if len(self.reflection_delays) != 2:
            raise InputError("reflection_delays must be two times: the shortest and the longest.")

    @property
    def broken(self) -> dict[str, tuple[int, ...]]:
        """The antennas with each fault."""
        return {fault: getattr(self, fault) for fault in _FAULTS}

    def gains(self, axes: Axes, numbers: Integer, feed: str) -> Complex:
        """Return those of the feeds "e" or "n", shape (time, frequency, antenna)."""
        return np.dstack([self._gain(axes, number, feed) for number in numbers.tolist()])

    def _gain(self, axes: Axes, number: int, feed: str) -> Complex:
        rng = np.random.default_rng([self.seed, number, "en".index(feed)])
        size = np.exp(rng.normal(0, self.amplitude_scatter)) * (
            _DEAD_GAIN if number in self.dead else 1
        )
        offset = rng.normal(0, _OFFSET_STD) + np.pi * (rng.random() < self.flipped)
        cable = np.exp(2j * np.pi * axes.freqs * rng.uniform(-1, 1) * self.max_delay + 1j * offset)
        shortest, longest = sorted(self.reflection_delays)
        turns = axes.freqs * rng.uniform(shortest, longest) + rng.random()
        reflection = rng.random() * self.max_reflection * np.exp(2j * np.pi * turns)
        cycles = axes.times[:, None] % 1e3 * 86_400 / (self.drift_period * rng.uniform(1, 2, 2))
        drift = self.drift * np.sin(2 * np.pi * (cycles + rng.random(2))) @ np.array([1, 1j])
        return np.outer(np.exp(drift), size * cable * (1 + reflection))

    def received(
        self, sky: Callable[[str, Real], Complex], pol: str, antennas: Antennas, pairs: Integer
    ) -> Complex:
        """Return what the pairs see of a sky, which is given a polarisation and baselines."""
        antennas.index(
            np.array([n for numbers in self.broken.values() for n in numbers], dtype=int)
        )
        shifts = self.displacement * np.isin(antennas.numbers, self.non_redundant)
        angles = np.array(
            [np.random.default_rng([self.seed, n]).random() for n in antennas.numbers]
        )
        moves = shifts * np.exp(2j * np.pi * angles)
        positions = antennas.positions + np.c_[moves.real, moves.imag, 0 * shifts]
        baselines = attrs.evolve(antennas, positions=positions).baselines(pairs)
        values, swapped = sky(pol, baselines), np.isin(pairs, self.cross_polarised)
        for ends in np.unique(swapped[swapped.any(axis=1)], axis=0):
            feeds = [
                _OTHER_FEED[feed] if swap else feed for feed, swap in zip(pol, ends, strict=True)
            ]
            chosen = (swapped == ends).all(axis=1)
            values[..., chosen] = sky("".join(feeds), baselines[chosen])
        return values * ~np.isin(pairs, self.dead + self.uncorrelated).any(axis=1)

    def recorded(self, block: Visibilities, autocorrelation: Real) -> Visibilities:
        """Add the interference to redundant data, and apply the gains.

        `autocorrelation` is the data's, shape (time or 1, frequency).
        """
        axes, antennas, data = block.axes, block.antennas, block.data.copy()
        baselines = antennas.baselines(block.pairs)
        for number, frequency in enumerate(self.interference):
            channel = np.abs(axes.freqs - frequency).argmin()
            if abs(axes.freqs[channel] - frequency) > axes.widths[channel]:
                raise InputError(f"No channel holds the interference at {frequency / 1e6:g} MHz.")
            azimuth = 2 * np.pi * np.random.default_rng([self.seed, 0, 2, number]).random()
            phases = wavenumber(frequency) * baselines @ [np.sin(azimuth), np.cos(azimuth), 0]
            power = self.interference_power * autocorrelation[:, channel, None]
            data[:, channel] += power * np.exp(1j * phases)
        first, second = antennas.index(block.pairs).T
        start, end = (self.gains(axes, antennas.numbers, feed) for feed in block.pol)
        data *= start[..., first] * end[..., second].conj()
        if block.pol[0] == block.pol[1]:
            data.imag[..., first == second] = 0
        return attrs.evolve(block, data=data)
