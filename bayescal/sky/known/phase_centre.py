"""A calibrator source in the middle of the field that the data track."""

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Complex, wavenumber
from bayescal.core.errors import InputError
from bayescal.core.priors import Fittable
from bayescal.sky.base import SkyComponent
from bayescal.sky.observation import Observation


@attrs.frozen(kw_only=True)
class PhaseCentreSource(SkyComponent):
    """One unpolarised source at the phase centre, with S ∝ ν^index.

    It is seen through no beam, so the gains take in the response towards it.

    Attributes:
        flux: Stokes I at `frequency`.
        frequency: It is needed only with an index.
    """

    flux: Fittable = fields.quantity("Jy", default=1.0, within=(1e-12, 1e12), fittable=True)
    index: Fittable = fields.quantity(default=0.0, within=(-10, 10), fittable=True)
    frequency: float | None = fields.quantity("Hz", default=None, within=fields.FREQUENCY_RANGE)

    def __attrs_post_init__(self) -> None:
        if self.frequency is None and self.index != 0:
            raise InputError("A source with an index needs the frequency at which it has its flux.")

    def visibilities(self, observation: Observation) -> Complex:
        if observation.pol[0] != observation.pol[1]:
            return np.zeros(observation.shape, dtype=complex)
        paths, pointing = observation.phase_paths, observation.pointing
        if pointing and len(pointing.centres) > 1:
            raise InputError(
                f"The data track {len(pointing.centres)} fields, and one source is not at the "
                "centre of them all. Split the calibrator's scans into a file of their own."
            )
        if paths is None and pointing:
            raise InputError(
                "A source at the phase centre needs a solver that fits each antenna. Use "
                "--solver sky."
            )
        if paths is None:
            raise InputError(
                "The data are not phased to a field, so they have no phase centre for a source. "
                'Give its position under [[sky]] with kind = "point_source", or use --model.'
            )
        freqs = observation.axes.freqs[:, None]
        spectrum = self.flux * (freqs / (self.frequency or 1.0)) ** self.index
        return spectrum * np.exp(1j * wavenumber(freqs) * paths[:, None])
