"""The Fisher information on each antenna alone, and on the patterns that all antennas share.

Both use the mean weights of a class of length, and leave out the coupling of amplitudes with
phases, which cancels if the sky is as bright on one side of a baseline as on the other. That makes
them cheap, and close enough to guide the solution and to give its errors.
"""

import attrs
import numpy as np

from bayescal.core.data import Complex, Integer, Real, divide_or_zero
from bayescal.inference.antennas import kernels
from bayescal.inference.antennas.likelihood import AntennaLikelihood
from bayescal.inference.antennas.modes import ModeBasis, to_planes

# A mode in time is left out if it holds less than this share of its class's information.
_NEGLIGIBLE = 0.01
# This many baselines show which modes those are.
_ENOUGH = 100


@attrs.frozen(kw_only=True, eq=False)
class Information:
    """Real symmetric matrices J with −ln L ≈ δθᴴ J δθ, on an axis of (course in time × frequency).

    Attributes:
        courses: The functions of time, shape (time or 1, course).
        own: Shape (antenna, n, n): for a change in one antenna.
        patterns: Shape (3, antenna): the common amplitude and two phase slopes. They are all that
            redundancy leaves open, so they are known far worse than `own` suggests.
        common: Shape (3, n, n): for a change of each pattern.
    """

    courses: Real
    own: Real
    patterns: Complex
    common: Real

    @classmethod
    def of(cls, likelihood: AntennaLikelihood, jacobian: Complex, courses: Real) -> "Information":
        """Sum over the classes of length."""
        baselines, size = likelihood.baselines, courses.shape[1] * jacobian.shape[2]
        places = baselines.positions[:, :2] - baselines.positions[:, :2].mean(axis=0)
        patterns = np.r_[np.ones((1, len(places))), 1j * np.linalg.svd(places, False)[0].T]
        levers = np.abs(baselines.spread(patterns.T))
        own, common = (np.zeros((count, size, size)) for count in (len(places), 3))
        present = likelihood.present
        for each in likelihood.covariances:
            rows, members, timed = each.members.rows, each.members, jacobian[each.members.rows]
            if size > jacobian.shape[2]:
                timed = timed[:, :, None] * courses[:, :, None].astype(np.float32)
            parts = each.modes.in_time(timed.reshape(*timed.shape[:2], size))
            (by_one, by_all), lone = each.weights(), members.sizes[members.groups] == 1
            for chosen in (np.flatnonzero(kind) for kind in (lone, ~lone) if kind.any()):
                at, taken = rows.start + chosen, slice(None) if len(chosen) == len(lone) else chosen
                ends = _by_antenna(np.r_[baselines.first[at], baselines.second[at]], len(places))
                planes = to_planes(parts[taken])
                for scales, mode, inner in _factors(planes, by_one[taken], present[at], each.modes):
                    scaled = planes[:, :, mode] * scales.astype(planes.dtype)[:, None]
                    kernels.add_grams(scaled, inner, *ends, own)
                for scales, mode, inner in _factors(planes, by_all[taken], present[at], each.modes):
                    # A group's members see the same sky, so one of them stands for all.
                    _, leading, groups = np.unique(
                        members.groups[chosen], return_index=True, return_inverse=True
                    )
                    for total, lever in zip(common, levers[at].T, strict=True):
                        sizes = np.sqrt(np.bincount(groups, (scales * lever) ** 2))
                        wide = (planes[:, leading, mode] * sizes[:, None]).reshape(-1, size)
                        total += wide.T @ wide * inner
        return cls(courses=courses, own=own, patterns=patterns, common=common)


def _by_antenna(ends: Integer, antennas: int) -> tuple[Integer, Integer]:
    """List each antenna's baselines, given all p and then all q. Return the starts and the list."""
    order = np.argsort(ends, kind="stable")
    return np.searchsorted(ends[order], np.arange(antennas + 1)), order % (len(ends) // 2)


def _factors(
    planes: Real, weights: Real, present: Real, modes: ModeBasis
) -> list[tuple[Real, int, Real]]:
    """Write C⁻¹ as a number for each baseline times a matrix, in each mode in time that matters.

    Return the roots of those numbers, the mode, and the matrix of shape (n, n).
    """
    count, kept = len(modes.channels), np.ones(1, dtype=bool)
    mean = np.tensordot(present.astype(weights.dtype), weights, 1).astype(float) / len(present)
    inverse = divide_or_zero(1 / count, mean).astype(weights.dtype)
    scales = np.sqrt(np.vecdot(weights, inverse) * present[:, None])
    if len(mean) > 1:
        some = planes[:, :: -(-len(present) // _ENOUGH)]
        spectra = (np.abs(some[..., :count] @ modes.channels.conj()) ** 2).sum(axis=(0, 1))
        powers = (some**2).reshape(-1, len(mean), some.shape[3] // count, count).sum(axis=(0, 3))
        shares = np.c_[(spectra * mean).sum(axis=1), powers * mean.mean(axis=1)[:, None]]
        kept = (shares >= min(_NEGLIGIBLE, 1 / len(shares)) * shares.sum(axis=0)).any(axis=1)
    channels, tiles = modes.channels, (planes.shape[3] // count,) * 2
    return [
        (scales[:, mode], mode, np.tile(((channels * mean[mode]) @ channels.conj().T).real, tiles))
        for mode in np.flatnonzero(kept).tolist()
    ]
