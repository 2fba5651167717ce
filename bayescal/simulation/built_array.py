"""The sky as seen by antennas that differ from each other and are coupled."""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Antennas, Complex, Integer, Real
from bayescal.simulation import faults
from bayescal.simulation.beam_modes import BeamErrors
from bayescal.simulation.coupling import Coupling
from bayescal.simulation.raw import RawEffects


@attrs.frozen(kw_only=True, eq=False)
class BuiltArray:
    """One sky's signal on its way through beams, coupling and faults, in that order.

    Attributes:
        effects: What sets the antennas apart.
        array: All antennas at their stated places. Those without data are coupled too.
        freqs: Shape (frequency,), in Hz.
        sky: Given a polarisation and baselines of shape (baseline, 3) in m, it returns the
            nominal beam's visibilities in Jy, shape (time, frequency, baseline).
        responses: `BeamErrors.responses` of that sky, given the errors, a polarisation, baselines
            and the nominal visibilities.
    """

    effects: RawEffects
    array: Antennas
    freqs: Real
    sky: Callable[[str, Real], Complex]
    responses: Callable[[BeamErrors, str, Real, Complex], Complex]

    def received(self, pol: str, antennas: Antennas, pairs: Integer) -> Complex:
        """Return the visibilities in Jy before noise and gains, shape (time, frequency, pair).

        `pairs` has shape (pair, 2), and holds numbers of `antennas`, which are those with data.
        """
        if not (self._errors or self.effects.coupling):
            return self.effects.received(self.sky, pol, antennas, pairs)
        faults.check_present(antennas, self.effects.broken)
        at_feeds = self._coupled if self.effects.coupling else self._uncoupled
        return faults.as_wired(
            lambda feeds, chosen: at_feeds(feeds, pairs[chosen]), pol, pairs, self.effects.broken
        )

    @cached_property
    def _errors(self) -> BeamErrors:
        return BeamErrors(
            position=self.effects.position_error,
            pointing=self.effects.pointing_error,
            width=self.effects.width_error,
            sidelobes=self.effects.sidelobe_error,
        )

    @cached_property
    def _placed(self) -> Antennas:
        effects = self.effects
        return faults.displaced(
            self.array, effects.non_redundant, effects.displacement, effects.seed
        )

    def _uncoupled(self, pol: str, pairs: Integer) -> Complex:
        """Sum the expansion that `beam_modes` describes."""
        baselines = self._placed.baselines(pairs)
        values = self.sky(pol, baselines)
        if not self._errors:
            return values
        # Both ends of a parallel-hand pair are then served by one evaluation of each mode.
        vectors, inverse = distinct(np.r_[baselines, -baselines])
        forward, backward = np.split(inverse, 2)
        nominal = values[..., np.unique(forward, return_index=True)[1]]
        modes = {
            feeds: self.responses(self._errors, feeds, vectors, nominal)
            for feeds in {pol, pol[::-1]}
        }
        weights = self._errors.weights(self.effects.seed, self.array.numbers)
        first, second = self.array.index(pairs).T
        for weight, start, end in zip(weights.T, modes[pol], modes[pol[::-1]], strict=True):
            values += weight[first] * start[..., forward]
            values += (weight[second] * end[..., backward]).conj()
        return values

    def _coupled(self, pol: str, pairs: Integer) -> Complex:
        effects, numbers = self.effects, self.array.numbers
        every_pair = np.dstack(np.meshgrid(numbers, numbers, indexing="ij")).reshape(-1, 2)
        values = self._uncoupled(pol, every_pair)
        coupling = Coupling(
            strength=effects.coupling, scatter=effects.coupling_scatter, seed=effects.seed
        )
        square = values.reshape(*values.shape[:2], len(numbers), len(numbers))
        return coupling.applied(square, self._placed, self.freqs, pol, pairs)


def distinct(baselines: Real) -> tuple[Real, Integer]:
    """Return the baselines that differ by over 1 µm, and the place of each given one among them.

    `baselines` has shape (baseline, 3), in m.
    """
    _, first, inverse = np.unique(
        baselines.round(6), axis=0, return_index=True, return_inverse=True
    )
    return baselines[first], inverse
