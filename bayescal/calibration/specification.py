"""What a calibration assumes, apart from the solver that fits it."""

import attrs

from bayescal import fields
from bayescal.core.errors import InputError
from bayescal.core.priors import LogNormal, Prior, nested_priors
from bayescal.gains.base import GainModel
from bayescal.gains.spectral import FreeGains
from bayescal.instrument.arrays import Array
from bayescal.instrument.beams import Beam
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE
from bayescal.reduction.noise import AutomaticNoise, Noise
from bayescal.samplers.base import Sampler
from bayescal.samplers.importance import ImportanceSampler
from bayescal.sky.base import FittedSky, SkyComponent

CHECKS = ("rival_prior", "band_means", "free_gains", "swapped_feeds")
"""What is done beside the fit itself. docs/method.md describes each."""


@attrs.frozen(kw_only=True)
class Specification:
    """The components and settings of a `Calibrator`, which describes them."""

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
    checks: tuple[str, ...] = fields.choices(*CHECKS, default=CHECKS)
    tolerance: float = fields.quantity("m", default=DEFAULT_TOLERANCE, within=(1e-6, 10))
    optimiser: str = fields.choice("grid", "dual_annealing", default="grid")
    memory_limit: float = fields.quantity("byte", default="8 GB", within=(1e6, 1e15))

    def __attrs_post_init__(self) -> None:
        if not (known := known_parts(self)):
            raise InputError(
                "There is no known sky to set the flux scale. Give model visibilities with "
                "--model or --model-column, a calibrator with --point-source, or a known "
                "component under [[sky]]."
            )
        if nested_priors(self.beam) and all(part.stored_in() for part in known):
            raise InputError(
                "The beam's parameters cannot be fitted against model files alone, which were made "
                "with a beam of their own. Give numbers, or the sky as a map or a catalogue."
            )
        if nested_priors((self.array, self.noise, self.sampler)):
            raise InputError(
                "Parameters of the array, the noise and the sampler cannot be fitted: they decide "
                "which data the fit sees. Give numbers. For the noise, fit noise_scale."
            )
        if self.weights == "equal" and fitted_terms(self):
            raise InputError(
                "Equal weights are for plain absolute calibration: a fitted sky sets the weights "
                "itself. Add --method abscal."
            )


def known_parts(spec: Specification) -> list[SkyComponent]:
    """Return the components of the sky that set the flux scale."""
    return [part for part in spec.sky if part.has_known_part()]


def fitted_terms(spec: Specification) -> list[FittedSky]:
    """Return the unknown parts of the sky."""
    return [term for part in spec.sky for term in part.fitted_terms()]


def adapts(spec: Specification) -> bool:
    """Tell whether the sky has a component that leaves the choice of prior to the data."""
    return any(part.chosen(exact=True) != (part,) for part in spec.sky)
