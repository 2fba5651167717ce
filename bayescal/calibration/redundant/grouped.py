"""A block's data averaged over redundant groups, ready to be put beside any sky."""

import attrs
import numpy as np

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
        """Put a prediction beside the data."""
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
