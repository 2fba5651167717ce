"""Beams that pyuvdata can evaluate."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Complex, Json, Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.remarks import Remarking
from bayescal.formats.beam_files import standardise
from bayescal.formats.reading import offline, reading
from bayescal.instrument.beams import Beam, turned
from bayescal.instrument.coordinates import Directions, unit_vectors

if TYPE_CHECKING:
    from pyuvdata import UVBeam
    from pyuvdata.analytic_beam import AnalyticBeam
else:
    # attrs lists cached properties among the type hints, which the configuration evaluates.
    AnalyticBeam = UVBeam = object


# A beam whose table ends within 5° of the horizon counts as covering the sky, and keeps its last
# values down to the horizon. That strip holds 9% of the sky's area.
_HORIZON = np.radians(85)


@attrs.frozen(kw_only=True)
class PyuvdataBeam(Beam, Remarking):
    """A pyuvdata beam file, `UVBeam` or analytic beam.

    A tabulated beam is normalised to its peak power in each channel, and is zero beyond its table.
    A power beam or an unpolarised one is given the field directions of ideal crossed feeds. Where
    the pattern itself shows which feed is the east one, it overrules the header.

    Attributes:
        file: Any file that `UVBeam.from_file` reads.
        model: In place of a file: a pyuvdata beam object, or the name of an analytic beam class.
        parameters: The arguments of that class, in pyuvdata's units.
        frequency: Use the beam of this frequency in every channel.
    """

    labelled_feeds: ClassVar[bool] = True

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
    def _loaded(self) -> "tuple[UVBeam | AnalyticBeam, float]":
        """The beam, and the zenith angle up to which it has values."""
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
                return getattr(analytic_beam, self.model)(**self.parameters), np.pi
            except (TypeError, ValueError) as error:
                raise InputError(f"{self.model}: {error}") from error
        elif isinstance(self.model, UVBeam):
            beam = self.model.copy()
        elif isinstance(self.model, analytic_beam.AnalyticBeam):
            return self.model, np.pi
        else:
            raise InputError(
                f"model must be a pyuvdata beam or the name of one, not {self.model!r}."
            )
        max_zenith_angle = standardise(beam)
        if beam.pixel_coordinate_system == "healpix" and beam.beam_type == "efield":
            import healpy

            # About the zenith, components along the azimuth turn too fast to interpolate.
            azimuth = healpy.pix2ang(beam.nside, beam.pixel_array, nest=beam.ordering == "nested")[
                1
            ]
            beam.data_array = turned(beam.data_array, azimuth)
        return beam, max_zenith_angle

    @property
    def _kind(self) -> str:
        """Whether to ask pyuvdata for the "power" or the "efield"."""
        from pyuvdata.analytic_beam import UnpolarizedAnalyticBeam

        beam = self._loaded[0]
        return (
            "power"
            if isinstance(beam, UnpolarizedAnalyticBeam)
            else getattr(beam, "beam_type", "efield")
        )

    def _remarks(self) -> list[str]:
        name, max_zenith_angle = self.file.name if self.file else "The beam", self._loaded[1]
        remarks = []
        if self._feeds != self._stated_feeds:
            stated = self._loaded[0].get_x_orientation_from_feeds()
            remarks.append(
                f"{name} has the x orientation {stated}, but its pattern shows the other one. "
                "The pattern is followed."
            )
        if max_zenith_angle < _HORIZON:
            remarks.append(
                f"{name} ends {np.degrees(max_zenith_angle):.0f}° from the zenith, "
                "and is zero beyond."
            )
        return remarks

    def jones(self, directions: Directions, frequency: float) -> Real | Complex:
        return self._evaluate(directions, frequency, self._feeds)

    @cached_property
    def _stated_feeds(self) -> list[int]:
        """The places of the east and the north feed among the beam's own, by its header."""
        beam = self._loaded[0]
        power = self._kind == "power"
        names = (
            [{-5: "x", -6: "y"}.get(n) for n in beam.polarization_array]
            if power
            else list(beam.feed_array)
        )
        orientation = beam.get_x_orientation_from_feeds()
        if orientation is None or not {"x", "y"} <= set(names):
            raise InputError("The beam must have linear feeds x and y that point east and north.")
        return [names.index(name) for name in ("xy" if orientation == "east" else "yx")]

    @cached_property
    def _feeds(self) -> list[int]:
        """Indices of the east and north feeds, judged by the pattern. Headers are often wrong."""
        (beam, max_zenith_angle), feeds = self._loaded, self._stated_feeds
        frequency = getattr(beam, "freq_array", [150e6])[0]
        if self._kind == "efield":
            ring = Directions(unit_vectors(np.arange(8) * np.pi / 4, np.full(8, 1.52)))
            jones = self._evaluate(ring, frequency, feeds)
            overlap = (np.abs(np.einsum("fcd,gcd->fgd", jones, ring.crossed_dipoles)) ** 2).sum(
                axis=2
            )
            return feeds[::-1] if np.trace(overlap) < 0.1 * overlap.sum() else feeds
        # Near the horizon, a linear feed is weakest along its own axis.
        azimuth, altitude = np.meshgrid(np.arange(72) * np.pi / 36, np.radians(np.arange(1, 16)))
        ring = Directions(unit_vectors(azimuth.ravel(), altitude.ravel()))
        east, north = (np.abs(self._evaluate(ring, frequency, feeds)) ** 2).sum(axis=1)
        along = (east - north) @ np.cos(2 * ring.azimuth)
        swapped = max_zenith_angle >= _HORIZON and along > 0.15 * (east + north).sum()
        return feeds[::-1] if swapped else feeds

    def _evaluate(
        self, directions: Directions, frequency: float, feeds: list[int]
    ) -> Real | Complex:
        from pyuvdata import BeamInterface

        (beam, max_zenith_angle), frequency = self._loaded, self.frequency or frequency
        options: dict[str, str] = {}
        if (freqs := getattr(beam, "freq_array", None)) is not None:
            if not freqs.min() - 1 <= frequency <= freqs.max() + 1:
                raise InputError(
                    f"The beam covers {freqs.min() / 1e6:g} to {freqs.max() / 1e6:g} MHz, not "
                    f"{frequency / 1e6:g} MHz. Set its frequency to use one channel throughout."
                )
            options["freq_interp_kind"] = "cubic" if len(freqs) > 3 else "linear"
        edge = max_zenith_angle if max_zenith_angle < _HORIZON else np.pi
        kind, inside = self._kind, directions.zenith_angle <= edge
        with offline():
            values = (
                BeamInterface(beam, beam_type=kind).compute_response(
                    az_array=directions.azimuth,
                    za_array=np.minimum(directions.zenith_angle, max_zenith_angle),
                    freq_array=np.array([frequency]),
                    **options,
                )[:, feeds, 0]
                * inside
            )
        if kind == "power":
            dipoles = directions.crossed_dipoles
            lengths = np.maximum(np.linalg.norm(dipoles, axis=1, keepdims=True), 1e-12)
            return np.sqrt(np.abs(values[0]))[:, None] * dipoles / lengths
        if getattr(beam, "pixel_coordinate_system", None) == "healpix":
            values = turned(values, -directions.azimuth)
        return values.swapaxes(0, 1)
