"""Spectra of brightness temperature."""

from abc import ABC, abstractmethod
from typing import ClassVar

import attrs
import numpy as np
from scipy.interpolate import PchipInterpolator

from bayescal import fields
from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Fittable


@attrs.frozen(kw_only=True)
class SpectralModel(ABC):
    """How brightness temperature varies with frequency.

    A field declared with `quantity(fittable=True)` may hold a prior, if only `mean` depends on it.

    Attributes:
        reference: The frequency ν₀ at which amplitudes are quoted.
        smooth: True promises that `mean` has no features as narrow as the band, which is faster.
    """

    smooth: ClassVar[bool] = False

    reference: float = fields.quantity("Hz", default=150e6, within=fields.FREQUENCY_RANGE)

    @abstractmethod
    def mean(self, freqs: Real) -> Real:
        """Return T(ν) / T(ν₀), shape (frequency,), for frequencies in Hz."""

    def scatter(self, freqs: Real) -> Real:
        """Return ⟨T(ν) T(ν′)⟩ over the sky, relative to that of the mean spectrum.

        The shape is (frequency, frequency). All ones, the default, means one spectrum everywhere.
        """
        return np.ones((len(freqs), len(freqs)))


def _index_first(
    cls: type, declared: list["attrs.Attribute[object]"]
) -> list["attrs.Attribute[object]"]:
    """Let the index alone be positional, as in `PowerLaw(-2.6)`."""
    return [field.evolve(kw_only=field.name != "index") for field in declared]


@attrs.frozen(field_transformer=_index_first)
class PowerLaw(SpectralModel):
    """T ∝ x^index with x = ν/ν₀.

    Attributes:
        index: Of brightness temperature: 2 less than that of flux density. It may be a prior.
        index_scatter: The standard deviation s of the index over the sky. It multiplies the
            covariance by exp(½ s² ln²(x x′)).
    """

    smooth: ClassVar[bool] = True

    index: Fittable = fields.quantity(default=-2.6, within=(-10, 10), fittable=True)
    index_scatter: float = fields.quantity(default=0.0, within=(0, 2))

    def mean(self, freqs: Real) -> Real:
        return (freqs / self.reference) ** self.index

    def scatter(self, freqs: Real) -> Real:
        logs = np.log(freqs / self.reference)
        return np.exp((self.index_scatter * np.add.outer(logs, logs)) ** 2 / 2)


@attrs.frozen(field_transformer=_index_first)
class CurvedPowerLaw(PowerLaw):
    """T ∝ x^(index + curvature ln x) with x = ν/ν₀. Index and curvature may be priors."""

    curvature: Fittable = fields.quantity(default=0.0, within=(-50, 50), fittable=True)

    def mean(self, freqs: Real) -> Real:
        x = freqs / self.reference
        return x ** (self.index + self.curvature * np.log(x))


@attrs.frozen(kw_only=True)
class TabulatedSpectrum(SpectralModel):
    """Positive values of any scale at given frequencies, joined smoothly in log–log space.

    The table must cover the data's band and the reference frequency.
    """

    freqs: tuple[float, ...] = fields.quantities("Hz", within=fields.FREQUENCY_RANGE)
    values: tuple[float, ...] = fields.quantities(within=(1e-300, np.inf))

    def __attrs_post_init__(self) -> None:
        if not len(set(self.freqs)) == len(self.freqs) == len(self.values) >= 2:
            raise InputError("A tabulated spectrum needs one value at each of 2 or more freqs.")
        self.mean(np.array([self.reference]))

    def mean(self, freqs: Real) -> Real:
        wanted, order = np.r_[freqs, self.reference], np.argsort(self.freqs)
        outside = wanted[(wanted < min(self.freqs)) | (wanted > max(self.freqs))]
        if outside.size:
            raise InputError(
                f"The tabulated spectrum covers {min(self.freqs) / 1e6:g} to "
                f"{max(self.freqs) / 1e6:g} MHz, not {outside[0] / 1e6:g} MHz. It must cover the "
                "band and its reference frequency."
            )
        logs = PchipInterpolator(np.log(self.freqs)[order], np.log(self.values)[order])(
            np.log(wanted)
        )
        return np.exp(logs[:-1] - logs[-1])
