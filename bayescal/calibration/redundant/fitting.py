"""One block, from visibilities to the peak of its posterior, with all its priors fitted."""

from functools import cache, partial

import attrs
import numpy as np

from bayescal.calibration import unknowns
from bayescal.calibration.problem import GainProblem
from bayescal.calibration.redundant import known_parameters
from bayescal.calibration.redundant.best_fit import BlockPeak, best_fit, challenged, climb
from bayescal.calibration.redundant.covariance_parameters import Profiles
from bayescal.calibration.redundant.free_gains import FreeGainQuadratic
from bayescal.calibration.redundant.gain_shapes import GainShapes, best_deviates
from bayescal.calibration.redundant.grouped import GroupedBlock
from bayescal.calibration.settings import Settings
from bayescal.calibration.unknowns import Scene, Unknowns
from bayescal.core.data import Real
from bayescal.core.errors import InputError, PrecisionError
from bayescal.core.priors import Prior
from bayescal.core.progress import Progress
from bayescal.gains.base import GainModel


@attrs.frozen(kw_only=True, eq=False)
class SettledBlock:
    """A block at its peak.

    Attributes:
        prepared: Its data.
        best: The fit, at the best values of the parameters below.
        free: The check of its gain model, if that is not free.
        known: The parameters of the beam and of the known sky. They are among the fit's templates.
        covariance: Those of a fitted sky's covariance.
        profiles: Their posterior.
        shapes: That of the parameters which shape the gain modes, if there are any.
    """

    prepared: GroupedBlock
    best: BlockPeak
    free: FreeGainQuadratic | None
    known: Unknowns[Scene]
    covariance: Unknowns[Scene]
    profiles: Profiles
    shapes: GainShapes | None

    @property
    def log_volume(self) -> float:
        """What is to be added to the ln Z of `best`, for the parameters that it holds fixed."""
        return self.profiles.log_volume + (self.shapes.log_volume if self.shapes else 0)


def settle(problem: GainProblem) -> SettledBlock:
    """Average a block's data, and find the peak of its posterior."""
    settings = problem.settings
    prepared = GroupedBlock.of(settings, problem.visibilities, problem.cache)
    try:
        return _settled(prepared, problem.seed, problem.progress)
    except PrecisionError:
        if not isinstance(settings.spec.noise_scale, Prior):
            raise
    # Data that are free of noise send a fitted scale to zero. χ² will show the rest.
    note = "The data seem free of noise, so the noise scale is held at 1."
    held = attrs.evolve(settings.changed(noise_scale=1.0), notes=(*settings.notes, note))
    return _settled(attrs.evolve(prepared, settings=held), problem.seed, problem.progress)


def _settled(prepared: GroupedBlock, seed: int, progress: Progress) -> SettledBlock:
    """Find each kind of parameter in turn, and then make the one fit that is checked and kept."""
    settings, axes = prepared.settings, prepared.visibilities.axes
    scene = (settings.spec.beam or settings.beam, settings.spec.sky)
    in_known, in_covariance = unknowns.of_scene(scene, prepared.observation)
    known, covariance = Unknowns(scene, in_known), Unknowns(scene, in_covariance)
    shaping = unknowns.of_gains(settings.spec.gains, axes)

    def trial(deviates: Real, gains: GainModel = shaping.at_medians) -> Settings:
        _, sky = Unknowns(covariance.at(deviates), in_known).at_medians
        return settings.changed(sky=sky, gains=gains)

    progress("Predicting the known sky", None)
    line = known_parameters.Line.at_medians(
        Unknowns(covariance.at_medians, in_known), prepared.predict
    )
    if len(known) and (len(covariance) or len(shaping)):
        first = trial(np.zeros(len(covariance)))
        line, _ = line.settled(lambda each: climb(first, prepared.block(each), seed, progress))

    block = cache(partial(prepared.block, line.prediction))
    profiles = Profiles.of(
        len(covariance), lambda at: climb(trial(at), block(), seed, progress).peak.log_evidence
    )

    chosen: Real = np.zeros(0)
    if len(shaping):
        quadratic = FreeGainQuadratic.of(challenged(trial(profiles.best), block(), seed, progress))
        progress("Scanning the gain model's parameters", None)
        chosen = best_deviates(shaping, quadratic, axes)

    final = trial(profiles.best, shaping.at(chosen))
    if len(covariance):
        line = line.within(covariance.at(profiles.best))
    _, best = line.settled(lambda each: best_fit(final, prepared.block(each), seed, progress))
    parameters, top = best.model.posterior.parameters, best.peak.fit
    if not parameters.within_bounds(top.mean[None], top.mean)[0]:
        low, high = parameters.basis.limits
        raise InputError(f"The gain amplitude is outside its prior range, {low:g} to {high:g}.")
    free = FreeGainQuadratic.beside(best) if "free_gains" in settings.spec.checks else None
    return SettledBlock(
        prepared=prepared,
        best=best,
        free=free,
        known=known,
        covariance=covariance,
        profiles=profiles,
        shapes=GainShapes.about(chosen, shaping, free or FreeGainQuadratic.of(best), axes)
        if len(shaping)
        else None,
    )
