"""Nested sampling with dynesty."""

import warnings

import attrs
import numpy as np
from scipy.special import ndtri

from bayescal import fields
from bayescal.core.problem import Problem, Samples
from bayescal.core.progress import Progress
from bayescal.core.warning import CodedWarning
from bayescal.samplers.base import Sampler


@attrs.frozen(kw_only=True)
class Dynesty(Sampler):
    """Nested sampling with dynesty.

    Attributes:
        live_points: The error of ln Z falls as their square root. At least twice the number
            of parameters are used.
        method: How dynesty draws a new live point.
        tolerance: Stop when the live points could add less than this to ln Z.
    """

    live_points: int = fields.integer(default=400, minimum=10)
    method: str = fields.choice("auto", "unif", "rwalk", "slice", "rslice", default="rwalk")
    tolerance: float = fields.quantity(default=0.1, within=(1e-6, 10))

    def sample(self, problem: Problem, *, seed: int, progress: Progress) -> Samples:
        import dynesty

        def report(state: object, *args: object, **kwargs: object) -> None:
            left = getattr(state, "delta_logz", np.inf)
            progress("Nested sampling", float(self.tolerance / max(left, self.tolerance)))

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            sampler = dynesty.NestedSampler(
                lambda point: float(problem.log_likelihood(point[None])[0]),
                ndtri,
                problem.ndim,
                nlive=max(self.live_points, 2 * problem.ndim + 1),
                bound="single",
                sample=self.method,
                rstate=np.random.default_rng(seed),
            )
            sampler.run_nested(dlogz=self.tolerance, print_func=report)
        results = sampler.results
        doubts = {
            " ".join(str(each.message).split()) for each in caught if each.category is UserWarning
        }
        return Samples(
            points=results.samples,
            log_weights=results.logwt,
            log_evidence=float(results.logz[-1]),
            log_evidence_error=float(results.logzerr[-1]),
            diagnostics={"likelihood_calls": float(np.sum(results.ncall))},
            warnings=tuple(
                CodedWarning("sampler_unconverged", f"dynesty may not have converged: {doubt}")
                for doubt in sorted(doubts)
            ),
        )
