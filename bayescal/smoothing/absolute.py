"""What the solver says of its errors, which the smoother allows for and adds to its own."""

import json
from collections.abc import Iterable
from pathlib import Path

import attrs
import h5py
import numpy as np

from bayescal.core.data import Real
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, match
from bayescal.results import smooth, store
from bayescal.results.solution import Solution, levers, phase_terms
from bayescal.smoothing.block_errors import mean_of

DELAYS = np.r_[0, 12.5e-9 * 2 ** np.arange(0, 8.5, 0.5)]
"""In s: where the spectrum of a solver's errors is given."""

_DATASET = "absolute"


@attrs.frozen(kw_only=True, eq=False)
class AbsoluteError:
    """The variance that one block's A and slopes give each antenna's ln g.

    Attributes:
        pol: The block's polarisation.
        times: Its first and last, as Julian dates.
        freqs: The same, in Hz.
        numbers: Those of the antennas.
        variances: One for each.
        densities: If the solver gives a covariance across channels: the variance of the median
            antenna's ln g for each second of delay, at each of `DELAYS`, less that of white noise.
            At zero delay it is the variance of the mean over the band.
    """

    pol: str
    times: list[float]
    freqs: list[float]
    numbers: list[int]
    variances: list[float]
    densities: list[float] | None = None

    @classmethod
    def of(cls, solution: Solution) -> "AbsoluteError":
        """Average over a solution's times and channels."""
        samples, axes = solution.samples, solution.axes
        arms = levers(solution.ideal_positions, solution.subarray_steps)
        terms = phase_terms(samples) - samples.mean(phase_terms(samples))
        cells = np.nan_to_num(terms).reshape(len(terms), -1, arms.shape[1])
        count = max(np.isfinite(solution.amplitude).sum(), 1)
        covariance = np.einsum("s,sci,scj->ij", samples.weights, cells, cells, optimize=True)
        arms = arms - arms.mean(axis=0)
        scale = mean_of(((solution.amplitude_std / solution.amplitude) ** 2).ravel(), axis=0)
        variances = np.nansum([scale, solution.flux_scale_error**2]) / 4
        variances = variances + np.einsum("ai,ij,aj->a", arms, covariance / count, arms)
        return cls(
            pol=solution.pol,
            times=axes.times[[0, -1]].tolist(),
            freqs=axes.freqs[[0, -1]].tolist(),
            numbers=solution.antennas.numbers.tolist(),
            variances=variances.tolist(),
            densities=_densities(solution),
        )


def _densities(solution: Solution) -> list[float] | None:
    freqs, errors, modes = solution.axes.freqs, solution.gain_errors, solution.error_modes
    if errors is None or modes is None or len(freqs) < 3:
        return None
    sizes = np.ma.median(np.ma.masked_invalid(errors), axis=2).filled(0)
    shapes, seen = (sizes[..., None] * modes).mean(axis=0), sizes.any(axis=0)
    level = np.average(shapes[seen], axis=0, weights=sizes.mean(axis=0)[seen] ** -2)
    shapes = shapes[seen] - level
    taper, spacing = np.hanning(len(freqs) + 2)[1:-1][seen], np.median(np.diff(freqs))
    # The slowest wave that a band resolves stands for all that are slower still.
    delays = DELAYS[1:].clip(1 / np.ptp(freqs), 0.5 / spacing)
    waves = taper * np.exp(2j * np.pi * np.outer(np.r_[delays, -delays], freqs[seen]))
    powers = (np.abs(waves @ shapes) ** 2).sum(axis=1).reshape(2, -1).mean(axis=0)
    densities = (powers - powers.min()) * spacing / (taper @ taper)
    return np.r_[np.vdot(level, level).real, densities].tolist()


def errors_in(folder: Path) -> list[AbsoluteError]:
    """Return those of a result's solutions, or else those that its smoothing has kept."""
    if (folder / smooth.FILE).exists():
        with h5py.File(folder / smooth.FILE) as file:
            return [AbsoluteError(**each) for each in json.loads(file[_DATASET][()])]
    return list(map(AbsoluteError.of, store.load(folder))) if (folder / store.FILE).exists() else []


def keep(errors: Iterable[AbsoluteError], file: h5py.File) -> None:
    """Write them into smoothing.h5."""
    file[_DATASET] = json.dumps([attrs.asdict(each) for each in errors])


def _of_feed(errors: Iterable[AbsoluteError], layout: GainLayout, pol: str) -> list[AbsoluteError]:
    return [each for each in errors if layout.jones_number(each.pol) == layout.jones_number(pol)]


def densities_of(
    errors: Iterable[AbsoluteError], layout: GainLayout, pol: str, freqs: Real
) -> Real | None:
    """Return the mean `densities` of the blocks within a band, if they have any."""
    found = [
        each.densities
        for each in _of_feed(errors, layout, pol)
        if each.densities and each.freqs[0] <= freqs[-1] and each.freqs[1] >= freqs[0]
    ]
    return np.mean(found, axis=0) if found else None


def variance_of(errors: Iterable[AbsoluteError], layout: GainLayout, pol: str, number: int) -> Real:
    """Return one feed's, shape (time, frequency)."""
    axes, variance = layout.axes, np.zeros(layout.axes.shape)
    for block in _of_feed(errors, layout, pol):
        if number in block.numbers:
            first, last = match(np.array(block.times), axes.times, TIME_TOLERANCE)
            low, high = match(np.array(block.freqs), axes.freqs, FREQUENCY_TOLERANCE)
            value = block.variances[block.numbers.index(number)]
            variance[first : last + 1, low : high + 1] = value
    return variance
