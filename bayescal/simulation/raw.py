"""What makes simulated data raw: a gain for each feed, broken antennas and interference."""

from collections.abc import Callable, Iterable

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Antennas, Axes, Complex, Integer, Real, Visibilities, wavenumber
from bayescal.core.errors import InputError
from bayescal.simulation import faults
from bayescal.simulation.ripples import echoes, ripple
from bayescal.simulation.streams import stream

_FAULTS = ("dead", "uncorrelated", "cross_polarised", "non_redundant")
# Chosen, not measured: a dead antenna's power is 40 dB below the others'.
_DEAD_GAIN = 0.01
# In rad. Chosen, not measured: a feed's phase offset is small beside the π of a flipped sign.
_OFFSET_STD = 0.2
# In s. A mismatch changes over tens of MHz, as the impedance of a feed or an amplifier does.
_MISMATCH_DELAYS = (-30e-9, 30e-9)
# Chosen, not measured: enough weak reflections that they blend into a shelf in delay, from a
# tenth of the way along the cable to its end.
_WEAK_COUNT, _WEAK_START = 10, 0.1


def _to_numbers(numbers: Iterable[int]) -> tuple[int, ...]:
    return tuple(sorted(map(int, numbers)))


@attrs.frozen(kw_only=True)
class RawEffects:
    """The faults of a real instrument. A feed's gain depends only on `seed` and its antenna.

    Attributes:
        seed: The seed from which the gains are drawn.
        amplitude_scatter: The standard deviation of ln |g| among feeds.
        max_delay: Each feed has a cable delay of up to this, either way.
        flipped: The chance that a feed has the opposite sign.
        max_reflection: Each feed has one reflection of up to this strength.
        reflection_delays: The shortest and the longest delay that a reflection may have.
        drift: The RMS of a slow change in each ln g.
        drift_period: The period of the drift lies between this and twice this.
        dead: Antennas that give next to no power.
        uncorrelated: Antennas that give noise alone.
        cross_polarised: Antennas whose two feeds are swapped.
        non_redundant: Antennas that are `displacement` away from their stated places.
        interference: Frequencies, each of whose nearest channel holds a distant transmitter.
        interference_power: The transmitter's power, as a share of the autocorrelation.
        reflection_variation: The RMS fraction by which that one reflection's complex strength
            changes with frequency, over tens of MHz.
        weak_reflections: The RMS strength of each of ten more reflections along the cable.
        position_error: The standard deviation of each antenna's place, to the east and to the
            north. The header does not show it.
        pointing_error: The standard deviation of each beam's pointing, to the east and to the
            north.
        width_error: The standard deviation of each beam's width, as a fraction.
        sidelobe_error: The RMS of each of three complex fractions by which an antenna's voltage
            sidelobes differ: all round, east against west, and north against south.
        coupling: The fraction of its voltage that a feed passes to the nearest antenna's. It
            falls as 1 / distance, and arrives later by the light-travel time.
        coupling_scatter: The RMS complex fraction by which each pair departs from that law.
        autocorrelation_sky: Whether the sky adds to the autocorrelations, and so to the noise.
            The simulation's system temperature is then that of the receiver alone.
        autocorrelation_noise: Whether the autocorrelations have radiometer noise.
        receiver_ripple: The RMS fractional ripple of each receiver's noise, at 20 to 100 ns.
        autocorrelation_ripple: The RMS fractional ripple of each whole autocorrelation, at 200 to
            1000 ns.
        faint_interference: The mean share of the autocorrelations that narrow lines add, in a
            tenth of the channels. All antennas have the same lines, but they do not correlate.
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
    reflection_variation: float = fields.quantity(default=0.0, within=(0, 1))
    weak_reflections: float = fields.quantity(default=0.0, within=(0, 0.05))
    # Beyond the upper limits of these five, first order means little at any frequency of use.
    position_error: float = fields.quantity("m", default=0.0, within=(0, 0.3))
    pointing_error: float = fields.quantity("rad", default=0.0, within=(0, 0.05))
    width_error: float = fields.quantity(default=0.0, within=(0, 0.1))
    sidelobe_error: float = fields.quantity(default=0.0, within=(0, 0.5))
    coupling: float = fields.quantity(default=0.0, within=(0, 0.2))
    coupling_scatter: float = fields.quantity(default=0.2, within=(0, 3))
    autocorrelation_sky: bool = fields.flag(default=False)
    autocorrelation_noise: bool = fields.flag(default=False)
    receiver_ripple: float = fields.quantity(default=0.0, within=(0, 0.5))
    autocorrelation_ripple: float = fields.quantity(default=0.0, within=(0, 0.5))
    faint_interference: float = fields.quantity(default=0.0, within=(0, 1))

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
        delay = rng.uniform(shortest, longest)
        turns = axes.freqs * delay + rng.random()
        reflection = rng.random() * self.max_reflection * np.exp(2j * np.pi * turns)
        if self.reflection_variation:
            own = stream(self.seed, "reflection_variation", number, feeds=feed)
            change = ripple(own, axes.freqs, _MISMATCH_DELAYS) / np.sqrt(2)
            reflection *= 1 + self.reflection_variation * change
        if self.weak_reflections:
            own = stream(self.seed, "weak_reflections", number, feeds=feed)
            weak = echoes(own, axes.freqs, (_WEAK_START * delay, delay), _WEAK_COUNT)
            reflection += self.weak_reflections * weak
        cycles = axes.times[:, None] % 1e3 * 86_400 / (self.drift_period * rng.uniform(1, 2, 2))
        drift = self.drift * np.sin(2 * np.pi * (cycles + rng.random(2))) @ np.array([1, 1j])
        return np.outer(np.exp(drift), size * cable * (1 + reflection))

    def received(
        self, sky: Callable[[str, Real], Complex], pol: str, antennas: Antennas, pairs: Integer
    ) -> Complex:
        """Return what the pairs see of a sky, which is given a polarisation and baselines.

        The antennas have their faults, but are otherwise alike and not coupled.
        """
        faults.check_present(antennas, self.broken)
        placed = faults.displaced(antennas, self.non_redundant, self.displacement, self.seed)
        baselines = placed.baselines(pairs)
        return faults.as_wired(
            lambda feeds, chosen: sky(feeds, baselines[chosen]), pol, pairs, self.broken
        )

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
