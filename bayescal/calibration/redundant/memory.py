"""How much memory a block needs, known before anything large is allocated."""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, SIDEREAL_RATE, wavenumber
from bayescal.core.errors import InputError
from bayescal.gains.basis import GainBasis
from bayescal.sky.base import FittedSky
from bayescal.sky.harmonics import HIGHEST_MULTIPOLE, multipoles_needed
from bayescal.sky.missing.nodes import Nodes
from bayescal.sky.observation import Observation

# About as many as the default sampler keeps.
_SAMPLES = 2000


@attrs.frozen(kw_only=True)
class MemoryBudget:
    """The sizes that decide a block's peak memory.

    Attributes:
        limit: In bytes.
        shape: The numbers of integrations, channels and groups.
        pairs: The number of antenna pairs that are read.
        slots: The length of the gains' time axis.
        parameters: The number of gain coefficients.
        terms: The number of fitted terms.
        nodes: The numbers of time nodes and frequency nodes.
        multipoles: The highest multipole of the response, or 0 if it is not expanded.
        samples: For the fast likelihood, the number of nodes summed over groups.
    """

    limit: float
    shape: tuple[int, int, int]
    pairs: int
    slots: int
    parameters: int
    terms: int = 0
    nodes: tuple[int, int] = (0, 0)
    multipoles: int = 0
    samples: int = 0

    @classmethod
    def of(
        cls,
        limit: float,
        observation: Observation,
        terms: Sequence[FittedSky],
        basis: GainBasis,
        pairs: int,
        *,
        fast: bool,
    ) -> "MemoryBudget":
        """Gather the sizes, which takes no time."""
        size = sum(modes.shapes.shape[2] for modes in (*basis.families, *basis.slope))
        budget = cls(
            limit=limit, shape=observation.shape, pairs=pairs, slots=basis.slots, parameters=size
        )
        if fast:
            return attrs.evolve(budget, samples=_fast_nodes(observation))
        if not terms:
            return budget
        return attrs.evolve(
            budget,
            terms=len(terms),
            nodes=Nodes.of(observation, terms).observation.axes.shape,
            multipoles=multipoles_needed(observation)
            if any(term.stationary for term in terms)
            else 0,
        )

    def estimate(self, rank: int | None = None) -> float:
        """Return the peak in bytes. Until the rank is known, a fifth of the nodes is assumed."""
        times, channels, groups = self.shape
        size, cells, data = (
            2 * self.nodes[0] * self.nodes[1] * groups,
            self.slots * channels,
            np.prod(self.shape, dtype=float),
        )
        rank = size // 5 if rank is None else rank
        raw = float(times * channels) * self.pairs
        kept = 16 * self.multipoles**2 * self.nodes[1] * groups + 8 * self.terms * size**2
        building = 8 * (min(self.terms, 2) + 2) * size**2 + 8 * self.multipoles**3
        fitting = 16 * (data + 6 * cells * groups) * rank + 4 * (cells + 30) * rank**2 + 600 * data
        gains = (
            8 * (12 * cells + 20 * self.parameters + 6 * _SAMPLES) * self.parameters
            + 50 * _SAMPLES * cells
        )
        if self.samples:
            fitting = 250 * data + 3500 * self.samples + 4e8 * min(self.samples / 1e4, 1)
        return kept + 24 * raw + max(130 * raw, building, fitting + gains)

    @property
    def fits(self) -> bool:
        """Whether the estimate is within the limit, and the response within reach."""
        return self.estimate() <= self.limit and self.multipoles <= HIGHEST_MULTIPOLE

    def check(self, rank: int | None = None) -> None:
        """Fail if the estimate exceeds the limit."""
        if (needed := self.estimate(rank)) > self.limit:
            times, channels, groups = self.shape
            without_gains = attrs.evolve(self, slots=1, parameters=0).estimate(rank)
            advice = "--max-baseline or --block-minutes"
            if without_gains < needed / 2:
                advice = f"--block-minutes, since the gains have {self.parameters} parameters"
            raise InputError(
                f"A block of {times} integrations, {channels} channels and {groups} baseline "
                f"groups needs about {needed / 1e9:.3g} GB, over the memory_limit of "
                f"{self.limit / 1e9:.3g} GB. Lower {advice}, or narrow --band."
            )


def _fast_nodes(observation: Observation) -> int:
    """Bound the fast likelihood's nodes: two for each turn of the fastest fringe, and a margin."""
    axes, lengths = observation.axes, np.linalg.norm(observation.baselines, axis=1)
    reaches = lengths + observation.reach - lengths.max()
    angle = np.ptp(axes.times) * SECONDS_PER_DAY * SIDEREAL_RATE
    spans = wavenumber(np.array([axes.freqs[-1] * angle, np.ptp(axes.freqs)]))
    return int(np.minimum(np.outer(reaches, spans) / np.pi + 7, axes.shape).prod(axis=1).sum())
