"""What the known sky's own visibilities tell: its noise, and the ways in which it may be wrong."""

from functools import cached_property

import attrs
import numpy as np
from scipy import special

from bayescal.calibration.block.data import Block
from bayescal.calibration.block.plain import PlainSolution, long_groups
from bayescal.core.data import Boolean, Complex, Integer, Real
from bayescal.core.progress import Progress
from bayescal.inference.fast.known import KnownGroup, split_known
from bayescal.inference.fast.nodes import GroupNodes, NodeChooser
from bayescal.inference.fast.powers import Patch, PowerFit, representatives
from bayescal.inference.start import rough_amplitude
from bayescal.sky.missing.envelope_kernel import PRIVATE, SHARED
from bayescal.sky.missing.envelopes import FittedEnvelopes

# A model with less than this share of the data's noise variance biases A by under half its error.
_NOISY = 0.01
# The missing sky has at least this share of the known sky's power in the wide envelopes.
_FLOOR = 0.1
# Rounding hides what is fainter than the model by more than this factor in power.
_MOST_POWER = 1e10
# How large each of `EnvelopeKernel.moments` is, after the first, for a distortion of 1.
_MOMENT_SIZES = np.array([3, 3, 1, 1, 1, 1 / 8])
_SHAPES = len(SHARED) * len(_MOMENT_SIZES)
# A distortion may change by this many times the fractional change of frequency.
_CHROMATIC = 4.0


