"""The power of cross-correlations, by which flaggers judge data that have no solution yet."""

import attrs
import numpy as np

from bayescal.core.data import Integer, Real, Visibilities, divide_or_zero, usable
from bayescal.reduction.relative.antenna_fit import median


@attrs.frozen(kw_only=True, eq=False)
class CrossPower:
    """|V|² of a block's cross-correlations.

    Attributes:
        values: Shape (time, frequency, baseline), zero where flagged. They are in units of the
            noise, or without autocorrelations in those of each baseline's mean.
        autos: Shape (time, frequency, antenna), NaN where unknown.
        ends: Shape (baseline, 2): the rows of the antennas.
        lengths: Shape (baseline,), in m.
    """

    values: Real
    autos: Real
    ends: Integer
    lengths: Real

    @classmethod
    def of(cls, block: Visibilities) -> "CrossPower":
        """Measure it."""
        cross, autos = np.not_equal(*block.pairs.T), block.autocorrelations()
        power = np.where(usable(block.data), block.nsamples * np.abs(block.data) ** 2, 0)
        if autos.any():
            unit = np.nan_to_num(2 * block.radiometer_variance())
        else:
            unit = _mean(power, (0, 1))
        return cls(
            values=divide_or_zero(power, unit)[..., cross].astype(np.float32),
            autos=np.where(autos > 0, autos, np.nan),
            ends=block.antennas.index(block.pairs[cross]),
            lengths=np.linalg.norm(block.antennas.baselines(block.pairs[cross]), axis=1),
        )

    def by_sample(self) -> Real:
        """Return the mean over baselines, shape (time, frequency), zero without data."""
        return _mean(self.values, (2,))

    def signal(self, clear: float) -> Real:
        """Return each antenna's correlated power over that of other baselines of the same lengths.

        Long baselines resolve the diffuse sky, so a remote antenna has little power and no fault.
        The result is NaN unless those others have `clear` times the power of the noise.
        """
        means = _mean(self.values, (0,))
        excess = median(np.where(means > 0, means - 1, np.nan), axis=0)
        count, ratios = self.autos.shape[2], np.full(len(excess), np.nan)
        # Diffuse power falls about as length^−2.5, so it stays within 2.4 times an octave's median.
        octaves = np.floor(np.log2(np.maximum(self.lengths, 1)))
        for alike in octaves == np.unique(octaves)[:, None]:
            if (typical := median(excess[alike])) > clear:
                ratios[alike] = excess[alike] / typical
        table = np.full((count, count), np.nan)
        table[tuple(self.ends.T)] = table[tuple(self.ends.T[::-1])] = ratios
        return median(table, axis=1)


def _mean(values: Real, axes: tuple[int, ...]) -> Real:
    """Average what is not zero."""
    return divide_or_zero(values.sum(axis=axes), np.count_nonzero(values, axis=axes))
