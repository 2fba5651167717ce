"""The points in time and frequency at which each group's smooth sky is described."""

from functools import cached_property

import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.core.data import Integer, Real
from bayescal.inference.fast.nodes import GroupNodes, NodeChooser
from bayescal.inference.fast.powers import Patch, representatives
from bayescal.inference.start import rough_amplitude
from bayescal.sky.base import Envelopes


class SkySampling:
    """The nodes of a block's groups. Only the groups that have data are looked at.

    Attributes:
        block: The data.
        groups: Their indices in the block.
        chooser: With the envelopes' kernel.
        amplitude: Shape (frequency,): a rough A.
        nodes: Of each group.
    """

    def __init__(self, block: Block, term: Envelopes) -> None:
        self.block = block
        self.groups: Integer = np.flatnonzero(block.weights.any(axis=(0, 1)))
        self.chooser = NodeChooser(term.kernel(block.observation))
        self.amplitude = rough_amplitude(block.data, block.known, block.weights)

    def weights(self, group: int) -> Real:
        """Return the data's 1/⟨|noise|²⟩ in Jy⁻². The model's noise is taken to have its shape."""
        return self.block.weights[..., group] * self.amplitude**2 / 2

    def _contrast(self, group: int) -> float:
        block = self.block
        known = self.weights(group) * np.abs(block.known[..., group]) ** 2
        return max(
            known.mean(), (block.weights[..., group] * np.abs(block.data[..., group]) ** 2).mean()
        )

    def patch(self, group: int, weights: Real) -> Patch:
        """Return a cheap part of a group, for weights of shape (time, frequency) in Jy⁻²."""
        baseline = self.block.observation.baselines[group]
        return Patch.of(self.chooser, group, baseline, weights, self._contrast(group))

    @cached_property
    def nodes(self) -> list[GroupNodes]:
        baselines = self.block.observation.baselines
        return [
            self.chooser.nodes(baselines[group], self._contrast(group)) for group in self.groups
        ]

    @cached_property
    def patches(self) -> list[Patch]:
        """Cheap parts of a few groups that stand for all."""
        chosen = self.groups[representatives(len(self.groups))]
        return [self.patch(group, self.weights(group)) for group in chosen]
