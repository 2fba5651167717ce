"""Markov chain Monte Carlo with emcee."""

from typing import ClassVar

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Real
from bayescal.core.problem import Problem, Samples
from bayescal.core.progress import Progress
from bayescal.core.warning import CodedWarning
from bayescal.samplers.base import Sampler

_CHAIN_LENGTHS = 50
"""A chain counts as converged when it is this many autocorrelation times long. That is the length
which emcee asks for before it trusts its estimate of that time."""
# Estimating the autocorrelation time takes an FFT of the whole chain, so it is done only after this
# many steps. A run may overshoot by as many.
_CHECK_EVERY = 200
# The chain is thinned to about this many samples, which bounds the size of a solution. If they are
# independent, they give a mean to 0.014σ.
_MOST_SAMPLES = 5000


def _draw_from_prior(points: Real, rng: np.random.RandomState) -> tuple[Real, Real]:
    fresh = rng.standard_normal(points.shape)
    return fresh, ((fresh**2).sum(axis=1) - (points**2).sum(axis=1)) / 2


@attrs.frozen(kw_only=True)
class Emcee(Sampler):
    """An emcee ensemble. It reports its convergence, and gives no evidence.

    Half the moves are differential evolution. The others are fresh draws from the prior, which
    mix at once where the Laplace fit is good.

    Attributes:
        walkers: At least, and by default, twice the number of parameters plus 8.
        max_steps: Stop here, and warn, if the chain is not yet 50 autocorrelation times long.
    """

    gives_evidence: ClassVar[bool] = False

    walkers: int | None = fields.integer(default=None, minimum=4)
    max_steps: int = fields.integer(default=4000, minimum=10)

    def widening(self, ndim: int) -> float:
        return 1.0

    def sample(self, problem: Problem, *, seed: int, progress: Progress) -> Samples:
        import emcee

        def log_posterior(points: Real) -> Real:
            return problem.log_likelihood(points) - (points**2).sum(axis=1) / 2

        walkers = max(self.walkers or 0, 2 * problem.ndim + 8)
        moves = [emcee.moves.DEMove(), emcee.moves.MHMove(_draw_from_prior)]
        ensemble = emcee.EnsembleSampler(
            walkers, problem.ndim, log_posterior, moves=moves, vectorize=True
        )
        legacy = np.random.RandomState(np.random.MT19937(seed))
        state = emcee.State(
            legacy.standard_normal((walkers, problem.ndim)) / 2, random_state=legacy.get_state()
        )
        steps, time = 0, np.inf
        while steps < min(self.max_steps, _CHAIN_LENGTHS * time):
            progress("Running the chain", steps / min(self.max_steps, _CHAIN_LENGTHS * time))
            with np.errstate(invalid="ignore", divide="ignore"):
                state = ensemble.run_mcmc(state, min(_CHECK_EVERY, self.max_steps - steps))
                steps = ensemble.iteration
                time = float(np.nan_to_num(ensemble.get_autocorr_time(tol=0), nan=steps).max())
        burn = min(int(5 * time), steps // 2)
        thin = max(1, int(time), (steps - burn) * walkers // _MOST_SAMPLES)
        points = ensemble.get_chain(discard=burn)[::-thin].reshape(-1, problem.ndim)
        warnings = []
        if steps < _CHAIN_LENGTHS * time:
            warnings.append(
                CodedWarning(
                    "sampler_unconverged",
                    f"The sampler has not converged: its {steps} steps are {steps / time:.0f} "
                    f"autocorrelation times, and {_CHAIN_LENGTHS} are needed. Raise max_steps.",
                )
            )
        return Samples(
            points=points,
            log_weights=np.zeros(len(points)),
            diagnostics={
                "autocorrelation_time": time,
                "steps": steps,
                "acceptance_fraction": float(ensemble.acceptance_fraction.mean()),
            },
            warnings=tuple(warnings),
        )
