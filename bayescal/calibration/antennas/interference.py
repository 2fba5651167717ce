"""Bursts in data that come with their relative gains, which no flagger of raw data has seen."""

import attrs

from bayescal.calibration.bursts import ShortBaselines, burst_warning, gains_without
from bayescal.calibration.problem import GainProblem
from bayescal.core.data import usable
from bayescal.core.priors import at_medians


def without_bursts(problem: GainProblem) -> tuple[GainProblem, list[str]]:
    """Return the problem without the samples that are hit, and a warning if there are any."""
    data, gains = problem.visibilities, problem.visibilities.relative_gains
    # Flags alone leave gains of exactly 1.
    if gains is None or (gains[usable(gains)] == 1).all():
        return problem, []
    # Each antenna's gain may then change as fast as a burst does.
    if at_medians(problem.gain_model).checked_basis(data.axes).free_in_time:
        return problem, []
    observation = problem.observation
    short = ShortBaselines.of(observation, problem.weights, observation.baselines[:, :2])
    if not (bursts := short.bursts(problem.data, problem.weights, data.axes)).any():
        return problem, []
    clean = attrs.evolve(
        data,
        nsamples=data.nsamples * ~bursts[..., None],
        relative_gains=gains_without(bursts, data),
    )
    return attrs.evolve(problem, visibilities=clean), [burst_warning(bursts, data.axes)]
