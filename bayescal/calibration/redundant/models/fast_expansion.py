"""The fast likelihood of a block: measure the missing sky, sum over groups, move, and repeat."""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from bayescal.calibration.redundant.block.beam_errors import BeamErrors
from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.core.data import Complex, Integer, Real
from bayescal.core.priors import Prior
from bayescal.core.progress import Progress
from bayescal.gains.basis import GainBasis
from bayescal.inference.fast.group import GroupFactor
from bayescal.inference.fast.likelihood import QuadraticLikelihood
from bayescal.inference.fast.neighbours import SharedCovariance, nearest
from bayescal.inference.fast.powers import Levels, PowerFit, representatives
from bayescal.inference.fast.sweep import GroupData, Sweep, sweep
from bayescal.sky.base import Envelopes

# Passes bound the time of a fit that does not settle. Six neighbours are the first ring of a
# hexagonal grid.
_MOST_PASSES, _NEIGHBOURS = 8, 6
# With this few groups, more passes and neighbours cost little. A faint channel needs the passes.
_FEW_GROUPS, _MORE_PASSES, _MORE_NEIGHBOURS = 64, 16, 14
# The least noise variance over the stated one. Data that are free of noise would drive it to zero.
_QUIETEST = 0.01
# A step is small if it lowers χ² by less than this share, and changes no gain by more than this.
_SMALL_FALL, _SMALL_CHANGE = 0.01, 0.03


@attrs.frozen(kw_only=True, eq=False)
class Estimate:
    """The point about which the likelihood is expanded.

    Attributes:
        amplitude: Shape (slot, frequency).
        slopes: Shape (slot, frequency, direction), in rad/m.
        coefficients: Of the templates.
        levels: The last that were measured, if any.
    """

    amplitude: Real
    slopes: Real
    coefficients: Real
    levels: Levels | None = None


@attrs.frozen(kw_only=True, eq=False)
class Pass:
    """The likelihood about one estimate, with the sky that was fitted there."""

    estimate: Estimate
    levels: Levels
    sums: Sweep
    likelihood: QuadraticLikelihood


def functions_of_time(basis: GainBasis) -> Real:
    """Return 1 and the other ways in which a gain model changes in time, shape (function, slot)."""
    shapes = [
        modes.shapes.reshape(basis.slots, -1) for modes in basis.families if len(modes.shapes) > 1
    ]
    if not shapes:
        return np.ones((1, 1))
    changes = np.hstack([each - each.mean(axis=0) for each in shapes])
    changes = changes / np.maximum(np.linalg.norm(changes, axis=0), 1e-12)
    strengths, axes = np.linalg.eigh(changes @ changes.T)
    return np.r_[np.ones((1, basis.slots)), np.sqrt(basis.slots) * axes.T[strengths > 1e-6]]


