"""The Fisher information on each antenna alone, and on the patterns that all antennas share.

Both use the mean weights of a class of length. That makes them cheap, and close enough to guide
the solution and to give its errors.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.inference.antennas.covariance import ModeBasis
from bayescal.inference.antennas.likelihood import AntennaLikelihood

# A mode in time is left out if it holds less than this share of its class's information.
_NEGLIGIBLE = 0.01


@attrs.frozen(kw_only=True, eq=False)
class Information:
    """Hermitian matrices J with −ln L ≈ δθᴴ J δθ, on an axis of (course in time × frequency).

    Attributes:
        courses: The functions of time, shape (time or 1, course).
        own: Shape (antenna, n, n): for a change in one antenna.
        patterns: Shape (3, antenna): the common amplitude and two phase slopes. They are all that
            redundancy leaves open, so they are known far worse than `own` suggests.
        common: Shape (3, n, n): for a change of each pattern.
    """

    courses: Real
    own: Complex
    patterns: Complex
    common: Complex

    @classmethod
    def of(cls, likelihood: AntennaLikelihood, jacobian: Complex, courses: Real) -> "Information":
        """Sum over the classes of length."""
        baselines, size = likelihood.baselines, courses.shape[1] * jacobian.shape[2]
        places = baselines.positions[:, :2] - baselines.positions[:, :2].mean(axis=0)
        patterns = np.r_[np.ones((1, len(places))), 1j * np.linalg.svd(places, False)[0].T]
        levers = np.abs(baselines.spread(patterns.T)).astype(np.float32)
        own, common = (np.zeros((count, size, size), complex) for count in (len(places), 3))
        present = likelihood.seen.mean(axis=(1, 2))
        for each in likelihood.covariances:
            rows, members = each.members.rows, each.members
            timed = jacobian[rows, :, None] * courses[:, :, None].astype(np.float32)
            parts = each.modes.times.conj().T @ timed.reshape(*timed.shape[:2], size)
            own_weights, lone = each.own_weights, members.sizes[members.groups] == 1
            for chosen in filter(np.any, (lone, ~lone)):
                at = np.arange(rows.start, rows.stop)[chosen]
                weights = own_weights[chosen] * present[at, None, None]
                ends = np.r_[baselines.first[at], baselines.second[at]]
                order = np.argsort(ends, kind="stable")
                antennas, starts = np.unique(ends[order], return_index=True)
                scaled, inner = _factors(parts[chosen], weights, each.modes)
                for antenna, mine in zip(antennas, np.split(order, starts[1:]), strict=True):
                    for side, taken in enumerate(_sides(mine, len(at))):
                        if taken.size:
                            block = _gram(scaled[:, taken], inner)
                            own[antenna] += block.conj() if side else block
                weights = each.common_weights[chosen] * present[at, None, None]
                scaled, inner = _factors(parts[chosen], weights, each.modes)
                common += [_gram(scaled * lever[:, None], inner) for lever in levers[at].T]
        return cls(courses=courses, own=own, patterns=patterns, common=common)


def _sides(ends: np.ndarray, count: int) -> Iterator[np.ndarray]:
    yield ends[ends < count]
    yield ends[ends >= count] - count


def _factors(parts: Complex, weights: Real, modes: ModeBasis) -> tuple[Complex, Complex]:
    """Write C⁻¹ as a number for each baseline times a matrix for each mode in time.

    Return the Jacobian times the root of those numbers, shape (mode, baseline, n), and the
    matrices, shape (mode, n, n), for the modes in time that matter.
    """
    mean = weights.mean(axis=0)
    scales = np.sqrt((weights / np.maximum(mean, 1e-300)).mean(axis=2))
    count = len(modes.channels)
    spectra = np.abs(parts[..., :count].reshape(-1, count) @ modes.channels.conj()) ** 2
    smooth = (spectra.reshape(weights.shape).sum(axis=0) * mean).sum(axis=1)
    powers = (np.abs(parts) ** 2).reshape(*parts.shape[:2], -1, count).sum(axis=(0, 3))
    shares = np.c_[smooth, powers * mean.mean(axis=1)[:, None]]
    kept = (shares >= min(_NEGLIGIBLE, 1 / len(shares)) * shares.sum(axis=0)).any(axis=1)
    inner = (modes.channels * mean[kept, None]) @ modes.channels.conj().T
    scaled = (parts[:, kept] * scales[:, kept, None]).swapaxes(0, 1)
    return scaled.astype(parts.dtype), np.tile(inner, (1, *(parts.shape[2] // count,) * 2))


def _gram(scaled: Complex, inner: Complex) -> Complex:
    # In single precision, rounding would swamp the information on the smoothest modes.
    wide = scaled.astype(complex)
    return np.einsum("kij,kij->ij", wide.conj().swapaxes(1, 2) @ wide, inner)
