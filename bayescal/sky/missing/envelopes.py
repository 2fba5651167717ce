"""A prior on the missing sky that needs no beam model."""

from typing import ClassVar

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Real
from bayescal.core.priors import LogNormal, Prior, with_values
from bayescal.sky.base import Envelopes, FittedSky
from bayescal.sky.covariance import real_blocks
from bayescal.sky.envelope_kernel import (
    ENVELOPES,
    FALLS,
    PRIVATE,
    SHARED,
    EnvelopeKernel,
    Points,
)
from bayescal.sky.observation import Observation
from bayescal.sky.spectra import PowerLaw, SpectralModel


@attrs.frozen(kw_only=True)
class FittedEnvelopes(FittedSky):
    """Missing sky and beam errors, on any number of baselines and with no beam model.

    White skies are seen through nested envelopes, from the main lobe to the horizon, whose powers
    are measured from the data. The known sky is split by direction, and each part may be wrong.

    Attributes:
        rms: A factor on the measured amplitudes.
        distortion: The size of the errors in the shape of the beam's main lobe, or a prior on it.
        sidelobe_error: The fractional error of each part of the known sky that came through
            sidelobes, or a prior on it.
    """

    smooth_in_time: ClassVar[bool] = True
    scales: ClassVar[tuple[str, ...]] = ("rms", "distortion", "sidelobe_error")

    rms: float = fields.quantity(default=1.0, within=(1e-6, 1e6))
    spectrum: SpectralModel = fields.part(SpectralModel, default=PowerLaw(-2.8, index_scatter=0.2))
    distortion: float | Prior = fields.quantity(
        default=LogNormal(median=0.01, sigma=2.0), within=(1e-9, 1e3), fittable=True
    )
    sidelobe_error: float | Prior = fields.quantity(
        default=LogNormal(median=0.1, sigma=1.0), within=(1e-9, 1e3), fittable=True
    )

    def envelopes(self) -> Envelopes | None:
        # The fast likelihood uses the kernel, and would pass over a subclass's own covariance.
        return self if type(self).covariance is FittedEnvelopes.covariance else None

    def measured(self, powers: Real, freqs: Real) -> FittedSky:
        """Return it with the powers, shape (fall, envelope), that were measured with `kernel`."""
        middle = with_values(self.spectrum, {}).mean(freqs[[0, -1]].mean(keepdims=True))
        settings = {name: getattr(self, name) for name in attrs.fields_dict(FittedEnvelopes)}
        return _MeasuredEnvelopes(**settings, powers=tuple((powers / middle**2).ravel()))

    def errors(self, name: str) -> dict[str, float | Prior]:
        """Return the sizes of the known sky's errors as hyperparameters of a term of this name."""
        return {
            f"{name}.distortion": self.distortion,
            f"{name}.sidelobe_error": self.sidelobe_error,
        }

    def kernel(self, observation: Observation) -> EnvelopeKernel:
        """Return the covariances of the envelopes with this spectrum, for 1 Jy² at mid-band."""
        spectrum, freqs = with_values(self.spectrum, {}), observation.axes.freqs
        mean = spectrum.mean(freqs) / spectrum.mean(freqs[[0, -1]].mean(keepdims=True))
        return EnvelopeKernel(observation, np.outer(mean, mean) * spectrum.scatter(freqs))

    def _powers(self) -> Real:
        """Until they are measured, each envelope has 1 Jy² on a baseline of one aperture."""
        return np.ones((len(FALLS), len(ENVELOPES))) / len(FALLS)

    def covariance(self, observation: Observation) -> Real:
        times, channels, groups = observation.shape
        kernel, powers = EnvelopeKernel(observation, np.ones((channels, channels))), self._powers()
        grid = np.indices((times, channels)).reshape(2, -1)
        points = [Points(baseline, *grid) for baseline in observation.baselines]
        result = np.empty((2, times * channels, groups) * 2)
        for row, first in enumerate(points):
            for column, second in enumerate(points[: row + 1]):
                envelopes = SHARED + PRIVATE * (row == column)
                plain = kernel.between(first, second, powers, envelopes)
                pseudo = kernel.between(first, second.mirrored, powers, SHARED)
                block = real_blocks(plain, pseudo)
                result[:, :, row, :, :, column] = block.transpose(0, 2, 1, 3)
                result[:, :, column, :, :, row] = block.transpose(1, 3, 0, 2)
        return result.reshape(2 * times * channels * groups, -1)


@attrs.frozen(kw_only=True)
class _MeasuredEnvelopes(FittedEnvelopes):
    """`FittedEnvelopes` with its powers fixed, as the exact likelihood needs it.

    Attributes:
        powers: In Jy² at mid-band and over the spectrum's square there, by fall and envelope.
    """

    powers: tuple[float, ...]

    def _powers(self) -> Real:
        return np.reshape(self.powers, (len(FALLS), -1))
