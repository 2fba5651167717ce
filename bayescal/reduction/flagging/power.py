"""The power of cross-correlations, by which flaggers judge data that have no solution yet."""

import attrs
import numpy as np

from bayescal.core.compiled import kernel
from bayescal.core.data import (
    Complex,
    Integer,
    Real,
    Visibilities,
    divide_or_zero,
    filled_autocorrelations,
    usable,
)
from bayescal.reduction.relative.antenna_fit import median


@attrs.frozen(kw_only=True, eq=False)
class CrossPower:
    """|V|² of a block's cross-correlations.

    Attributes:
        by_sample: Shape (time, frequency): the mean over baselines, zero without data. It is in
            units of the noise, or without autocorrelations in those of each baseline's mean.
        by_baseline: Shape (baseline, frequency): likewise the mean over time.
        autos: Shape (time, frequency, antenna), NaN where unknown.
        ends: Shape (baseline, 2): the rows of the antennas.
        lengths: Shape (baseline,), in m.
    """

    by_sample: Real
    by_baseline: Real
    autos: Real
    ends: Integer
    lengths: Real

    @classmethod
    def of(cls, block: Visibilities) -> "CrossPower":
        """Measure it."""
        ends, autos = block.antennas.index(block.pairs), block.autocorrelations()
        rows, size = np.flatnonzero(np.not_equal(*ends.T)), len(block.axes.freqs)
        data = np.ascontiguousarray(block.data.transpose(2, 0, 1), np.result_type(block.data, 1j))
        counts = np.ascontiguousarray(block.nsamples.transpose(2, 0, 1), data.real.dtype)
        scales = np.ones(autos.shape)
        units: Real = np.ones(len(ends))
        if autos.any():
            scales = np.sqrt(block.axes.bandwidth_times)[..., None] / filled_autocorrelations(autos)
        else:
            units = divide_or_zero(
                1, _mean(np.where(usable(data), counts * abs(data) ** 2, 0), (1, 2))
            )
        scales = np.nan_to_num(scales).transpose(2, 0, 1).copy()
        sums, means = np.zeros((2, *block.axes.shape)), np.zeros((len(rows), size), np.float32)
        _sum_powers(data, counts, scales, units, rows, ends, sums, means)
        return cls(
            by_sample=divide_or_zero(sums[0], sums[1]),
            by_baseline=means,
            autos=np.where(autos > 0, autos, np.nan),
            ends=ends[rows],
            lengths=np.linalg.norm(block.antennas.baselines(block.pairs[rows]), axis=1),
        )

    def signal(self, clear: float) -> Real:
        """Return each antenna's correlated power over that of other baselines of the same lengths.

        Long baselines resolve the diffuse sky, so a remote antenna has little power and no fault.
        The result is NaN unless those others have `clear` times the power of the noise.
        """
        means = self.by_baseline
        excess = median(np.where(means > 0, means - 1, np.nan), axis=1)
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


@kernel
def _sum_powers(
    data: Complex,
    counts: Real,
    scales: Real,
    units: Real,
    rows: Integer,
    ends: Integer,
    sums: Real,
    means: Real,
) -> None:
    """Take counts × |data|² × unit × scale_p × scale_q of some `rows`, where it is a number.

    `sums` gets its total and its count in each sample, and `means` each row's mean over time.
    """
    size = data.shape[2]
    powers, total, count = np.empty(size), np.empty(size), np.empty(size)
    for number, row in enumerate(rows):
        total[:], count[:], unit = 0, 0, units[row]
        for time in range(data.shape[1]):
            values, given = data[row, time], counts[row, time]
            start, end = scales[ends[row, 0], time], scales[ends[row, 1], time]
            for at in range(len(powers)):
                square = np.float64(values[at].real) ** 2 + np.float64(values[at].imag) ** 2
                power = unit * given[at] * square * start[at] * end[at]
                powers[at] = power if power < np.inf else 0.0
            for totals, numbers in ((total, count), (sums[0, time], sums[1, time])):
                for at in range(len(powers)):
                    totals[at] += powers[at]
                    numbers[at] += 1.0 if powers[at] > 0 else 0.0
        for at in range(len(powers)):
            means[number, at] = total[at] / max(count[at], 1.0)