class KnownSky:
    """A block's known sky, treated as data. Only the groups that have data are looked at.

    Attributes:
        term: The prior whose envelopes split it.
        groups: Their indices in the block.
        chooser: With the envelopes' kernel.
        nodes: Of each.
    """

    def __init__(self, block: Block, term: FittedEnvelopes, progress: Progress) -> None:
        self._block, self.term, self._progress = block, term, progress
        self.groups: Integer = np.flatnonzero(block.weights.any(axis=(0, 1)))
        self.chooser = NodeChooser(term.kernel(block.observation))
        self._amplitude = rough_amplitude(block.data, block.known, block.weights)

    def _weights(self, group: int) -> Real:
        """Return the data's 1/⟨|noise|²⟩ in Jy⁻². The model's noise is taken to have its shape."""
        return self._block.weights[..., group] * self._amplitude**2 / 2

    def _contrast(self, group: int) -> float:
        block = self._block
        known = self._weights(group) * np.abs(block.known[..., group]) ** 2
        return max(
            known.mean(), (block.weights[..., group] * np.abs(block.data[..., group]) ** 2).mean()
        )

    def patch(self, group: int, weights: Real) -> Patch:
        """Return a cheap part of a group, for weights of shape (time, frequency) in Jy⁻²."""
        baseline = self._block.observation.baselines[group]
        return Patch.of(self.chooser, group, baseline, weights, self._contrast(group))

    @cached_property
    def nodes(self) -> list[GroupNodes]:
        baselines = self._block.observation.baselines
        return [
            self.chooser.nodes(baselines[group], self._contrast(group)) for group in self.groups
        ]

    @cached_property
    def _patches(self) -> list[Patch]:
        chosen = self.groups[representatives(len(self.groups))]
        return [self.patch(group, self._weights(group)) for group in chosen]

    @cached_property
    def noise(self) -> float:
        """The model's noise variance over the data's, or 0 if that is negligible.

        It is the power that changes faster with time and frequency than any sky can.
        """
        ratios = [
            (patch.weights * np.abs(patch.rest(self._block.known[..., patch.group])) ** 2).sum()
            / (special.chdtri(2 * patch.spare, 0.5) / 2)
            for patch in self._patches
            if patch.spare
        ]
        level = float(np.median(ratios)) if ratios else 0.0
        return level if level > _NOISY and not self._data_share_it() else 0.0

    def _data_share_it(self) -> bool:
        """Tell whether the data have the model's rapid changes too, as when sources set."""
        block, overlap, power = self._block, 0.0, 0.0
        plain = PlainSolution.of(block, each_integration=False)
        for patch in self._patches:
            rest = patch.rest(block.known[..., patch.group])
            overlap += np.vdot(patch.weights * rest, patch.rest(plain.calibrated(patch.group))).real
            power += np.vdot(patch.weights * rest, rest).real
        doubt = min(0.05 + 3 * plain.band_means()[1][0], 0.4)
        return overlap > max((1 - doubt) * power, 3 * np.sqrt(power / 2))

    @cached_property
    def _noise_by_channel(self) -> Real:
        """`noise`, raised in the channels where it stands out, shape (frequency,). 1 if none."""
        power, freedom = np.zeros((2, len(self._amplitude)))
        for patch in self._patches if self.noise else ():
            rest = patch.rest(self._block.known[..., patch.group])
            power[patch.window[1]] += (patch.weights * np.abs(rest) ** 2).sum(axis=0)
            freedom[patch.window[1]] += patch.spare_shares.sum(axis=0)
        freedom = np.maximum(freedom, 1)
        outlying = power > self.noise * (2 * freedom + 4 * np.sqrt(freedom))
        return np.where(outlying, power / freedom, self.noise or 1.0)

    def _model_weights(self, group: int) -> Real:
        """Return the model's 1/⟨|noise|²⟩. Detail finer than the data's noise is of no use."""
        weights = self._weights(group) / self._noise_by_channel
        power = (weights * np.abs(self._block.known[..., group]) ** 2).sum()
        return weights / max(power / _MOST_POWER, 1)

    @cached_property
    def powers(self) -> Real:
        """The known sky's own power through each envelope, shape (fall, envelope), in Jy²."""
        self._progress("Measuring the known sky", None)
        groups = [patch.group for patch in self._patches]
        fit = PowerFit(self.chooser, [self.patch(n, self._model_weights(n)) for n in groups])
        return fit.fit([self._block.known[..., n] for n in groups], (1, 1)).powers

    @property
    def floors(self) -> Real:
        """The least power of the missing sky: an optimal fit leans on whatever is called quiet."""
        wide = np.isin(np.arange(self.powers.shape[1]), PRIVATE)
        return _FLOOR * self.powers * wide

    @cached_property
    def parts(self) -> list[KnownGroup]:
        """Each group's known sky, split by direction."""
        return split_known(
            self.chooser,
            self.nodes,
            ((self._block.known[..., group], self._model_weights(group)) for group in self.groups),
            self.powers,
            noise=self.noise,
            report=lambda fraction: self._progress("Splitting the known sky", fraction),
        )

    @cached_property
    def denoised(self) -> Block:
        """The block with the model's noise filtered out, if it has any.

        Left in, that noise is part of the residual and of the model, and so pulls A towards zero.
        """
        if not self.noise:
            return self._block
        known = np.zeros_like(self._block.known)
        for group, nodes, part in zip(self.groups, self.nodes, self.parts, strict=True):
            known[..., group] = nodes.expand(part.mean)
        note = (
            f"The model is noisy, with {np.sqrt(self.noise):.2g} times the data's σ. It is "
            "filtered, and its uncertainty is allowed for."
        )
        known *= self._block.known != 0
        return attrs.evolve(self._block, known=known, notes=(*self._block.notes, note))

    def as_data(self) -> tuple[Complex, Real]:
        """Return the unfiltered model and its 1/σ², each of shape (time, frequency, group)."""
        factors = self._amplitude**2 / self._noise_by_channel
        return self._block.known, self._block.weights * factors[:, None]

    def rough(self, number: int) -> Complex:
        """Return what no smooth sky explains in the nth group, shape (time, frequency).

        It is a template of its own, since the data may share none, all or any multiple of it.
        """
        known = self._block.known[..., self.groups[number]]
        return (known - self.nodes[number].expand(self.parts[number].mean)) * (known != 0)

    def _errors(self, number: int) -> Complex:
        """Return the nth group's distorted narrow parts, then all that lies beyond the skirt."""
        part = self.parts[number]
        rest = part.mean - part.moments[..., 0].sum(axis=1) - part.sidelobes.sum(axis=1)
        shapes = (part.moments[..., 1:] * _MOMENT_SIZES).reshape(len(rest), -1)
        return np.c_[shapes, part.moments[:, -1, 0], part.sidelobes, rest]

    @cached_property
    def _overlaps(self) -> Real | float:
        """How much of the known sky to take out of each template.

        Long baselines resolve the beam, so the zenith can set the flux scale. Short ones cannot
        find it, and the scale is then that of the known sky as a whole.
        """
        if long_groups(self._block) is not None:
            return 0.0
        means = [part.mean for part in self.parts]
        overlaps = [mean.conj() @ self._errors(n) / len(mean) for n, mean in enumerate(means)]
        return np.real(overlaps).sum(axis=0) / np.sum(
            [np.mean(np.abs(mean) ** 2) for mean in means]
        )

    def templates(self, number: int) -> Complex:
        """Return the errors that a wrong beam may make in the nth group, shape (node, template).

        Distortions are linear in frequency, and the factors on sidelobes quadratic.
        """
        errors = self._errors(number) - self._overlaps * self.parts[number].mean[:, None]
        shapes, sidelobes = np.split(errors, [_SHAPES], axis=1)
        freqs = self._block.observation.axes.freqs
        offset = freqs[self.nodes[number].points.freqs, None] - freqs[[0, -1]].mean()
        x, chromatic = 2 * offset / max(np.ptp(freqs), 1.0), _CHROMATIC * offset / freqs.mean()
        return np.c_[shapes, shapes * chromatic, sidelobes, sidelobes * x, sidelobes * x**2]

    @staticmethod
    def variances(distortion: Real, sidelobe_error: Real) -> Real:
        """Return the prior variances of `rough` and the `templates`, shape (point, template)."""
        counts = (1, 2 * _SHAPES, 3 * (len(PRIVATE) + 2))
        return np.repeat(
            np.c_[np.ones(len(distortion)), distortion, sidelobe_error] ** 2, counts, axis=1
        )

    def relative_error(self, coefficients: Real, chosen: Boolean) -> float:
        """Return the RMS of a sum of templates over the known sky's, on the marked groups."""
        error = total = 0.0
        for number in np.flatnonzero(chosen[self.groups]):
            error += (np.abs(self.templates(number) @ coefficients[1:]) ** 2).mean()
            total += (np.abs(self.parts[number].mean) ** 2).mean()
        return float(np.sqrt(error / total))

    def rough_mode(self) -> Complex:
        """Return `rough` on all data, shape (time, frequency, group, 1)."""
        mode = np.zeros((*self._block.known.shape, 1), dtype=complex)
        for number, group in enumerate(self.groups):
            mode[:, :, group, 0] = self.rough(number)
        return mode

    def template_modes(self) -> Complex:
        """Return the `templates` on all data, shape (time, frequency, group, template)."""
        modes = np.zeros((*self._block.known.shape, self.templates(0).shape[1]), dtype=complex)
        for number, group in enumerate(self.groups):
            modes[:, :, group] = self.nodes[number].expand_columns(self.templates(number))
        return modes

    def uncertainty_modes(self) -> Complex:
        """Return the filtered model's errors, shape (time, frequency, group, unit real deviate)."""
        roots = [part.uncertainty for part in self.parts if part.uncertainty is not None]
        edges = np.cumsum([0, *(root.shape[1] for root in roots)])
        modes = np.zeros((*self._block.known.shape, edges[-1]), dtype=complex)
        for number, (group, root) in enumerate(zip(self.groups, roots, strict=True)):
            modes[:, :, group, edges[number] : edges[number + 1]] = self.nodes[
                number
            ].expand_columns(root)
        return np.concatenate([modes, 1j * modes], axis=3) / np.sqrt(2)

    def leading_errors(self, group: int) -> Complex:
        """Return a group's templates for pointing, widths and sidelobes: (time, frequency, 7)."""
        number = int(np.searchsorted(self.groups, group))
        part = self.parts[number]
        columns = np.c_[
            part.moments[:, 0, 1:6], part.moments[:, 1:, 0].sum(axis=1), part.sidelobes.sum(axis=1)
        ]
        return self.nodes[number].expand_columns(columns)
