"""A Gaussian near the posterior that is cheap to draw from: x = W z for standard normal z.

It couples the antennas only through the patterns that redundancy leaves open. In terms of z, the
true Hessian is close to the identity, so conjugate gradients need few steps.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from bayescal.core.data import Real
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.information import Information

# Added to each diagonal as a share of it. The Jacobian is no more precise than this.
_ROUNDING = 1e-12


class Approximation:
    """W for some equations, and the terms that make their Hessian definite.

    The data are blind to the phase that all antennas share, and to a free gain that has no data.
    Any proper prior on those integrates to one, so each gets one that suits the solver.

    Attributes:
        log_determinant: ln |det W|.
        log_prior: What the priors' normalisations add to ln Z, less ½ ln 2π for each unknown.
    """

    def __init__(self, equations: Equations, information: Information) -> None:
        self._equations, prior, likelihood = equations, equations.prior, equations.likelihood
        count, (precisions, _, _) = len(likelihood.reference), equations.split(equations.precisions)
        own, common = (
            prior.in_modes(each, information.courses)
            for each in (information.own, information.common)
        )
        diagonals, seen = np.tile(2 * np.einsum("akk->ak", own), 2), likelihood.counts
        seen = seen if len(prior.shapes) > 1 else seen.sum(axis=1, keepdims=True)
        idle = np.tile(
            (seen > 0).reshape(count, -1) @ prior.shapes.reshape(seen[0].size, -1) ** 2, 2
        )
        widths = np.broadcast_to(prior.stds.ravel() ** -2, precisions.shape)
        priors = np.where((idle == 0) & prior.free.ravel(), np.maximum(diagonals, widths), widths)
        self._damping, modes = priors - precisions, own.shape[1]

        ridges, dtype = (
            np.split(priors + _ROUNDING * diagonals, 2, axis=1),
            likelihood.data.real.dtype,
        )
        # Free amplitudes and phases differ only in their wide limits, so they share their factors.
        blocks = (
            [_Blocks(own, np.minimum(*ridges), dtype)] * 2
            if prior.free.all()
            else [_Blocks(own, each, dtype) for each in ridges]
        )
        amplitude, slopes = information.patterns[:1].real, information.patterns[1:].imag
        self._parts = [
            _Part(*each)
            for each in zip(blocks, (amplitude, slopes), (common[:1], common[1:]), strict=True)
        ]
        self.log_determinant = sum(each.log_determinant for each in self._parts)

        self._gauge = 2 * own.mean(axis=0)
        self._active = (idle[:, modes:] > 0) | ~prior.free[1]
        _, of_templates, of_fillings = equations.split(equations.precisions)
        curvatures = [np.vdot(each, likelihood.weigh(each)).real for each in likelihood.templates]
        places = likelihood.noise.places
        weights = np.tile(likelihood.sample_weights.ravel()[places] if places.size else [], 2)
        self._scales = (2 * np.r_[curvatures, weights] + np.r_[of_templates, of_fillings]) ** -0.5
        self.log_determinant += np.log(self._scales).sum()

        # A flagged sample's filling is uniform, which takes that sample out of the likelihood.
        proper = np.r_[priors.ravel(), of_templates, of_fillings[of_fillings > 0]]
        self.log_prior = np.log(proper).sum() / 2 + (of_fillings == 0).sum() * np.log(2 * np.pi) / 2
        phases, sharing = prior.stds[1] ** -2, np.maximum(self._active.sum(axis=0), 1)
        fixing = self._gauge * np.sqrt(np.outer(sharing, sharing)) / count
        self.log_prior += (
            np.linalg.slogdet(fixing + np.diag(phases))[1] - np.log(phases).sum()
        ) / 2
        # A free common phase runs along the diagonal of the antennas' ranges, which is longer.
        self.log_prior += np.log(sharing[prior.free[1]]).sum() / 2

    def stiffening(self, step: Real) -> Real:
        """Return what is added to `Equations.curvature`."""
        added = np.zeros_like(step)
        (gains, _, _), (into, _, _) = self._equations.split(step), self._equations.split(added)
        into += self._damping * gains
        modes = len(self._gauge)
        shared = (gains[:, modes:] * self._active).mean(axis=0)
        into[:, modes:] += self._active * (self._gauge @ shared)
        return added

    def _by_part(self, action: Callable[["_Part", Real], Real], values: Real) -> Real:
        halves = zip(self._parts, np.split(values, 2, axis=1), strict=True)
        return np.concatenate([action(part, half) for part, half in halves], axis=1)

    def gains(self, deviates: Real) -> Real:
        """Return the gains' part of W z, for z of shape (antenna, 2 × mode, draw)."""
        return self._by_part(_Part.colour, deviates)

    def colour(self, deviates: Real) -> Real:
        """Return W z."""
        gains, _, _ = self._equations.split(deviates)
        return np.r_[self.gains(gains[..., None]).ravel(), deviates[gains.size :] * self._scales]

    def whiten(self, gradient: Real) -> Real:
        """Return Wᵀ times a gradient."""
        gains, _, _ = self._equations.split(gradient)
        found = self._by_part(_Part.whiten, gains[..., None])
        return np.r_[found.ravel(), gradient[gains.size :] * self._scales]


