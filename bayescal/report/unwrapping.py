"""Slopes made continuous for display. A whole wrap changes no gain, but looks like a fault."""

from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from bayescal.instrument.lattice import Lattice
from bayescal.results.solution import Solution

# In m. The ideal baselines lie on their grid, if they have one.
_TOLERANCE = 0.01


def unwrapped(solutions: Iterable[Solution]) -> Iterator[Solution]:
    """Yield ascending sub-bands, with each channel's slopes on the wrap nearest to the last's."""
    last = None
    for solution in solutions:
        sky, samples = solution.sky, solution.samples
        baselines = sky.ideal_baselines
        if sky.subarray_steps is not None:
            baselines = baselines[~sky.subarray_steps.any(axis=1)]
        sloped = solution.gain_errors is None and len(baselines)
        if not sloped or not (lattice := Lattice.of(baselines, _TOLERANCE)).exact:
            yield solution
            continue
        slopes = np.dstack([solution.tip, solution.tilt])
        shifts, wraps = np.zeros_like(slopes), lattice.to_gains(lattice.reciprocal)
        for channel, slot in np.argwhere(np.isfinite(slopes[..., 0]).T):
            if last is not None:
                turns = lattice.basis @ (last - slopes[slot, channel]) / (2 * np.pi)
                shifts[slot, channel] = turns.round() @ wraps
            last = slopes[slot, channel] + shifts[slot, channel]
        moved = attrs.evolve(
            samples, tip=samples.tip + shifts[..., 0], tilt=samples.tilt + shifts[..., 1]
        )
        yield attrs.evolve(solution, samples=moved)
