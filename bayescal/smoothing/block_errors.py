"""What joining needs to know of one block: its gains, their errors, and an edgeless yardstick."""

import attrs
import numpy as np

from bayescal.core.data import Axes, Complex, Real, divide_or_zero
from bayescal.gains.shapes import polynomials
from bayescal.results.solution import Solution, levers, phase_terms
from bayescal.smoothing.data_steps import data_steps

Baseline = tuple[float, ...]

LEAST_JUMP = 0.003
"""A smaller change of ln A is within the usual error of a block's mean, and is no jump."""

# In rad. Newton's method squares the error, so a step this small leaves none that matters.
_SETTLED, _MOST_STEPS = 3e-3, 8
# The data of this many groups are kept from every block of a night, to confirm its jumps.
_WITNESSES = 32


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
        data_ends: Shape (2, frequency, group): the shortest groups at the first and last time.
        data_arms: Shape (group, term − 1): their phases for a unit of each phase term.
        data_steps: As `plain_steps`, from those groups without a model.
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
    data_ends: Complex
    data_arms: Real
    data_steps: Real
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
        own = baselines_of(solution)
        groups = [
            own[key] for key in sorted(shared, key=lambda key: (np.hypot(key[0], key[1]), key))
        ]
        short = groups[:_WITNESSES]
        data = np.where(sky.weights[..., short] > 0, sky.data[..., short], np.nan)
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
            data_ends=data[[0, -1]],
            data_arms=arms[short],
            data_steps=mean_of(data_steps(data, arms[short]), axis=1),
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
    phases, turned = np.zeros((*products.shape[:2], arms.shape[1])), products
    # One linear step would keep a part of the block's own slopes, and so of its edges.
    for _ in range(_MOST_STEPS):
        curvature = np.einsum("tfg,gi,gj->tfij", turned.real, arms, arms, optimize=True)
        pull = (turned.imag @ arms)[..., None]
        step = -(np.linalg.pinv(curvature, hermitian=True) @ pull)[..., 0]
        turns = np.abs(step @ arms.T).max(axis=2, initial=0)
        phases += step / np.maximum(turns, 1)[..., None]
        turned = products * np.exp(1j * phases @ arms.T)
        if turns.max() < _SETTLED:
            break
    ratio = divide_or_zero(turned.real.sum(axis=2), (np.abs(known) ** 2).sum(axis=2))
    strengths = np.linalg.eigvalsh(curvature)
    at_peak = (turns < _SETTLED) & (strengths[..., 0] >= -1e-9 * strengths[..., -1])
    found = np.dstack([np.log(ratio.clip(1e-3)), phases])
    return np.where((seen.any(axis=2) & (ratio > 0) & at_peak)[..., None], found, np.nan)
