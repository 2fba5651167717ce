"""Plain absolute calibration: the start of every fit, and a check on it."""

from collections.abc import Callable

import attrs
import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.inference import start

LONG_BASELINE = 60.0
"""Diffuse emission, which models know least well, is faint on baselines longer than this in m."""

# The jackknife gives an error to about 20% from this many sectors, and each needs two groups.
_ENOUGH_GROUPS = 24
_SECTORS = 12
# A heavily flagged channel takes its neighbours' peak if that has this share of its best score.
_AS_HIGH = 0.9
# The model is taken to be wrong by this fraction, so all groups count alike until noise exceeds it.
_MODEL_ERROR = 0.1


def long_groups(block: Block) -> Boolean | None:
    """Mark the long groups that have data, if they are enough to calibrate by."""
    long = block.weights.any(axis=(0, 1)) & (np.hypot(*block.ideal_baselines.T) > LONG_BASELINE)
    return long if long.sum() >= _ENOUGH_GROUPS else None


@attrs.frozen(kw_only=True, eq=False)
class PlainSolution:
    """Least-squares gains from the long groups if there are enough, or else from all.

    Attributes:
        block: The data.
        groups: Shape (group,): those that count.
        weights: Shape (time, frequency, group), in Jy⁻².
        amplitude: Shape (time or 1, frequency); 1 where there are no data.
        slopes: Shape (time or 1, frequency, direction), in rad/m.
    """

    block: Block
    groups: Boolean
    weights: Real
    amplitude: Real
    slopes: Real

    @classmethod
    def of(
        cls,
        block: Block,
        *,
        each_integration: bool,
        missing_power: Real | None = None,
        anneal_seed: int | None = None,
    ) -> "PlainSolution":
        """Solve each channel by itself. Whatever the known sky lacks counts as noise.

        Args:
            block: The data.
            each_integration: Whether to solve each integration by itself too.
            missing_power: Its variance in Jy², shape (time, frequency, group), if a prior gives
                one. All groups then count.
            anneal_seed: If there is one, the slopes are found by annealing and not on a grid.
        """
        long = long_groups(block) if missing_power is None else None
        groups = block.weights.sum(axis=(0, 1)) > 0 if long is None else long
        rough = start.rough_amplitude(block.data, block.known, block.weights)
        floor = missing_power
        if floor is None:
            floor = _MODEL_ERROR**2 * np.mean(np.abs(block.known[block.weights > 0]) ** 2)
        inverse = block.weights * rough[:, None] ** 2 / 2
        # The other groups keep a trace of weight, for channels in which the long ones are flagged.
        weights = inverse / (1 + floor * inverse) * np.where(groups, 1, 1e-6)

        products, power = (
            values if each_integration else values.sum(axis=0, keepdims=True)
            for values in (
                weights * block.data * block.known.conj(),
                weights * np.abs(block.known) ** 2,
            )
        )
        power, slopes = (
            power.sum(axis=2),
            np.zeros((*products.shape[:2], len(block.search.reciprocal))),
        )
        rows, search = products[power > 0], block.search
        slopes[power > 0] = (
            search.best(rows) if anneal_seed is None else search.anneal(rows, anneal_seed)
        )
        for row in zip(products, slopes, strict=True):
            _follow_neighbours(block.search, *row)
        amplitude = divide_or_zero((products * block.search.turn(slopes)).real.sum(axis=2), power)
        return cls(
            block=block,
            groups=groups,
            weights=weights,
            amplitude=np.where(amplitude > 0, amplitude, 1),
            slopes=slopes,
        )

    @property
    def information(self) -> Real:
        """Each cell's weight in the band means, shaped as `amplitude`."""
        return self._by_cell(self.weights * np.abs(self.block.known) ** 2)

    @property
    def amplitude_noise(self) -> Real:
        """The error of `amplitude` from noise alone."""
        squares = divide_or_zero(np.abs(self.weights * self.block.known) ** 2, self.block.weights)
        return divide_or_zero(np.sqrt(self._by_cell(squares)), self.information)

    @property
    def amplitude_scatter(self) -> Real:
        """The error of `amplitude` that the groups' residuals imply, missing sky and all."""
        block, turns = self.block, self.block.search.turn(self.slopes)
        residuals = block.data * turns - self.amplitude[..., None] * block.known
        pulls = self.weights * residuals * block.known.conj()
        # What the model lacks is much the same at all times, and has any phase.
        by_group = pulls.reshape(len(self.amplitude), -1, *pulls.shape[1:]).sum(axis=1)
        return divide_or_zero(np.sqrt((np.abs(by_group) ** 2).sum(axis=2) / 2), self.information)

    def _by_cell(self, values: Real) -> Real:
        return values.sum(axis=2).reshape(len(self.amplitude), -1, values.shape[1]).sum(axis=1)

    def calibrated(self, group: int) -> Complex:
        """Return a group's data over the gains, shape (time, frequency)."""
        turn = np.exp(1j * self.slopes @ self.block.search.baselines[group])
        return self.block.data[..., group] * turn / self.amplitude

    def band_means(self, templates: Callable[[int], Complex] | None = None) -> tuple[Real, Real]:
        """Fit one change of ln A and of each slope to the block. Return those and their errors.

        The errors are from a jackknife over sectors of the uv plane, so they include the missing
        sky. They are infinite if the groups are too few.

        Args:
            templates: For a group's index, further terms to fit: shape (time, frequency, term).
        """
        block, groups = self.block, np.flatnonzero(self.groups)
        size, grams = 1 + len(block.search.reciprocal), []
        for group in groups:
            along, known = block.search.baselines[group], block.known[..., group]
            residual = self.calibrated(group) - known
            columns = np.dstack(
                [
                    residual,
                    known[..., None] * np.r_[1, -1j * along],
                    *([templates(group)] if templates else []),
                ]
            )
            rows = (np.sqrt(self.weights[..., group, None]) * columns).reshape(known.size, -1)
            grams.append((rows.conj().T @ rows).real)

        def solve(gram: Real) -> Real:
            scale = divide_or_zero(1, np.sqrt(np.diag(gram)[1:]))
            normal = gram[1:, 1:] * scale * scale[:, None]
            return (scale * np.linalg.lstsq(normal, scale * gram[1:, 0], rcond=1e-10)[0])[:size]

        total = np.sum(grams, axis=0)
        if len(groups) < 2 * size:
            return solve(total), np.full(size, np.inf)
        east, north = block.ideal_baselines[groups].T
        order = np.argsort(np.arctan2(north, east).round(3) % np.pi, kind="stable")
        sectors = np.array_split(np.array(grams)[order], min(_SECTORS, len(groups)))
        without = [solve(total - sector.sum(axis=0)) for sector in sectors]
        errors = np.std(without, axis=0) * np.sqrt(len(sectors) - 1)
        if len(groups) < _ENOUGH_GROUPS:
            # A few sectors see much the same sky, and can agree on a wrong slope.
            by_chance = np.sqrt(total[0, 0] / np.diag(total)[2 : 1 + size] / (2 * len(groups)))
            errors[1:] = np.maximum(errors[1:], by_chance)
        return solve(total), errors


def _follow_neighbours(search: start.SlopeSearch, products: Complex, slopes: Real) -> None:
    """Move heavily flagged channels, which have many peaks alike, to that of their neighbours.

    `products` has shape (frequency, group). `slopes`, (frequency, direction), is changed in place.
    """
    counts = np.count_nonzero(products, axis=1)
    sound = np.flatnonzero(counts > counts.max() / 2)
    for channel in np.setdiff1d(np.flatnonzero(counts), sound):
        starts = slopes[[channel, sound[np.abs(sound - channel).argmin()]]]
        peaks, heights = search.climb(products[channel], starts)
        if heights[1] > _AS_HIGH * heights[0]:
            slopes[channel] = search.wrap(peaks[1])
