"""Beams that pyuvdata can evaluate."""

from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from bayescal import fields
from bayescal.data import Complex, Real
from bayescal.errors import InputError, unknown_name
from bayescal.formats.reading import offline, reading
from bayescal.instrument.beams import Beam
from bayescal.instrument.coordinates import Directions


@attrs.frozen(kw_only=True)
class PyuvdataBeam(Beam):
    """A pyuvdata beam file, `UVBeam` or analytic beam.

    A tabulated beam is normalised to its peak in each channel. A power beam says nothing of
    polarisation, so it is given the field directions of ideal crossed feeds.

    Attributes:
        file: Any file that `UVBeam.from_file` reads.
        model: In place of a file: a pyuvdata beam object, or the name of an analytic beam class.
        parameters: The arguments of that class, in pyuvdata's units.
        frequency: Use the beam of this frequency in every channel.
    """

    file: Path | None = fields.path(default=None)
    model: Any = None
    parameters: dict[str, Any] = attrs.field(factory=dict)
    frequency: float | None = fields.quantity("Hz", default=None, within=fields.FREQUENCY_RANGE)

    def __attrs_post_init__(self) -> None:
        if (self.file is None) == (self.model is None):
            raise InputError("A pyuvdata beam needs either a file or a model.")
        if self.parameters and not isinstance(self.model, str):
            raise InputError("parameters belong to an analytic beam that is named in model.")

    @cached_property
    def _beam(self) -> Any:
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
        beam.peak_normalize()
        return beam

    def jones(self, directions: Directions, frequency: float) -> Real | Complex:
        from pyuvdata import BeamInterface

        beam, frequency = self._beam, self.frequency or frequency
        options: dict[str, Any] = {}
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
            )[:, :, 0]
        feeds = self._east_and_north(kind)
        if kind == "efield":
            return values[:, feeds].swapaxes(0, 1)
        dipoles = directions.crossed_dipoles
        lengths = np.maximum(np.linalg.norm(dipoles, axis=1, keepdims=True), 1e-12)
        return np.sqrt(np.abs(values[0, feeds]))[:, None] * dipoles / lengths

    def _east_and_north(self, kind: str) -> list[int]:
        beam = self._beam
        if kind == "power":
            feeds = [{-5: "x", -6: "y"}.get(number) for number in beam.polarization_array]
        else:
            feeds = list(beam.feed_array)
        orientation = beam.get_x_orientation_from_feeds()
        if orientation is None or not {"x", "y"} <= set(feeds):
            raise InputError("The beam must have linear feeds x and y that point east and north.")
        return [feeds.index(feed) for feed in ("xy" if orientation == "east" else "yx")]
