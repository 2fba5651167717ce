"""The composition of components into one calibration."""

from pathlib import Path

import attrs
from threadpoolctl import threadpool_limits

from bayescal import fields
from bayescal.calibration.fitting import Fitted, Prepared
from bayescal.calibration.likelihood import Likelihood
from bayescal.calibration.settings import Settings
from bayescal.calibration.solving import solve
from bayescal.core.cache import Cache
from bayescal.core.data import Visibilities
from bayescal.core.errors import InputError, PrecisionError
from bayescal.core.priors import LogNormal, Prior, nested_priors
from bayescal.core.progress import Progress, silent
from bayescal.gains.base import GainModel
from bayescal.gains.spectral import FreeGains
from bayescal.instrument.arrays import Array, placed
from bayescal.instrument.beams import Beam
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE
from bayescal.reduction.noise import AutomaticNoise, Noise
from bayescal.results.solution import Solution
from bayescal.samplers.base import Sampler
from bayescal.samplers.importance import ImportanceSampler
from bayescal.sky.base import SkyComponent
from bayescal.sky.known.model_files import ModelFiles
from bayescal.sky.missing.automatic import is_unknown


@attrs.frozen(kw_only=True)
class Calibrator:
    """A model of an observation, and the means to fit it.

    Standard absolute calibration is a known sky with free gains. BayesCal adds fitted sky,
    as in `Calibrator(sky=[known, AutomaticSky()])`, which is the command line's default.

    Attributes:
        sky: Known and fitted components. At least one must be known: it sets the flux scale.
        array: Antenna positions to use in place of the data's own.
        beam: By default, an Airy beam of the data's dish diameter.
        gains: How the gains may vary.
        sampler: What explores the posterior.
        noise: How σ is told from the data.
        noise_scale: A factor on σ, or a prior on it.
        max_baseline: Longer baselines are left out of the fit. By default all are used, except
            that a fitted sky in the exact likelihood stops at twice the shortest.
        min_baseline: Shorter baselines are left out of the fit.
        weights: "noise" weights the data by 1/σ². "equal" weights all groups alike, which makes
            plain absolute calibration less prone to the diffuse sky.
        likelihood: "fast" costs in proportion to the groups, and serves `FittedEnvelopes`.
            "exact" serves any fitted sky. "automatic" takes the fast one where it can.
        refit: Whether to fit again without channels that fit badly. They are flagged either way.
        tolerance: Baselines closer than this are redundant.
        optimiser: How the slopes' peak is found before Newton's method refines it.
        memory_limit: A block that would need more loses its longest baselines.
    """

    sky: tuple[SkyComponent, ...] = fields.parts(SkyComponent)
    array: Array | None = fields.part(Array, default=None)
    beam: Beam | None = fields.part(Beam, default=None)
    gains: GainModel = fields.part(GainModel, default=FreeGains())
    sampler: Sampler = fields.part(Sampler, default=ImportanceSampler())
    noise: Noise = fields.part(Noise, default=AutomaticNoise())
    noise_scale: float | Prior = fields.quantity(
        default=LogNormal(median=1.0, sigma=1.0), within=(1e-9, 1e9), fittable=True
    )
    max_baseline: float | None = fields.quantity("m", default=None, within=(0.01, 1e7))
    min_baseline: float | None = fields.quantity("m", default=None, within=(0, 1e7))
    weights: str = fields.choice("noise", "equal", default="noise")
    likelihood: str = fields.choice("automatic", "fast", "exact", default="automatic")
    refit: bool = fields.flag(default=True)
    tolerance: float = fields.quantity("m", default=DEFAULT_TOLERANCE, within=(1e-6, 10))
    optimiser: str = fields.choice("grid", "dual_annealing", default="grid")
    memory_limit: float = fields.quantity("byte", default="8 GB", within=(1e6, 1e15))

    def __attrs_post_init__(self) -> None:
        if all(map(is_unknown, self.sky)):
            raise InputError(
                "There is no known sky to set the flux scale. Give model visibilities with "
                "--model, or a known component under [[sky]]."
            )
        known = [part for part in self.sky if not is_unknown(part)]
        if nested_priors(self.beam) and all(isinstance(part, ModelFiles) for part in known):
            raise InputError(
                "The beam's parameters cannot be fitted against model files alone, which were made "
                "with a beam of their own. Give numbers, or the sky as a map or a catalogue."
            )
        if nested_priors((self.array, self.noise, self.sampler)):
            raise InputError(
                "Parameters of the array, the noise and the sampler cannot be fitted: they decide "
                "which data the fit sees. Give numbers. For the noise, fit noise_scale."
            )
        if self.weights == "equal" and any(component.fitted_terms() for component in self.sky):
            raise InputError(
                "Equal weights are for plain absolute calibration: a fitted sky sets the weights "
                "itself. Add --method abscal."
            )

    def calibrate(
        self,
        visibilities: Visibilities,
        *,
        seed: int = 0,
        progress: Progress = silent,
        cache: Cache | None = None,
        checkpoint: str | Path | None = None,
    ) -> Solution:
        """Return the posterior of the gains.

        Args:
            visibilities: One block, as `read_visibilities` gives it.
            seed: The same seed gives the same samples.
            progress: Called with the name of each stage and its finished fraction.
            cache: Pass one to several calls to share the sky's visibilities and covariance.
            checkpoint: A file in which the sampler's work is kept. If the same call was
                interrupted before, it resumes from there.
        """
        # Threads slow matrices this small. Cores are better spent on separate blocks.
        with threadpool_limits(1):
            return solve(
                self._fitted(visibilities, seed, progress, cache), seed, progress, checkpoint
            )

    def likelihood_of(
        self, visibilities: Visibilities, *, seed: int = 0, cache: Cache | None = None
    ) -> Likelihood:
        """Return the likelihood that `calibrate` would sample, having found its peak."""
        with threadpool_limits(1):
            return Likelihood(self._fitted(visibilities, seed, silent, cache))

    def _fitted(
        self, visibilities: Visibilities, seed: int, progress: Progress, cache: Cache | None
    ) -> Fitted:
        if seed < 0:
            raise InputError(f"The seed must not be negative, but is {seed}.")
        if not isinstance(visibilities, Visibilities):
            raise InputError(
                f"Expected Visibilities, not a {type(visibilities).__name__}. Read files with "
                "bayescal.read_visibilities."
            )
        data = attrs.evolve(visibilities, antennas=placed(self.array, visibilities.antennas))
        settings = Settings.of(self, data.antennas, data.pairs, [data.axes])
        prepared = Prepared.of(settings, data, cache or Cache())
        try:
            return Fitted.of(prepared, seed, progress)
        except PrecisionError:
            if not isinstance(self.noise_scale, Prior):
                raise
        # Data that are free of noise send a fitted scale to zero. χ² will show the rest.
        note = "The data seem free of noise, so the noise scale is held at 1."
        held = attrs.evolve(settings.changed(noise_scale=1.0), notes=(*settings.notes, note))
        return Fitted.of(attrs.evolve(prepared, settings=held), seed, progress)
