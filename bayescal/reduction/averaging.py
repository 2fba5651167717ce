"""Averaging within redundant groups."""

import attrs
import numpy as np

from bayescal.core.data import Antennas, Complex, Integer, Real, divide_or_zero
from bayescal.instrument.redundancy import Groups


@attrs.frozen(kw_only=True, eq=False)
class Average:
    """Redundantly averaged values.

    Attributes:
        baselines: Shape (group, 3), in m.
        values: Shape (time, frequency, group); zero where there is no weight.
        weights: The same shape: the sum of the members' weights.
        misfits: Shape (time, frequency, pair): weight × |member − mean|².
        freedoms: The same shape: what each of those would be for noise of σ = 1 alone.
        power: Σ weight × |member|², over groups that have two members or more.
    """

    baselines: Real
    values: Complex
    weights: Real
    misfits: Real
    freedoms: Real
    power: float

    @property
    def scatter(self) -> float:
        """The sum of the misfits."""
        return float(self.misfits.sum(dtype=float))

    @property
    def redundant(self) -> bool:
        """Whether any group has two members with data."""
        return self.power > 0


def average(
    values: Complex, weights: Real, antennas: Antennas, pairs: Integer, groups: Groups, freqs: Real
) -> Average:
    """Average over redundant groups.

    Redundant calibration absorbs the antennas' heights into their gains, and leaves data that
    behave as if the array were flat. Other data keep their heights. Files do not record which is
    the case, so both are tried and the one that makes the groups agree better is taken.

    Args:
        values: Shape (time, frequency, pair).
        weights: The same shape; zero means flagged.
        antennas: Their positions.
        pairs: Shape (pair, 2), antenna numbers.
        groups: The grouping of those pairs.
        freqs: Shape (frequency,), in Hz.
    """
    total, members = groups.total(weights), groups.total((weights > 0).astype(float))
    power = float((weights * np.abs(values) ** 2)[members[..., groups.index] > 1].sum())
    shares = divide_or_zero(weights, total[..., groups.index])
    freedoms = 2 * ((weights > 0) - shares).astype(np.float32)

    def attempt(geometry: Antennas) -> Average:
        baselines = geometry.baselines(pairs)
        aligned = groups.align(values, baselines, freqs)
        mean = divide_or_zero(groups.total(weights * aligned), total)
        return Average(
            baselines=groups.vectors(baselines),
            values=mean,
            weights=total,
            misfits=(weights * np.abs(aligned - mean[..., groups.index]) ** 2).astype(np.float32),
            power=power,
            freedoms=freedoms,
        )

    recorded, flat = attempt(antennas), flattened(antennas)
    if not recorded.redundant or np.abs(flat.positions - antennas.positions).max() < 1e-5:
        return recorded
    levelled = attempt(flat)
    return (
        levelled
        if levelled.scatter < recorded.scatter - 1e-9 * power - 1e-6 * recorded.scatter
        else recorded
    )


def flattened(antennas: Antennas) -> Antennas:
    """Move the antennas up or down onto their best-fitting plane."""
    east, north, up = antennas.positions.T
    design = np.c_[east - east.mean(), north - north.mean(), np.ones_like(up)]
    plane = (
        design @ np.linalg.lstsq(design, up, rcond=1e-2 / max(np.ptp(east), np.ptp(north), 1))[0]
    )
    return attrs.evolve(antennas, positions=np.c_[east, north, plane])
