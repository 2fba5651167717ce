"""The default sampler: importance sampling that checks its weights, and adapts if they are poor."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from bayescal import fields
from bayescal.core.problem import Problem, Samples
from bayescal.core.progress import Progress
from bayescal.core.warning import CodedWarning
from bayescal.samplers.base import Sampler
from bayescal.samplers.tempering import tempered

# Points are drawn in multiples of this. Larger batches cost less for each point, but overshoot the
# target by more.
_BATCH = 250
# At this efficiency, the default 1,000 effective samples take 2,500 draws. Adapting the proposal
# costs at least 1,000 more, so it could hardly pay.
_GOOD_ENOUGH = 0.4
# Each adaptation costs 1,000 draws, so all of them cost a fifth of the default `max_draws`.
_ADAPTATIONS = 4
# The share of draws from the wider Gaussian. Where that is not needed, only these are wasted.
_WIDE_SHARE = 0.1
# Tempering evaluates every particle at every move, so ten moves cost at least this many draws. A
# lower `max_draws` is taken as a wish for a quick answer.
_WORTH_TEMPERING = 5000
# The particles measure their own correlation to 1/√500 = 0.045, well below the 0.25 at which their
# moves stop.
_FEWEST_PARTICLES = 500


@attrs.frozen(eq=False)
class _Proposal:
    """A Gaussian, mixed with a wider copy of itself that bounds the weights in the tails."""

    mean: NDArray[Any]
    factor: NDArray[Any]

    def draw(self, problem: Problem, count: int, rng: np.random.Generator) -> Samples:
        ndim = problem.ndim
        wide = 1 + 2 / np.sqrt(ndim)
        white = rng.standard_normal((count, ndim)) * np.where(
            rng.random((count, 1)) < _WIDE_SHARE, wide, 1
        )
        points, radii = self.mean + white @ self.factor.T, (white**2).sum(axis=1)
        log_proposal = (
            np.logaddexp(
                np.log1p(-_WIDE_SHARE) - radii / 2,
                np.log(_WIDE_SHARE) - ndim * np.log(wide) - radii / (2 * wide**2),
            )
            - np.log(np.diag(self.factor)).sum()
        )
        log_target = problem.log_likelihood(points) - (points**2).sum(axis=1) / 2
        return Samples(points=points, log_weights=np.maximum(log_target - log_proposal, -1e300))

    def refitted(self, samples: Samples) -> "_Proposal":
        """Move towards the samples' moments, in the directions where they differ beyond chance."""
        ndim = len(self.mean)
        # A few weights may hold everything; flattening them keeps the moments from collapsing.
        for _ in range(50):
            if _efficiency(samples) < 0.1:
                samples = attrs.evolve(samples, log_weights=0.7 * samples.log_weights)
        white = solve_triangular(self.factor, (samples.points - self.mean).T, lower=True).T
        mean, chance = samples.weights @ white, ndim / samples.effective_size
        variances, axes = np.linalg.eigh((white - mean).T * samples.weights @ (white - mean))
        # The Marchenko–Pastur law gives the range of eigenvalues that sampling noise alone makes.
        real = (variances > (1 + np.sqrt(chance)) ** 2) | (
            variances < max(1 - np.sqrt(chance), 0) ** 2
        )
        covariance = axes * np.where(real, np.maximum(variances, 0.01), 1) @ axes.T
        mean *= max(1 - chance / max(mean @ mean, 1e-300), 0)
        return _Proposal(
            self.mean + self.factor @ mean, self.factor @ np.linalg.cholesky(covariance)
        )


@attrs.frozen(kw_only=True)
class ImportanceSampler(Sampler):
    """Importance sampling from the Laplace fit, or else sequential Monte Carlo.

    Attributes:
        effective_samples: Draw until the weights are worth this many samples.
        max_draws: Stop here. If the weights are not worth half the target, temper particles
            instead; with a limit under 5,000, just warn.
    """

    long_running: ClassVar[bool] = False

    effective_samples: int = fields.integer(default=1000, minimum=10)
    max_draws: int = fields.integer(default=20_000, minimum=10)

    def widening(self, ndim: int) -> float:
        return 1.0

    def sample(self, problem: Problem, *, seed: int, progress: Progress) -> Samples:
        rng = np.random.default_rng(seed)
        proposal = _Proposal(np.zeros(problem.ndim), np.eye(problem.ndim))
        samples = proposal.draw(problem, min(2 * _BATCH, self.max_draws), rng)
        trial, trial_samples, adaptations = proposal, samples, 0
        while _efficiency(samples) < _GOOD_ENOUGH and adaptations < _ADAPTATIONS:
            progress("Adapting the proposal", adaptations / _ADAPTATIONS)
            trial, adaptations = trial.refitted(trial_samples), adaptations + 1
            trial_samples = trial.draw(problem, min(4 * _BATCH, self.max_draws), rng)
            if _efficiency(trial_samples) > _efficiency(samples):
                proposal, samples = trial, trial_samples
        if adaptations:
            # The batch that won the contest of proposals was lucky, and would bias the evidence.
            samples = proposal.draw(problem, len(samples.points), rng)

        while samples.effective_size < self.effective_samples and self._worth_going_on(samples):
            progress("Sampling", samples.effective_size / self.effective_samples)
            more = proposal.draw(problem, min(_BATCH, self.max_draws - len(samples.points)), rng)
            samples = Samples(
                points=np.r_[samples.points, more.points],
                log_weights=np.r_[samples.log_weights, more.log_weights],
            )
        count, size = len(samples.points), samples.effective_size
        warnings = []
        if size < self.effective_samples / 2 and self.max_draws >= _WORTH_TEMPERING:
            return self._tempered(problem, rng, progress)
        if size < min(self.effective_samples, self.max_draws) / 2:
            warnings.append(
                CodedWarning(
                    "sampler_unconverged",
                    f"The sampler has not converged: {count} draws are worth {size:.0f} samples, "
                    "because the posterior is far from Gaussian. Error bars and evidence are "
                    "unreliable; try --sampler dynesty, or more data in a block.",
                )
            )
        return attrs.evolve(
            samples,
            log_evidence=float(logsumexp(samples.log_weights) - np.log(count)),
            log_evidence_error=float(np.sqrt(max(1 / size - 1 / count, 0))),
            diagnostics={"sampler_efficiency": size / count, "sampler_adaptations": adaptations},
            warnings=tuple(warnings),
        )

    def _tempered(self, problem: Problem, rng: np.random.Generator, progress: Progress) -> Samples:
        count = max(self.effective_samples * 3 // 5, _FEWEST_PARTICLES)
        samples, independent = tempered(problem, count, rng, progress)
        size, warnings = count * independent, []
        if independent < 0.4:
            warnings.append(
                CodedWarning(
                    "sampler_unconverged",
                    f"The sampler has not converged: {count} tempered particles are worth "
                    f"{size:.0f} samples. Error bars and evidence are unreliable; try --sampler "
                    "dynesty, or more data in a block.",
                )
            )
        diagnostics = {"effective_samples": size, "sampler_tempered": 1.0}
        return attrs.evolve(samples, diagnostics=diagnostics, warnings=tuple(warnings))

    def _worth_going_on(self, samples: Samples) -> bool:
        hopeless = (
            len(samples.points) >= 8 * _BATCH
            and _efficiency(samples) * self.max_draws < self.effective_samples / 4
        )
        return len(samples.points) < self.max_draws and not hopeless


def _efficiency(samples: Samples) -> float:
    return samples.effective_size / len(samples.points)
