"""What the sky solver can tell from headers alone: the memory that a block needs."""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.calibration.antennas.result import DRAWS
from bayescal.calibration.settings import Settings, beam_for
from bayescal.calibration.specification import Specification, fitted_terms, known_parts
from bayescal.core.data import Antennas, Axes, Integer
from bayescal.core.priors import at_medians
from bayescal.inference.antennas.prior import AntennaPrior

# In bytes: measured for each visibility, and estimated for each element of an antenna's matrices
# and of a stated covariance.
_A_VISIBILITY, _AN_ELEMENT, _A_COVARIANCE = 290, 130, 100


def sky_settings(
    spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
) -> Settings:
    """Do what `Solver.settings_for` describes."""
    general = Settings.of(spec, antennas, pairs, blocks)
    lengths = np.hypot(*antennas.baselines(pairs)[:, :2].T)
    used = pairs[(lengths > spec.tolerance) & (lengths <= general.max_baseline)]
    axes, count = max(blocks, key=lambda each: np.prod(each.shape)), len(np.unique(used))
    (times, channels), stated = axes.shape, any(not each.envelopes() for each in fitted_terms(spec))
    basis = at_medians(spec.gains).checked_basis(axes)
    courses = 1
    if basis.slots > 1:
        courses = AntennaPrior.of(basis, axes, *map(np.arange, axes.shape)).courses.shape[1]
    memory = (
        _A_VISIBILITY * len(used) * times * channels
        + count * channels * (_AN_ELEMENT * courses**2 * channels + 64 * DRAWS * basis.slots)
        + _A_COVARIANCE * stated * (times * channels) ** 2
    )
    # Model files have come through a beam of their own, and measured powers need none.
    unused = not stated and all(part.stored_in() for part in known_parts(spec))
    guesses = beam_for(spec, antennas)[1] if unused else []
    notes = tuple(note for note in general.notes if note not in guesses)
    if spec.sampler != Specification(sky=spec.sky).sampler:
        notes += ("The sky solver's posterior is Gaussian, so the given sampler is not used.",)
    if any(modes.std is not None for modes in basis.slope):
        notes += ("The sky solver does not use what the gain model says of the phase slopes.",)
    return attrs.evolve(general, memory=float(memory), notes=notes)
