"""The known sky treated as data, and split by the direction from which it came."""

from functools import cached_property

import attrs
import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.block.model_noise import ModelNoise
from bayescal.calibration.redundant.block.sampling import SkySampling
from bayescal.core.data import Complex, Real
from bayescal.core.progress import Progress
from bayescal.inference.fast.known import KnownGroup, split_known
from bayescal.inference.fast.powers import PowerFit
from bayescal.sky.base import Envelopes
from bayescal.sky.envelope_kernel import PRIVATE

# The missing sky has at least this share of the known sky's power in the wide envelopes.
_FLOOR = 0.1


class SplitSky:
    """A block's known sky, as the envelopes see it.

    Attributes:
        term: The prior whose envelopes split it.
        sampling: The nodes on which its parts are given.
        noise: Its own noise.
    """

    def __init__(self, block: Block, term: Envelopes, progress: Progress) -> None:
        self._block, self.term, self._progress = block, term, progress
        self.sampling = SkySampling(block, term)
        self.noise = ModelNoise(self.sampling)

    @cached_property
    def powers(self) -> Real:
        """The known sky's own power through each envelope, shape (fall, envelope), in Jy²."""
        self._progress("Measuring the known sky", None)
        groups = [patch.group for patch in self.sampling.patches]
        fit = PowerFit(
            self.sampling.chooser, [self.sampling.patch(n, self.noise.weights(n)) for n in groups]
        )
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
            self.sampling.chooser,
            self.sampling.nodes,
            (
                (self._block.known[..., group], self.noise.weights(group))
                for group in self.sampling.groups
            ),
            self.powers,
            noise=self.noise.level,
            report=lambda fraction: self._progress("Splitting the known sky", fraction),
        )

    @cached_property
    def denoised(self) -> Block:
        """The block with the model's noise filtered out, if it has any.

        Left in, that noise is part of the residual and of the model, and so pulls A towards zero.
        """
        if not self.noise.level:
            return self._block
        known = np.zeros_like(self._block.known)
        for group, nodes, part in zip(
            self.sampling.groups, self.sampling.nodes, self.parts, strict=True
        ):
            known[..., group] = nodes.expand(part.mean)
        note = (
            f"The model is noisy, with {np.sqrt(self.noise.level):.2g} times the data's σ. It is "
            "filtered, and its uncertainty is allowed for."
        )
        known *= self._block.known != 0
        return attrs.evolve(self._block, known=known, notes=(*self._block.notes, note))

    def uncertainty_modes(self) -> Complex:
        """Return the filtered model's errors, shape (time, frequency, group, unit real deviate)."""
        roots = [part.uncertainty for part in self.parts if part.uncertainty is not None]
        edges = np.cumsum([0, *(root.shape[1] for root in roots)])
        modes = np.zeros((*self._block.known.shape, edges[-1]), dtype=complex)
        for number, (group, root) in enumerate(zip(self.sampling.groups, roots, strict=True)):
            modes[:, :, group, edges[number] : edges[number + 1]] = self.sampling.nodes[
                number
            ].expand_columns(root)
        return np.concatenate([modes, 1j * modes], axis=3) / np.sqrt(2)
