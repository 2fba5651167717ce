"""Filling in those of a calibration's settings that depend on the data."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from bayescal.calibration.specification import Specification
from bayescal.core.data import Antennas, Axes, Integer
from bayescal.core.priors import at_medians
from bayescal.core.remarks import remarks_on
from bayescal.instrument.beams import AiryBeam, Beam

# Measured: a block's data, weights and model, with the copies that reading and averaging make.
_BYTES_A_VISIBILITY = 150


@attrs.frozen(kw_only=True, eq=False)
class Settings:
    """A specification with nothing left to choose.

    Attributes:
        spec: With its defaults filled in.
        beam: Its beam, at the medians of any priors.
        max_baseline: Its cut, in m.
        memory: The bytes that its largest block needs.
        notes: What was chosen.
        automatic: Whether a prior of higher evidence may take the place of its fitted sky.
    """

    spec: Specification
    beam: Beam
    max_baseline: float
    memory: float
    notes: tuple[str, ...]
    automatic: bool = False

    @classmethod
    def of(
        cls, spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
    ) -> "Settings":
        """Choose the beam, and take all baselines unless there is a cut."""
        beam, notes = beam_for(spec, antennas)
        lengths = np.hypot(*antennas.baselines(pairs)[:, :2].T)
        cut = spec.max_baseline or round(float(lengths.max()) + spec.tolerance, 2)
        samples = max(np.prod(axes.shape, dtype=float) for axes in blocks)
        given = {name: getattr(spec, name) for name in attrs.fields_dict(Specification)}
        return cls(
            spec=attrs.evolve(Specification(**given), beam=beam, max_baseline=cut),
            beam=at_medians(beam),
            max_baseline=cut,
            memory=float(_BYTES_A_VISIBILITY * samples * np.count_nonzero(lengths <= cut)),
            notes=(*notes, *remarks_on(spec)),
        )

    def changed(self, **arguments: Any) -> "Settings":
        """Replace some arguments of the specification."""
        return attrs.evolve(self, spec=attrs.evolve(self.spec, **arguments))


def beam_for(spec: Specification, antennas: Antennas) -> tuple[Beam, list[str]]:
    """Return the given beam or else an Airy one, with a note if its size is a guess."""
    if spec.beam is not None:
        return spec.beam, []
    if antennas.diameter:
        return AiryBeam(diameter=antennas.diameter), []
    beam = AiryBeam()
    return beam, [
        f"The data give no dish diameter, so the beam is that of {beam.diameter:g} m, as HERA's "
        "is. For another telescope, give its beam."
    ]
