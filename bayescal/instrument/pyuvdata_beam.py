"""Beams that pyuvdata can evaluate."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Complex, Json, Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.formats.reading import offline, reading
from bayescal.instrument.beams import Beam, turned
from bayescal.instrument.coordinates import Directions, unit_vectors

if TYPE_CHECKING:
    from pyuvdata import UVBeam
    from pyuvdata.analytic_beam import AnalyticBeam
else:
    # attrs lists cached properties among the type hints, which the configuration evaluates.
    AnalyticBeam = UVBeam = object


@attrs.frozen(kw_only=True)
class PyuvdataBeam(Beam):
    """A pyuvdata beam file, `UVBeam` or analytic beam.

    A tabulated beam is normalised to its peak power in each channel. A power beam says nothing of
    polarisation, so it is given the field directions of ideal crossed feeds. In an E-field beam,
    the field itself decides which feed is the east one.

    Attributes:
        file: Any file that `UVBeam.from_file` reads.
        model: In place of a file: a pyuvdata beam object, or the name of an analytic beam class.
        parameters: The arguments of that class, in pyuvdata's units.
        frequency: Use the beam of this frequency in every channel.
    """

    file: Path | None = fields.path(default=None)
    model: object = None
    parameters: Json = attrs.field(factory=dict)
    frequency: float | None = fields.quantity("Hz", default=None, within=fields.FREQUENCY_RANGE)

    def __attrs_post_init__(self) -> None:
        if (self.file is None) == (self.model is None):
            raise InputError("A pyuvdata beam needs either a file or a model.")
        if self.parameters and not isinstance(self.model, str):
            raise InputError("parameters belong to an analytic beam that is named in model.")

    @cached_property
    def _beam(self) -> "UVBeam | AnalyticBeam":
        from pyuvdata import UVBeam, analytic_beam

        if self.file is not None:
            with reading(self.file, "a beam"):
                beam = UVBeam.from_file(str(self.file))
        elif isinstance(self.model, str):
            known = [
                name
                for name in dir(analytic_beam)
                if name.endswith("Beam") and "Analytic" not in name
            ]
            if self.model not in known:
                raise unknown_name("analytic beam", self.model, known)
            try:
                return getattr(analytic_beam, self.model)(**self.parameters)
            except (TypeError, ValueError) as error:
                raise InputError(f"{self.model}: {error}") from error
        elif isinstance(self.model, UVBeam):
            beam = self.model.copy()
        else:
            return self.model
        return _prepared(beam)

    def jones(self, directions: Directions, frequency: float) -> Real | Complex:
        return self._evaluate(directions, frequency, self._feeds)

    @cached_property
    def _feeds(self) -> list[int]:
        """The places of the east and the north feed among the beam's own."""
        beam = self._beam
        power = getattr(beam, "beam_type", None) == "power"
        names = (
            [{-5: "x", -6: "y"}.get(n) for n in beam.polarization_array]
            if power
            else list(beam.feed_array)
        )
        orientation = beam.get_x_orientation_from_feeds()
        if orientation is None or not {"x", "y"} <= set(names):
            raise InputError("The beam must have linear feeds x and y that point east and north.")
        feeds = [names.index(name) for name in ("xy" if orientation == "east" else "yx")]
        # Headers are often wrong about this, and the field near the zenith cannot be.
        ring = Directions(unit_vectors(np.arange(8) * np.pi / 4, np.full(8, 1.52)))
        jones = self._evaluate(ring, getattr(beam, "freq_array", [150e6])[0], feeds)
        overlap = (np.abs(np.einsum("fcd,gcd->fgd", jones, ring.crossed_dipoles)) ** 2).sum(axis=2)
        return feeds[::-1] if np.trace(overlap) < 0.1 * overlap.sum() else feeds

    def _evaluate(
        self, directions: Directions, frequency: float, feeds: list[int]
    ) -> Real | Complex:
        from pyuvdata import BeamInterface

        beam, frequency = self._beam, self.frequency or frequency
        options: dict[str, str] = {}
        if (freqs := getattr(beam, "freq_array", None)) is not None:
            if not freqs.min() - 1 <= frequency <= freqs.max() + 1:
                raise InputError(
                    f"The beam covers {freqs.min() / 1e6:g} to {freqs.max() / 1e6:g} MHz, not "
                    f"{frequency / 1e6:g} MHz. Set its frequency to use one channel throughout."
                )
            options["freq_interp_kind"] = "cubic" if len(freqs) > 3 else "linear"
        kind = getattr(beam, "beam_type", "efield")
        with offline():
            values = BeamInterface(beam, beam_type=kind).compute_response(
                az_array=directions.azimuth,
                za_array=directions.zenith_angle,
                freq_array=np.array([frequency]),
                **options,
            )[:, feeds, 0]
        if kind == "power":
            dipoles = directions.crossed_dipoles
            lengths = np.maximum(np.linalg.norm(dipoles, axis=1, keepdims=True), 1e-12)
            return np.sqrt(np.abs(values[0]))[:, None] * dipoles / lengths
        if getattr(beam, "pixel_coordinate_system", None) == "healpix":
            values = turned(values, -directions.azimuth)
        return values.swapaxes(0, 1)


def _prepared(beam: "UVBeam") -> "UVBeam":
    """Normalise a `UVBeam` in place, and make a HEALPix one fit to interpolate."""
    efield, values = beam.beam_type == "efield", beam.data_array
    # pyuvdata's own normalisation is to the largest field component, which can be √2 too small.
    size = np.sqrt((np.abs(values) ** 2).sum(axis=0, keepdims=True)) if efield else np.abs(values)
    beam.data_array = values / size.max(axis=(0, 1, *range(3, values.ndim)), keepdims=True)
    if beam.pixel_coordinate_system != "healpix":
        return beam
    import healpy

    # Some files were shrunk to a coarser grid and kept their old nside.
    if healpy.isnpixok(beam.Npixels) and beam.pixel_array.max() == beam.Npixels - 1:
        beam.nside = healpy.npix2nside(beam.Npixels)
    every = np.arange(12 * beam.nside**2)
    zenith_angle, azimuth = healpy.pix2ang(beam.nside, every, nest=beam.ordering == "nested")
    if np.setdiff1d(every[zenith_angle < np.radians(89)], beam.pixel_array).size:
        raise InputError("The beam's pixels do not cover the sky down to the horizon.")
    whole = np.zeros((*values.shape[:-1], len(every)), dtype=values.dtype)
    whole[..., beam.pixel_array] = beam.data_array
    # About the zenith, the azimuth vector turns too fast to interpolate components along it.
    beam.data_array = turned(whole, azimuth) if efield else whole
    beam.pixel_array, beam.Npixels = every, len(every)
    if efield:
        beam.basis_vector_array = np.repeat(np.eye(2)[..., None], len(every), axis=2)
    return beam
