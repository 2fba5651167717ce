"""One block, from visibilities to the peak of its posterior, with all its priors fitted."""

import attrs
import numpy as np

from bayescal.calibration import known_parameters, unknowns
from bayescal.calibration.best_fit import Fit, best_fit
from bayescal.calibration.block.data import Block
from bayescal.calibration.block.prediction import Prediction
from bayescal.calibration.covariance_parameters import Profiles
from bayescal.calibration.free_gains import FreeFit
from bayescal.calibration.gain_shapes import GainShapes, best_deviates
from bayescal.calibration.settings import Settings
from bayescal.calibration.unknowns import Scene, Unknowns
from bayescal.core.cache import Cache
from bayescal.core.data import Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.core.priors import at_medians
from bayescal.core.progress import Progress
from bayescal.gains.base import GainModel
from bayescal.reduction import grouping
from bayescal.reduction.degeneracies import jump_warnings
from bayescal.sky.base import Observation


@attrs.frozen(kw_only=True, eq=False)
class Prepared:
    """A block's data, averaged over redundant groups.

    Attributes:
        settings: Of the calibration.
        visibilities: As given, less the relative gains of antennas that nothing ties.
        grouped: Their averages.
        observation: Of those, through the beam at the medians of its priors.
    """

    settings: Settings
    visibilities: Visibilities
    grouped: grouping.GroupedData
    observation: Observation

    @classmethod
    def of(cls, settings: Settings, visibilities: Visibilities, cache: Cache) -> "Prepared":
        """Weight and average the data."""
        calibrator = settings.calibrator
        grouped = grouping.reduce(
            visibilities, calibrator.noise, settings.max_baseline, calibrator.tolerance
        )
        return cls(
            settings=settings,
            visibilities=attrs.evolve(visibilities, relative_gains=grouped.relative_gains),
            grouped=grouped,
            observation=Observation(
                site=visibilities.antennas.site,
                axes=visibilities.axes,
                baselines=grouped.baselines,
                pol=visibilities.pol,
                beam=settings.beam,
                averaged=grouped.averaged,
                cache=cache,
            ),
        )

    def predict(self, scene: Scene) -> Prediction:
        """Return the known sky and the templates of a scene."""
        return Prediction.of(
            scene[1], attrs.evolve(self.observation, beam=scene[0]), self.observation
        )

    def block(self, prediction: Prediction) -> Block:
        """Put a prediction beside the data."""
        calibrator, data, gains = (
            self.settings.calibrator,
            self.visibilities,
            self.grouped.relative_gains,
        )
        basis = at_medians(calibrator.gains).checked_basis(data.axes)
        block = Block.of(
            self.grouped,
            prediction,
            self.observation,
            basis,
            calibrator.tolerance,
            calibrator.min_baseline or 0,
            data.antennas.numbers,
        )
        if gains is None or basis.free_in_time or isinstance(data, grouping.AveragedVisibilities):
            return block
        reach = float(np.hypot(*block.ideal_baselines.T).max())
        return attrs.evolve(
            block, warnings=(*block.warnings, *jump_warnings(gains, data.antennas, reach))
        )


@attrs.frozen(kw_only=True, eq=False)
class Fitted:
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

    prepared: Prepared
    best: Fit
    free: FreeFit | None
    known: Unknowns[Scene]
    covariance: Unknowns[Scene]
    profiles: Profiles
    shapes: GainShapes | None

    @classmethod
    def of(cls, prepared: Prepared, seed: int, progress: Progress) -> "Fitted":
        """Settle the covariance's parameters, then the gain model's, and then the known sky's."""
        settings, axes = prepared.settings, prepared.visibilities.axes
        scene = (settings.calibrator.beam or settings.beam, settings.calibrator.sky)
        in_known, in_covariance = unknowns.of_scene(scene, prepared.observation)
        covariance, shaping = (
            Unknowns(scene, in_covariance),
            unknowns.of_gains(settings.calibrator.gains, axes),
        )

        def fit(deviates: Real, gains: GainModel, *, refit: bool = False) -> Fit:
            known = Unknowns(covariance.at(deviates), in_known)
            trial = settings.changed(sky=known.at_medians[1], gains=gains, refit=refit)
            progress("Predicting the known sky", None)
            return known_parameters.settled(
                known,
                prepared.predict,
                lambda each: best_fit(trial, prepared.block(each), seed, progress),
            )

        gains = shaping.at_medians
        chosen: Real = np.zeros(0)
        profiles = Profiles.of(len(covariance), lambda at: fit(at, gains).peak.log_evidence)
        if len(shaping):
            first = FreeFit.of(fit(profiles.best, gains))
            progress("Scanning the gain model's parameters", None)
            chosen = best_deviates(shaping, first, axes)
        best = fit(profiles.best, shaping.at(chosen), refit=settings.calibrator.refit)
        parameters, top = best.model.posterior.parameters, best.peak.fit
        if not parameters.within_bounds(top.mean[None], top.mean)[0]:
            low, high = parameters.basis.limits
            raise InputError(f"The gain amplitude is outside its prior range, {low:g} to {high:g}.")
        free = FreeFit.beside(best)
        return cls(
            prepared=prepared,
            best=best,
            free=free,
            known=Unknowns(scene, in_known),
            covariance=covariance,
            profiles=profiles,
            shapes=GainShapes.about(chosen, shaping, free or FreeFit.of(best), axes)
            if len(shaping)
            else None,
        )

    @property
    def log_volume(self) -> float:
        """What is to be added to the ln Z of `best`, for the parameters that it holds fixed."""
        return self.profiles.log_volume + (self.shapes.log_volume if self.shapes else 0)
