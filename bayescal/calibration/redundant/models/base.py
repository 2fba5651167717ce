"""What a block's posterior must supply, whichever likelihood it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import attrs
import numpy as np

from bayescal.calibration.redundant.block.beam_errors import BeamErrors
from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.calibration.redundant.models.starting_point import StartingPoint
from bayescal.core.data import Complex, Real
from bayescal.core.priors import Prior
from bayescal.core.progress import Progress
from bayescal.inference.likelihood import States
from bayescal.inference.optimise import Peak
from bayescal.inference.posterior import Posterior
from bayescal.results.solution import GainSamples, SkyFit


@attrs.frozen(kw_only=True, eq=False)
class SkyAtPeak:
    """The fitted sky at one state of the gains.

    Attributes:
        missing: Shape (time, frequency, group), in Jy.
        modes: How many real modes it has.
        freedom: How many degrees of freedom they take from the data.
        excess: How far it strays from its prior, in σ.
        misfit: Any χ² that the residuals do not show.
        coefficients: Of the `BeamErrors`, if they were fitted.
    """

    missing: Complex
    modes: int
    freedom: float
    excess: float = 0.0
    misfit: float = 0.0
    coefficients: Real | None = None


class BlockModel(ABC):
    """One block with its components evaluated.

    Attributes:
        block: The data and the known sky.
        known: What the known sky's own visibilities tell.
        beam_errors: The ways in which that sky may be wrong.
        plain: The solution without a fitted sky.
        posterior: Of the gains and the hyperparameters.
        errors: Those hyperparameters that are the sizes of the beam's errors.
    """

    block: Block
    known: SplitSky
    beam_errors: BeamErrors
    plain: PlainSolution
    posterior: Posterior
    errors: dict[str, float | Prior]

    @abstractmethod
    def climb(self, *, anneal: bool, seed: int, progress: Progress) -> tuple[StartingPoint, Peak]:
        """Find the posterior's peak."""

    @abstractmethod
    def sky_at(self, state: States) -> SkyAtPeak:
        """Return the fitted sky given one state."""

    @abstractmethod
    def sky_fit(self, samples: GainSamples, x: Real, theta: Real, seed: int) -> SkyFit:
        """Return the sky at the mean gains, for samples and their coefficients and θ."""

    @abstractmethod
    def template_coefficients(self, state: States, rng: np.random.Generator | None = None) -> Real:
        """Return the mean of those of `block.templates` given one state, or with `rng` a draw."""

    def shortcut(self, peak: States) -> Callable[[States], Real] | None:
        """Return a quicker ln L for states near the peak, if there is one."""
        return None

    def with_sky(
        self, missing: Complex, std: Real, terms: dict[str, Complex], sky_map: Real | None = None
    ) -> SkyFit:
        """Put a fitted sky beside the block's data. The first of `terms` is whatever is left."""
        block, (rest, *others) = self.block, terms or [None]
        return SkyFit(
            baselines=block.observation.baselines,
            ideal_baselines=block.ideal_baselines,
            subarray_steps=block.steps if block.steps.size else None,
            data=block.data,
            weights=block.weights,
            known=block.known,
            missing=missing,
            missing_std=std,
            missing_map=sky_map,
            main_term=rest,
            other_terms={name: terms[name].astype(np.complex64) for name in others if name},
        )
