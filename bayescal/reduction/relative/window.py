"""A few channels of raw data, and their redundant solution."""

import attrs
import numpy as np

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.reduction.chi_square import antenna_misfits
from bayescal.reduction.relative.solver import Evaluation, Sums, batches, columns, solve, squared
from bayescal.reduction.relative.start import first_gains
from bayescal.reduction.ties import Links, Ties

# The start needs a signal-to-noise ratio of a few, and its cost grows with these.
_START_TIMES = 4


@attrs.frozen(kw_only=True, eq=False)
class Window:
    """One polarisation, over the roots of its autocorrelations, so that all gains are near 1.

    Attributes:
        freqs: In Hz.
        data: Shape (baseline, time, frequency), with each baseline along its group.
        weights: The same shape, 1/⟨|noise|²⟩; zero means flagged.
        autos: Shape (antenna, time, frequency); NaN where unknown.
        pieces: Shape (baseline, time): how many integrations share each datum.
    """

    freqs: Real
    data: Complex
    weights: Real
    autos: Real
    pieces: Real

    def signal(self, links: Links, among: Boolean) -> Real:
        """Return each antenna's correlated power in units of the noise, (antenna, frequency).

        It is the mean over the marked baselines, and NaN where they have no data.
        """
        sums = Sums(links)
        power, counts = (
            sums.by_antenna(each.sum(axis=1, dtype=np.float32) * among[:, None])
            for each in (
                self.weights * squared(self.data) * self.pieces[..., None],
                self.weights > 0,
            )
        )
        return np.where(counts > 0, divide_or_zero(power, counts) - 1, np.nan)


@attrs.frozen(kw_only=True, eq=False)
class WindowFit:
    """A window's solution, in its units. All arrays have time and frequency first.

    Attributes:
        gains: By antenna; NaN where redundancy says nothing.
        values: The averages, by group.
        weights: Their 1/⟨|noise|²⟩.
        counts: The number of baselines in each.
        misfits: χ², summed by antenna.
        freedoms: What that would be for noise alone.
        signal: The information on a typical antenna's gain: the square of its signal to noise.
        power: The mean |data|² in units of the noise.
    """

    gains: Complex
    values: Complex
    weights: Real
    counts: Real
    misfits: Real
    freedoms: Real
    signal: Real
    power: Real

    @classmethod
    def empty(cls, shape: tuple[int, int], links: Links) -> "WindowFit":
        """Return the solution of no data."""
        by_antenna, by_group = (*shape, links.antennas), (*shape, len(links.vectors))
        return cls(
            gains=np.full(by_antenna, np.nan, np.complex64),
            values=np.zeros(by_group, np.complex64),
            weights=np.zeros(by_group, np.float32),
            counts=np.zeros(by_group, np.float32),
            misfits=np.zeros(by_antenna, np.float32),
            freedoms=np.zeros(by_antenna, np.float32),
            signal=np.zeros(shape, np.float32),
            power=np.zeros(shape, np.float32),
        )

    def paste(self, channels: slice, part: "WindowFit") -> None:
        """Put another window's solution in some of this one's channels."""
        for mine, theirs in zip(
            attrs.astuple(self, recurse=False), attrs.astuple(part, recurse=False), strict=True
        ):
            mine[:, channels] = theirs

    @property
    def chi2(self) -> Real:
        """χ² per degree of freedom, shape (time, frequency); zero where there are no data."""
        return divide_or_zero(self.misfits.sum(axis=2), self.freedoms.sum(axis=2))


def fit_window(window: Window, links: Links, ties: Ties) -> WindowFit:
    """Solve each sample, and average all baselines between tied antennas in their groups."""
    shape = window.data.shape[1:]
    fullest = np.argsort(-np.count_nonzero(window.weights, axis=(0, 2)), kind="stable")
    times = fullest[:_START_TIMES]
    start = first_gains(links, ties, window.data[:, times], window.weights[:, times], window.freqs)

    def rows(values: np.ndarray, chosen: Boolean) -> np.ndarray:
        return values[chosen].reshape(chosen.sum(), -1)

    gains = solve(
        Sums(links.select(ties.used)),
        rows(window.data, ties.used),
        rows(window.weights, ties.used),
        np.tile(start, (1, shape[0])),
    )
    kept = ties.agreeing(links)
    sums, fit = Sums(links.select(kept)), WindowFit.empty((1, gains.shape[1]), links)
    data, weights = rows(window.data, kept), rows(window.weights, kept)
    portions = 1 / window.pieces[kept]
    times = np.repeat(np.arange(shape[0]), shape[1])
    for batch in batches(*data.shape):
        part = columns(data, batch), columns(weights, batch), columns(portions, times[batch])
        fit.paste(batch, _described(sums, *part, columns(gains, batch), ties.degeneracies))
    return WindowFit(
        **{
            name: values.reshape(*shape, *values.shape[2:])
            for name, values in attrs.asdict(fit, recurse=False).items()
        }
    )


def _described(
    sums: Sums, data: Complex, weights: Real, portions: Real, gains: Complex, degeneracies: int
) -> WindowFit:
    """Describe the fit of a batch, as one integration whose channels are the samples."""
    links, present = sums.links, weights > 0
    repeated = present & (sums.by_group(present.astype(np.float32)) > 1)[links.group]
    solved = sums.by_antenna(repeated.astype(np.float32)) > 0
    present &= solved[links.first] & solved[links.second]
    weights, portions = weights * present, portions * present
    found = Evaluation.of(sums, data, weights, gains)
    count = np.maximum(solved.sum(axis=0), 1)
    portion = divide_or_zero(portions.sum(axis=0), present.sum(axis=0))
    # What the group's y leaves of each datum's freedom.
    free = portions * (1 - found.shares / np.maximum(found.totals, 1e-30)[links.group]) * repeated
    misfits, freedoms = antenna_misfits(
        weights * squared(found.residuals), free, sums.by_antenna, portion, 1 + degeneracies / 2
    )
    coherent = (found.totals * squared(found.values)).sum(axis=0)
    by_chance = portion * (np.count_nonzero(found.totals, axis=0) + count)
    return WindowFit(
        gains=np.where(solved, gains, np.nan).T[None],
        values=found.values.T[None],
        weights=found.totals.T[None],
        counts=sums.by_group(present.astype(np.float32)).T[None],
        misfits=misfits[None],
        freedoms=freedoms[None],
        signal=(2 * (coherent - by_chance) / count)[None],
        power=divide_or_zero((weights * squared(data)).sum(axis=0), present.sum(axis=0))[None],
    )