class _Blocks:
    """Each antenna's Hessian H = 2 J + diag(ridge), as its Cholesky factor L and as L⁻¹."""

    def __init__(self, information: Real, ridges: Real, dtype: np.dtype) -> None:
        self.information, self.ridges = information, ridges
        self.lower, self.inverse = np.empty((2, *information.shape), dtype)
        for number, (block, ridge) in enumerate(zip(information, ridges, strict=True)):
            hessian = 2 * block
            np.einsum("kk->k", hessian)[:] += ridge
            # LAPACK works on the transposes, in place.
            upper = linalg.cholesky(hessian.T, overwrite_a=True, check_finite=False)
            self.lower[number] = upper.T
            self.inverse[number] = linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T


class _Part:
    """W for the amplitudes or for the phases: L⁻ᵀ, widened along the `patterns` that all share.

    Args:
        blocks: The antennas by themselves.
        patterns: Shape (pattern, antenna).
        common: Shape (pattern, mode, mode): the true information on each.
    """

    def __init__(self, blocks: _Blocks, patterns: Real, common: Real) -> None:
        self._lower, self._inverse, self._patterns = blocks.lower, blocks.inverse, patterns
        pairs, size = patterns[:, None] * patterns, common.shape[0] * common.shape[1]
        within = 2 * np.tensordot(pairs, blocks.information, 1)
        np.einsum("ijkk->ijk", within)[:] += pairs @ blocks.ridges
        within = within.swapaxes(1, 2).reshape(size, size)
        true = linalg.block_diag(*(2 * common)) + np.diag((patterns**2 @ blocks.ridges).ravel())
        true += _ROUNDING * np.diag(within.diagonal())
        # Along these directions, the true curvature is `ratios` times that of the blocks.
        ratios, directions = linalg.eigh(true, within + _ROUNDING * np.diag(true.diagonal()))
        stretches = ratios.clip(_ROUNDING, 2) ** -0.5
        self._widening = (directions * (stretches - 1)) @ directions.T
        diagonals = np.einsum("akk->ak", self._inverse).astype(float)
        self.log_determinant = float(np.log(diagonals).sum() + np.log(stretches).sum())

    def _widened(self, pulls: Real) -> Real:
        """Return the further change of the gains along the patterns, for a pull on them."""
        patterns = self._patterns.astype(pulls.dtype)
        along = np.tensordot(patterns, pulls, 1)
        change = (self._widening @ along.reshape(-1, along.shape[2])).reshape(along.shape)
        return np.tensordot(patterns.T, change.astype(pulls.dtype), 1)

    def colour(self, deviates: Real) -> Real:
        """Return W z, for z of shape (antenna, mode, draw)."""
        deviates = deviates.astype(self._lower.dtype)
        return self._inverse.mT @ deviates + self._widened(self._lower @ deviates)

    def whiten(self, gradients: Real) -> Real:
        """Return Wᵀ times gradients of that shape."""
        change = self._widened(gradients).astype(self._lower.dtype)
        return self._inverse @ gradients.astype(change.dtype) + self._lower.mT @ change
