"""What a sampler must supply."""

from abc import ABC, abstractmethod
from typing import ClassVar

import attrs
import numpy as np

from bayescal.core.errors import InputError
from bayescal.core.problem import Problem, Samples
from bayescal.core.progress import Progress, silent


class Sampler(ABC):
    """Turns a `Problem` into weighted samples, and its evidence if it can.

    Attributes:
        gives_evidence: Whether the samples come with ln Z.
        long_running: Whether the command line keeps a checkpoint while it runs.
    """

    gives_evidence: ClassVar[bool] = True
    long_running: ClassVar[bool] = True

    @abstractmethod
    def sample(self, problem: Problem, *, seed: int, progress: Progress) -> Samples:
        """Sample the problem.

        The same seed must ask for the same points in the same order. That is all it takes for an
        interrupted run to resume from a checkpoint.
        """

    def widening(self, ndim: int) -> float:
        """Return the factor by which to widen the prior, to cover the posterior's tails."""
        return 1 + 1 / np.sqrt(ndim + 1)

    def run(self, problem: Problem, *, seed: int = 0, progress: Progress = silent) -> Samples:
        """Sample the widened problem, check the result, and return it in the original terms."""
        factor = self.widening(problem.ndim)
        samples = self.sample(problem.widened(factor), seed=seed, progress=progress)
        name, count = type(self).__name__, len(samples.log_weights)
        if samples.points.shape != (count, problem.ndim) or not np.isfinite(samples.points).all():
            raise InputError(f"{name} must give finite points of shape (sample, {problem.ndim}).")
        if not np.isfinite(samples.log_weights.max(initial=-np.inf)):
            raise InputError(f"{name} gave no sample of finite weight.")
        if self.gives_evidence != (samples.log_evidence is not None):
            raise InputError(f"{name}.gives_evidence does not agree with what it gave.")
        kept = samples.weights > 1e-12
        return attrs.evolve(
            samples, points=factor * samples.points[kept], log_weights=samples.log_weights[kept]
        )
