"""A block's data averaged over redundant groups, ready to be put beside any sky."""

import attrs
import numpy as np

from bayescal.calibration.bursts import burst_warning
from bayescal.calibration.redundant.block import interference
from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.block.prediction import Prediction
from bayescal.calibration.settings import Settings
from bayescal.calibration.unknowns import Scene
from bayescal.core.cache import Cache
from bayescal.core.data import Visibilities
from bayescal.core.priors import at_medians
from bayescal.reduction import grouping
from bayescal.reduction.degeneracies import jump_warnings
from bayescal.sky.observation import Observation


@attrs.frozen(kw_only=True, eq=False)
class GroupedBlock:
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
    def of(cls, settings: Settings, visibilities: Visibilities, cache: Cache) -> "GroupedBlock":
        """Weight and average the data."""
        spec = settings.spec
        grouped = grouping.reduce(visibilities, spec.noise, settings.max_baseline, spec.tolerance)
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
                pointing=visibilities.pointing,
            ),
        )

    def predict(self, scene: Scene) -> Prediction:
        """Return the known sky and the templates of a scene."""
        return Prediction.of(
            scene[1], attrs.evolve(self.observation, beam=scene[0]), self.observation
        )

    def block(self, prediction: Prediction) -> Block:
        """Put a prediction beside the data, less those that hold interference."""
        block, data = self._unscreened(prediction), self.visibilities
        # Raw data have been searched for transients on their way to these averages.
        searched = isinstance(data, grouping.AveragedVisibilities)
        if not searched and (bursts := interference.bursts_in(block)).any():
            # The noise is measured again, because the bursts have counted towards it.
            spec, clean = self.settings.spec, data.nsamples * ~bursts[..., None]
            grouped = grouping.reduce(
                attrs.evolve(data, nsamples=clean),
                spec.noise,
                self.settings.max_baseline,
                spec.tolerance,
            )
            block = attrs.evolve(self, grouped=grouped)._unscreened(prediction)
            warning = burst_warning(bursts, data.axes)
            block = attrs.evolve(block, bursts=bursts, warnings=(*block.warnings, warning))
        # Models that are compared must keep the same channels, as they do without `refit`.
        return interference.without_transmitters(block) if self.settings.spec.refit else block

    def _unscreened(self, prediction: Prediction) -> Block:
        spec, data, gains = (
            self.settings.spec,
            self.visibilities,
            self.grouped.relative_gains,
        )
        basis = at_medians(spec.gains).checked_basis(data.axes)
        block = Block.of(
            self.grouped,
            prediction,
            self.observation,
            basis,
            spec.tolerance,
            spec.min_baseline or 0,
            data.antennas.numbers,
        )
        if gains is None or basis.free_in_time or self.grouped.gauge_fixed:
            return block
        longest = float(np.hypot(*block.ideal_baselines.T).max())
        return attrs.evolve(
            block, warnings=(*block.warnings, *jump_warnings(gains, data.antennas, longest))
        )
