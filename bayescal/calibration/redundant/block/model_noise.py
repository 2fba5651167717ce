"""The noise of a model that was made from another night's data."""

from functools import cached_property

import numpy as np
from scipy import special

from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.block.sampling import SkySampling
from bayescal.core.data import Complex, Real

# A model with less than this share of the data's noise variance biases A by under half its error.
_NOISY = 0.01
# Rounding hides what is fainter than the model by more than this factor in power.
_MOST_POWER = 1e10


class ModelNoise:
    """Measures the noise in a block's known sky."""

    def __init__(self, sampling: SkySampling) -> None:
        self._sampling, self._block = sampling, sampling.block

    @cached_property
    def level(self) -> float:
        """The model's noise variance over the data's, or 0 if that is negligible.

        It is the power that changes faster with time and frequency than any sky can.
        """
        ratios = [
            (patch.weights * np.abs(patch.rest(self._block.known[..., patch.group])) ** 2).sum()
            / (special.chdtri(2 * patch.spare, 0.5) / 2)
            for patch in self._sampling.patches
            if patch.spare
        ]
        level = float(np.median(ratios)) if ratios else 0.0
        return level if level > _NOISY and not self._data_share_it() else 0.0

    def _data_share_it(self) -> bool:
        """Tell whether the data have the model's rapid changes too, as when sources set."""
        block, overlap, power = self._block, 0.0, 0.0
        plain = PlainSolution.of(block, each_integration=False)
        for patch in self._sampling.patches:
            rest = patch.rest(block.known[..., patch.group])
            overlap += np.vdot(patch.weights * rest, patch.rest(plain.calibrated(patch.group))).real
            power += np.vdot(patch.weights * rest, rest).real
        doubt = min(0.05 + 3 * plain.band_means()[1][0], 0.4)
        return overlap > max((1 - doubt) * power, 3 * np.sqrt(power / 2))

    @cached_property
    def _by_channel(self) -> Real:
        """`level`, raised in the channels where it stands out, shape (frequency,). 1 if none."""
        power, freedom = np.zeros((2, len(self._sampling.amplitude)))
        for patch in self._sampling.patches if self.level else ():
            rest = patch.rest(self._block.known[..., patch.group])
            power[patch.window[1]] += (patch.weights * np.abs(rest) ** 2).sum(axis=0)
            freedom[patch.window[1]] += patch.spare_shares.sum(axis=0)
        freedom = np.maximum(freedom, 1)
        outlying = power > self.level * (2 * freedom + 4 * np.sqrt(freedom))
        return np.where(outlying, power / freedom, self.level or 1.0)

    def weights(self, group: int) -> Real:
        """Return the model's 1/⟨|noise|²⟩. Detail finer than the data's noise is of no use."""
        weights = self._sampling.weights(group) / self._by_channel
        power = (weights * np.abs(self._block.known[..., group]) ** 2).sum()
        return weights / max(power / _MOST_POWER, 1)

    def as_data(self) -> tuple[Complex, Real]:
        """Return the unfiltered model and its 1/σ², each of shape (time, frequency, group)."""
        factors = self._sampling.amplitude**2 / self._by_channel
        return self._block.known, self._block.weights * factors[:, None]
