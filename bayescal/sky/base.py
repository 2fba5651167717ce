"""What every part of the sky must supply."""

from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from typing import ClassVar, Protocol

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Complex, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior, check_std
from bayescal.instrument.redundancy import SharedVisibilities
from bayescal.sky.envelope_kernel import EnvelopeKernel
from bayescal.sky.observation import Observation
from bayescal.sky.spectra import SpectralModel


@attrs.frozen(kw_only=True, eq=False)
class Templates:
    """Visibilities, each with a real coefficient that is Gaussian about zero.

    Attributes:
        shapes: Shape (time, frequency, baseline, template), in Jy. The first two axes may have
            length 1. For a complex coefficient, give a template and i times it.
        std: Of the coefficients: one number, one for each template, or a prior on a common one.
    """

    shapes: Complex
    std: float | Real | Prior = 1.0

    def __attrs_post_init__(self) -> None:
        if self.shapes.ndim != 4 or not np.isfinite(self.shapes).all():
            raise InputError(
                "Templates must be finite, of shape (time, frequency, baseline, template)."
            )
        check_std(self.std, self.shapes.shape[3])


class SkyComponent(ABC):
    """A part of the sky: known emission, fitted emission, or both.

    A subclass need only write `visibilities`. The other methods say what else it can do.
    """

    @abstractmethod
    def visibilities(self, observation: Observation) -> Complex:
        """Return the known part of V = ∫ B I exp(+2πi ν b·ŝ/c) dΩ.

        It is in Jy with V_nn = I + Q, and has shape (time, frequency, baseline). NaN marks what
        the component cannot predict; those data are left out.
        """

    def shared_visibilities(self, observation: Observation) -> SharedVisibilities | None:
        """Return `visibilities` in less memory, if many baselines have the same."""
        return None

    def sampling_error(self, observation: Observation) -> Real | float:
        """Return the likely error of `visibilities` in Jy, if they are interpolated."""
        return 0.0

    def fitted_terms(self) -> tuple["FittedSky", ...]:
        """Return the parts of this component that are unknown, and marginalised."""
        return ()

    def has_known_part(self) -> bool:
        """Tell whether `visibilities` can be other than zero, and so set the flux scale."""
        return self.fitted_terms() != (self,)

    def has_templates(self) -> bool:
        """Tell whether `checked_templates` gives any."""
        return False

    def checked_templates(self, observation: Observation) -> Templates | None:
        """Return the templates whose coefficients are marginalised, if it has any."""
        return None

    def stored_in(self) -> tuple[Path, ...]:
        """Return the files from which its visibilities are read, if they are not computed.

        Such visibilities have come through a beam of their own, and their feeds carry labels.
        """
        return ()

    def with_x_orientation(self, x_orientation: str | None) -> "SkyComponent":
        """Return it as it is for data whose x feeds point "east" or "north"."""
        return self

    def chosen(self, *, exact: bool) -> tuple["SkyComponent", ...]:
        """Return the components that take its place, for the exact likelihood or the fast one."""
        return (self,)


class Envelopes(Protocol):
    """A prior whose powers are measured from the data. `FittedEnvelopes` describes it."""

    @property
    def rms(self) -> float: ...
    @property
    def spectrum(self) -> SpectralModel: ...
    @property
    def distortion(self) -> float | Prior: ...
    @property
    def sidelobe_error(self) -> float | Prior: ...
    def errors(self, name: str) -> dict[str, float | Prior]: ...
    def kernel(self, observation: Observation) -> EnvelopeKernel: ...
    def measured(self, powers: Real, freqs: Real) -> "FittedSky": ...


@attrs.frozen(kw_only=True)
class FittedSky(SkyComponent):
    """Unknown emission: a Gaussian random sky of zero mean.

    Attributes:
        rms: Its amplitude at the spectrum's reference frequency, or a prior on that.
        spectrum: How its brightness temperature varies with frequency.
        smooth_in_time: True promises that the covariance varies no faster than the fringes do, so
            that it may be interpolated in time.
        stationary: True promises that it depends on time differences only, so that blocks of
            one night may share it.
        scales: The fields that only scale Gaussian coefficients. The sampler sees a prior on one.
    """

    smooth_in_time: ClassVar[bool] = False
    stationary: ClassVar[bool] = False
    scales: ClassVar[tuple[str, ...]] = ("rms",)

    rms: float | Prior = fields.quantity(within=(1e-12, 1e12), fittable=True)
    spectrum: SpectralModel = fields.part(SpectralModel)

    @abstractmethod
    def covariance(self, observation: Observation) -> Real:
        """Return the covariance of the visibilities in Jy², for `rms` = 1 and a flat spectrum.

        A flat spectrum has the same brightness temperature at all frequencies. Rows and columns
        run over (real or imaginary part, time, frequency, baseline), flattened.
        """

    def sky_map(self, observation: Observation, pull: Complex, nside: int) -> Real | None:
        """Return the covariance of the sky with Re Σ pull* V, or None if there is no such map.

        It is taken for `rms` = 1 and a flat spectrum, in K, on a RING-ordered HEALPix grid in
        ICRS. `pull`, the weighted residual C⁻¹r of the fit, has the observation's shape.
        """
        return None

    def envelopes(self) -> Envelopes | None:
        """Return the form of this prior that the fast likelihood serves, if it has one."""
        return None

    def visibilities(self, observation: Observation) -> Complex:
        return np.zeros(observation.shape, dtype=complex)

    def fitted_terms(self) -> tuple["FittedSky", ...]:
        return (self,)


def known_visibilities(components: tuple[SkyComponent, ...], observation: Observation) -> Complex:
    """Sum the known parts of components, each checked and cached."""

    def predict(component: SkyComponent) -> Complex:
        values = np.asarray(component.visibilities(observation), dtype=complex)
        if values.shape != observation.shape:
            raise InputError(
                f"{type(component).__name__}.visibilities gave shape {values.shape}; expected "
                f"(time, frequency, baseline) = {observation.shape}."
            )
        return values

    total = np.zeros(observation.shape, dtype=complex)
    for component in components:
        key = ("known", component, *observation.full_key)
        total += observation.cache.get(key, partial(predict, component))
    return total


def shared_known(
    components: tuple[SkyComponent, ...], observation: Observation
) -> SharedVisibilities:
    """Do as `known_visibilities` does, in as little memory as the components allow."""
    known = tuple(each for each in components if each.has_known_part())
    shared = known[0].shared_visibilities(observation) if len(known) == 1 else None
    return shared or SharedVisibilities.of(known_visibilities(known, observation))