class FastExpansion:
    """Expands the likelihood about gains that are free in each channel.

    Every gain model then meets the same prior and the same expansion, so their evidences differ
    only by what they say of the gains.
    """

    def __init__(
        self,
        block: Block,
        known: SplitSky,
        term: Envelopes,
        basis: GainBasis,
        noise_scale: float | Prior,
        progress: Progress,
    ) -> None:
        self._block, self._known, self._term, self._progress = block, known, term, progress
        self._errors = BeamErrors(known)
        self._in_time = functions_of_time(basis)
        self._free_functions = len(self._in_time) if basis.free_in_time else 1
        self._noise = (
            (_QUIETEST, np.inf) if isinstance(noise_scale, Prior) else (noise_scale**2,) * 2
        )

    def settle(self, plain: PlainSolution) -> tuple[Pass, bool]:
        """Go from the plain gains to the peak. Return the last pass, and whether it was close."""
        shape, count = self._block.live.shape, len(self._known.sampling.groups)
        estimate = Estimate(
            amplitude=np.broadcast_to(plain.amplitude, shape),
            slopes=np.broadcast_to(plain.slopes, (*shape, plain.slopes.shape[2])),
            coefficients=np.zeros(
                len(self._block.templates) + 1 + self._errors.templates(0).shape[1]
            ),
        )
        if count > 2 * _FEW_GROUPS:
            # The plain gains' ripples inflate the powers. A few groups are enough to remove them.
            estimate = self._step(self.expand(estimate, representatives(count)))[0]
        for _ in range(_MORE_PASSES if count <= _FEW_GROUPS else _MOST_PASSES):
            last = self.expand(estimate)
            estimate, close = self._step(last)
            if close:
                break
        return last, close

    def expand(self, estimate: Estimate, numbers: Integer | None = None) -> Pass:
        """Measure the powers at an estimate, and sum over all groups or over some."""
        block, known = self._block, self._known
        numbers = np.arange(len(known.sampling.groups)) if numbers is None else numbers
        levels, groups = self._measure(estimate), known.sampling.groups[numbers]
        powers, kernel = self._term.rms**2 * levels.powers, known.sampling.chooser.kernel

        def factored() -> Iterator[tuple[GroupData, GroupFactor]]:
            for number in numbers:
                data = self._group(number, estimate, levels.noise)
                uncertainty = known.parts[number].uncertainty
                yield (
                    data,
                    GroupFactor.of(
                        known.sampling.chooser, data.nodes, data.weights, powers, uncertainty
                    ),
                )

        most = _MORE_NEIGHBOURS if len(known.sampling.groups) <= _FEW_GROUPS else _NEIGHBOURS
        sums = sweep(
            factored(),
            nearest(block.observation.baselines[groups], kernel.aperture, most, earlier=True),
            SharedCovariance(kernel, powers),
            np.broadcast_to(self._in_time, (len(self._in_time), len(block.data))),
            estimate.coefficients,
            lambda fraction: self._progress("Summing over baselines", fraction),
        )
        counts = (block.weights > 0)[..., groups].sum(axis=2)
        # The floors lower χ² on purpose. That must not shrink the noise and the error bars.
        count = np.clip(sums.misfit, counts.sum() / 2, counts.sum())
        likelihood = QuadraticLikelihood(
            gram=sums.gram,
            constant=sums.log_det + 2 * float((counts * np.log(estimate.amplitude)).sum()),
            count=float(count),
            noise_scale=np.sqrt(levels.noise),
            log_amplitude=np.log(estimate.amplitude).ravel(),
            slopes=estimate.slopes.reshape(estimate.amplitude.size, -1),
            in_time=self._in_time,
            live=block.live,
            baselines=block.search.baselines,
            reciprocal=block.lattice.reciprocal if block.lattice.exact else None,
            data_power=float((block.weights * np.abs(block.data) ** 2).sum()),
        )
        return Pass(estimate=estimate, levels=levels, sums=sums, likelihood=likelihood)

    def _group(self, number: int, estimate: Estimate, noise: float) -> GroupData:
        block, group = self._block, self._known.sampling.groups[number]
        along = block.search.baselines[group]
        weights = block.weights[..., group] * estimate.amplitude**2 / (2 * noise)
        values = block.data[..., group] * np.exp(1j * estimate.slopes @ along) / estimate.amplitude
        return GroupData(
            values=np.where(weights > 0, values, 0),
            known=block.known[..., group].copy(),
            weights=weights,
            rough=np.moveaxis(
                np.dstack([*block.templates.shapes(group), self._errors.rough(number)]), 2, 0
            ),
            nodes=self._known.sampling.nodes[number],
            templates=self._errors.templates(number),
            along=along,
        )

    def _measure(self, estimate: Estimate) -> Levels:
        self._progress("Measuring the missing sky", None)
        known, patches, residuals, fixed = self._known, [], [], []
        for number in representatives(len(known.sampling.groups)):
            data = self._group(number, estimate, 1.0)
            patches.append(
                patch := known.sampling.patch(known.sampling.groups[number], data.weights)
            )
            residuals.append(data.values - data.known - data.error(estimate.coefficients))
            if (uncertainty := known.parts[number].uncertainty) is not None:
                fixed.append(patch.covariance_of(data.nodes.expand_columns(uncertainty)))
        return PowerFit(known.sampling.chooser, patches).fit(
            residuals, self._noise, estimate.levels, fixed or None, known.floors
        )

    def _step(self, last: Pass) -> tuple[Estimate, bool]:
        """Return the peak for free gains, and whether the step to it is small."""
        gram, estimate = last.sums.gram, last.estimate
        edge, channels = 1 + len(estimate.coefficients), estimate.amplitude.shape[1]
        gains = np.arange(edge, len(gram)).reshape(-1, len(self._in_time), channels)
        kept = np.r_[:edge, gains[:, : self._free_functions].ravel()]
        gram = gram[np.ix_(kept, kept)]
        step = self._best_step(gram)
        changes = self._in_time[: self._free_functions].T @ step[edge - 1 :].reshape(
            len(gains), -1, channels
        )
        changes = np.moveaxis(changes, 0, 2) * self._block.live[..., None]
        largest = np.abs(changes[..., 1:] @ self._block.search.baselines.T).max(axis=2)
        fall = last.sums.misfit - np.r_[1, step] @ gram @ np.r_[1, step]
        moved = Estimate(
            amplitude=estimate.amplitude * np.clip(1 + changes[..., 0], 0.3, 3),
            slopes=estimate.slopes + changes[..., 1:] / np.maximum(2 * largest, 1)[..., None],
            coefficients=step[: edge - 1],
            levels=last.levels,
        )
        small = max(largest.max(), np.abs(changes[..., 0]).max()) < _SMALL_CHANGE
        return moved, bool(small and fall < _SMALL_FALL * last.likelihood.count)

    def _best_step(self, gram: Real) -> Real:
        """Minimise pᵀ Γ p, with the sizes of the templates that have the highest evidence."""
        sizes = (self._term.distortion, self._term.sidelobe_error)
        grids = (np.linspace(-3, 3, 9) if isinstance(size, Prior) else [0.0] for size in sizes)
        deviates = np.array(list(itertools.product(*grids)))
        variances = self._errors.variances(
            *(
                size.from_normal(column) if isinstance(size, Prior) else np.full(len(column), size)
                for size, column in zip(sizes, deviates.T, strict=True)
            )
        )
        # A sky's own templates are given room here, lest they be taken for missing sky.
        templates, count = self._block.templates, len(variances)
        stds = {
            name: np.full(count, std.from_normal(2.0) if isinstance(std, Prior) else std)
            for name, std in templates.hyperparameters.items()
        }
        variances = np.hstack([templates.variances(stds, count), variances])
        edge = 1 + variances.shape[1]
        # The gains are eliminated once. Those that no data touch stay as they are.
        scale = np.diag(gram)[edge:].clip(1e-300) ** -0.5 * (np.diag(gram)[edge:] > 0)
        normal = gram[edge:, edge:] * scale * scale[:, None] + 1e-12 * np.eye(len(scale))
        follow = -scale[:, None] * np.linalg.solve(normal, scale[:, None] * gram[edge:, :edge])
        reduced, trials = 2 * (gram[:edge, :edge] + gram[:edge, edge:] @ follow), []
        for deviate, widths in zip(deviates, np.sqrt(variances), strict=True):
            precision = reduced[1:, 1:] * widths * widths[:, None] + np.eye(len(widths))
            best = -widths * np.linalg.solve(precision, widths * reduced[1:, 0])
            trials.append(
                (best @ reduced[1:, 0] + np.linalg.slogdet(precision)[1] + deviate @ deviate, best)
            )
        best = min(trials, key=lambda trial: trial[0])[1]
        return np.r_[best, follow @ np.r_[1, best]]

    def missing(self, last: Pass) -> tuple[Complex, Real]:
        """Return a pass's fitted sky and its variance, each of shape (time, frequency, group)."""
        sky, variance = (
            np.zeros_like(self._block.known),
            np.zeros(self._block.known.shape, np.float32),
        )
        for number, group in enumerate(self._known.sampling.groups):
            sky[..., group] = last.sums.missing[number]
            variance[..., group] = last.sums.variances[number]
        return sky, variance
