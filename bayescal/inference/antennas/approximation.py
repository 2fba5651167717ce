"""A Gaussian near the posterior that is cheap to draw from: x = W z for standard normal z.

It couples the antennas only through the patterns that redundancy leaves open. In terms of z, the
true Hessian is close to the identity, so conjugate gradients need few steps.
"""

import numpy as np
from scipy import linalg

from bayescal.core.data import Real
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.prior import as_complex, as_real, as_real_matrix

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
        shapes, count = prior.along(information.courses), len(likelihood.reference)
        precisions, _, _ = equations.split(equations.precisions)
        own, common = (shapes.T @ each @ shapes for each in (information.own, information.common))
        diagonals = np.tile(2 * np.einsum("akk->ak", own).real, 2)
        seen = likelihood.baselines.gather(likelihood.seen.astype(np.float32))
        seen = seen if len(prior.shapes) > 1 else seen.sum(axis=1, keepdims=True)
        idle = np.tile(
            (seen > 0).reshape(count, -1) @ prior.shapes.reshape(seen[0].size, -1) ** 2, 2
        )
        widths = np.broadcast_to(prior.stds.ravel() ** -2, precisions.shape)
        priors = np.where((idle == 0) & prior.free.ravel(), np.maximum(diagonals, widths), widths)
        self._damping, modes = priors - precisions, own.shape[1]

        self._roots = np.empty((count, 2 * modes, 2 * modes))
        self._patterns = information.patterns
        turns = as_real_matrix(self._patterns.T[:, :, None, None] * np.ones((1, 1)))[..., 0]
        within, self.log_determinant = np.zeros((3 * modes, 3 * modes)), 0.0
        for root, block, ridge, turn in zip(
            self._roots, own, priors + _ROUNDING * diagonals, turns, strict=True
        ):
            hessian = 2 * as_real_matrix(block) + np.diag(ridge)
            root[:] = _inverse_root(hessian)
            self.log_determinant += np.log(root.diagonal()).sum()
            mixed = np.tensordot(turn, hessian.reshape(2, modes, 2, modes), axes=1)
            within += np.einsum("imbn,jb->imjn", mixed, turn).reshape(within.shape)
        by_pattern = np.einsum("aib,abm->im", turns**2, priors.reshape(count, 2, modes))
        true = linalg.block_diag(*(2 * common.real)) + np.diag(by_pattern.ravel())
        true += _ROUNDING * np.diag(within.diagonal())
        # Along these directions, the true curvature is `ratios` times that of the blocks.
        ratios, self._directions = linalg.eigh(true, within + _ROUNDING * np.diag(true.diagonal()))
        self._stretches = ratios.clip(_ROUNDING, 2) ** -0.5 - 1
        self.log_determinant += np.log1p(self._stretches).sum()
        self._lower = np.array([linalg.lapack.dtrtri(each, lower=1)[0] for each in self._roots])

        self._gauge = 2 * own.real.mean(axis=0)
        self._active = (idle[:, modes:] > 0) | ~prior.free[1]
        _, of_templates, of_fillings = equations.split(equations.precisions)
        curvatures = [np.vdot(each, likelihood.weigh(each)).real for each in likelihood.templates]
        weights = np.tile(likelihood.sample_weights.ravel()[likelihood.noise.places], 2)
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

    def _stretched(self, deviates: Real) -> Real:
        """Widen the common patterns, in deviates of shape (antenna, 2 × mode, draw)."""
        pulls = as_complex((self._lower @ deviates).transpose(2, 0, 1))
        along = (self._patterns.conj() @ pulls).real.reshape(len(pulls), -1)
        change = (along @ self._directions * self._stretches) @ self._directions.T
        gains = as_real(self._patterns.T @ change.reshape(len(pulls), 3, -1))
        return deviates + self._lower.swapaxes(1, 2) @ gains.transpose(1, 2, 0)

    def gains(self, deviates: Real) -> Real:
        """Return the gains' part of W z, for z of shape (antenna, 2 × mode, draw)."""
        return self._roots.swapaxes(1, 2) @ self._stretched(deviates)

    def colour(self, deviates: Real) -> Real:
        """Return W z."""
        gains, _, _ = self._equations.split(deviates)
        return np.r_[self.gains(gains[..., None]).ravel(), deviates[gains.size :] * self._scales]

    def whiten(self, gradient: Real) -> Real:
        """Return Wᵀ times a gradient."""
        gains, _, _ = self._equations.split(gradient)
        found = self._stretched(self._roots @ gains[..., None])
        return np.r_[found.ravel(), gradient[gains.size :] * self._scales]


def _inverse_root(matrix: Real) -> Real:
    """Return L⁻¹ for a positive definite L Lᵀ."""
    return linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)[0]
