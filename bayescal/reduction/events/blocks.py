"""Following and flagging the events in a block, as either kind of solver gets it."""

import attrs
import numpy as np

from bayescal.core.data import Antennas, Axes, Boolean, Visibilities, of_pairs, usable
from bayescal.reduction.events.changes import watched
from bayescal.reduction.events.finding import Events
from bayescal.reduction.reduced import ReducedSamples
from bayescal.reduction.relative.antenna_fit import median
from bayescal.reduction.relative.gauge import Gauge, unit
from bayescal.reduction.ties import Links, Ties
from bayescal.reduction.time_differences import Weighted


def events_in(block: Visibilities) -> Events:
    """Search raw data by antenna pair."""
    ends, baselines = block.antennas.index(block.pairs), block.antennas.baselines(block.pairs)
    live = np.flatnonzero(np.not_equal(*ends.T) & block.nsamples.any(axis=(0, 1)))
    chosen = live[watched(ends[live], np.linalg.norm(baselines[live], axis=1))]
    values, counts = of_pairs(block.data, chosen), of_pairs(block.nsamples, chosen)
    good, paths = usable(values) & (counts > 0), block.phase_paths
    data = Weighted(
        np.where(good, values, 0).astype(complex),
        np.where(good, counts, 0).astype(float),
        baselines[chosen],
        None if paths is None else paths[:, chosen],
    )
    return Events.of(data, ends[chosen], block.antennas, block.axes)


def steadied_pairs(block: Visibilities, events: Events, rows: slice = slice(None)) -> Visibilities:
    """Return some `rows` of raw data with their steps as relative gains, and transients flagged."""
    if not events.warnings:
        return block
    first, second = block.antennas.index(block.pairs).T
    hit = of_pairs(events.flags[rows], first) | of_pairs(events.flags[rows], second)
    return attrs.evolve(
        block,
        nsamples=block.nsamples * ~hit,
        relative_gains=None if events.steps is None else events.steps[rows],
        warnings=(*block.warnings, *events.warnings),
    )


def steadied_averages(
    samples: ReducedSamples, links: Links, used: Boolean, antennas: Antennas, axes: Axes
) -> tuple[ReducedSamples, tuple[str, ...]]:
    """Do the same after redundant calibration, in which the baselines `used` tied the antennas.

    The relative gains have followed the steps already, but for their degenerate part.
    """
    if not (ties := Ties.of(links, used)):
        return samples, ()
    agreeing = links.select(ties.agreeing(links))
    ends, vectors = np.c_[agreeing.first, agreeing.second], links.vectors[agreeing.group]
    chosen = watched(ends, np.linalg.norm(vectors, axis=1))
    gains, (first, second) = np.nan_to_num(samples.gains).astype(complex), ends[chosen].T
    values = (
        gains[..., first] * gains[..., second].conj() * samples.values[..., agreeing.group[chosen]]
    )
    data = Weighted(values, 1.0 * usable(values), vectors[chosen])
    events = Events.of(data, ends[chosen], antennas, axes)
    if not events.warnings:
        return samples, ()
    # An average has the hit antennas' baselines in it, and every gain was solved with them.
    clean = ~events.flags.any(axis=2, keepdims=True)
    samples = attrs.evolve(
        samples,
        gains=np.where(clean, samples.gains, np.nan),
        values=samples.values * clean,
        weights=samples.weights * clean,
        counts=samples.counts * clean,
    )
    if events.steps is not None:
        steady, members = samples.gains / events.steps, np.zeros((len(links.vectors), 2), int)
        members[agreeing.group] = ends
        mean = median(np.abs(steady), axis=0) * unit(unit(steady).sum(axis=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            samples = samples.regauged(Gauge.of(ties).nearest(steady / mean), members)
    return samples, events.warnings
