"""What joining needs to know of one block: its gains, their errors, and an edgeless yardstick."""

import attrs
import numpy as np

from bayescal.core.data import Axes, Real, divide_or_zero
from bayescal.gains.shapes import polynomials
from bayescal.results.solution import Solution, levers, phase_terms

Baseline = tuple[float, ...]


def baselines_of(solution: Solution) -> dict[Baseline, int]:
    """Index the groups that have data, by their rounded vectors."""
    used = np.flatnonzero(solution.sky.weights.any(axis=(0, 1)))
    return {tuple(solution.sky.baselines[group, :2].round(1)): int(group) for group in used}


@attrs.frozen(kw_only=True, eq=False)
class BlockGains:
    """A solution in brief. A term is ln A, tip, tilt or a subarray's phase.

    Attributes:
        axes: Its times and channels.
        gains: Shape (time or 1, frequency, term); NaN where flagged.
        covariances: Shape (term, 2, 2): of each term's mean and tilt across the band.
        flux_error: The further error of the mean ln A.
        leverage: Shape (term,): the RMS change of a visibility's logarithm for a unit of each term.
        plain: Shape (frequency, term): what a least-squares fit to the known sky alone adds to the
            gains. That fit knows no edges, so a step in this is a step in the gains' error.
        plain_ends: Shape (2, frequency, term): that fit's gains at the first and last time.
        plain_steps: Shape (time − 1, term): the change of their band means in between.
        subarrays: Identifies the meaning of the subarrays' phases.
    """

    axes: Axes
    gains: Real
    covariances: Real
    flux_error: float
    leverage: Real
    plain: Real
    plain_ends: Real
    plain_steps: Real
    subarrays: bytes

    @classmethod
    def of(cls, solution: Solution, shared: set[Baseline]) -> "BlockGains":
        """Summarise a solution. The plain fit keeps to the baselines that all blocks share."""
        samples, sky = solution.samples, solution.sky
        draws = np.concatenate([np.log(samples.amplitude)[..., None], phase_terms(samples)], axis=3)
        gains, over_time = samples.mean(draws), mean_of(draws, axis=1)
        live = np.isfinite(over_time[0, :, 0])
        fit = np.linalg.pinv(polynomials(solution.axes.freqs, 1)[live])
        modes = np.einsum("kf,sft->stk", fit, over_time[:, live])
        modes -= samples.mean(modes)
        arms = levers(sky.ideal_baselines, sky.subarray_steps)
        groups = [group for key, group in baselines_of(solution).items() if key in shared]
        plain = _plain_fit(solution, arms[groups], groups)
        steps = solution.subarray_steps
        return cls(
            axes=solution.axes,
            gains=gains,
            covariances=np.einsum("s,stk,stl->tkl", samples.weights, modes, modes),
            flux_error=float(np.nan_to_num(solution.flux_scale_error)),
            leverage=np.r_[1, np.sqrt(np.mean(arms**2, axis=0))],
            plain=mean_of(plain, axis=0),
            plain_ends=(gains + plain)[[0, -1]],
            plain_steps=mean_of(np.diff(gains + plain, axis=0), axis=1),
            subarrays=b"" if steps is None else steps.tobytes(),
        )

    @property
    def mean(self) -> Real:
        """The gains averaged over time, shape (frequency, term)."""
        return mean_of(self.gains, axis=0)


def mean_of(values: Real, axis: int) -> Real:
    """Average what is finite, and give NaN where nothing is."""
    counts = np.isfinite(values).sum(axis=axis)
    sums = np.sum(values, axis=axis, where=np.isfinite(values))
    return np.where(counts, sums / np.maximum(counts, 1), np.nan)


def _plain_fit(solution: Solution, arms: Real, groups: list[int]) -> Real:
    """Fit the calibrated data to the known sky, with equal weights: (time, frequency, term)."""
    sky, data = solution.sky, solution.calibrated()[..., groups]
    # Fitted parameters differ from block to block, and would give this fit the same edges.
    known = (sky.known if sky.known_change is None else sky.known - sky.known_change)[..., groups]
    seen = np.isfinite(data)
    products = np.where(seen, data, (sky.known + sky.missing)[..., groups]) * known.conj()
    power = np.abs(known) ** 2
    ratio = divide_or_zero(products.real.sum(axis=2), power.sum(axis=2))
    normal = np.einsum("tfg,gi,gj->tfij", power, arms, arms, optimize=True)
    phases = -np.linalg.pinv(normal, hermitian=True) @ (products.imag @ arms)[..., None]
    found = np.dstack([np.log(ratio.clip(1e-3)), phases[..., 0]])
    return np.where((seen.any(axis=2) & (ratio > 0))[..., None], found, np.nan)
