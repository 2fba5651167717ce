"""What the sky solver can tell from headers alone: a block's memory, and how far to average it."""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.calibration.antennas.result import DRAWS
from bayescal.calibration.settings import Settings, beam_for
from bayescal.calibration.specification import Specification, fitted_terms, known_parts
from bayescal.core.data import SIDEREAL_RATE, SPEED_OF_LIGHT, Antennas, Axes, Integer
from bayescal.core.priors import at_medians
from bayescal.inference.antennas.prior import AntennaPrior

# In bytes: measured for each visibility, and estimated for each element of an antenna's matrices
# and of a stated covariance.
_A_VISIBILITY, _AN_ELEMENT, _A_COVARIANCE = 290, 130, 100
# In one run, the RMS baseline may move by these shares of a wavelength and of the aperture. In
# simulations of HERA and the MWA, the average then keeps over 99% of the known sky's power.
_OF_A_WAVELENGTH, _OF_THE_APERTURE = 0.75, 0.15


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


def longest_run(spec: Specification, antennas: Antennas, pairs: Integer, axes: Axes) -> float:
    """Do what `Solver.longest_average` describes. Only the known sky is averaged with the data."""
    if (
        at_medians(spec.gains).checked_basis(axes).slots > 1
        or not all(each.envelopes() for each in fitted_terms(spec))
        or any(part.has_templates() for part in spec.sky)
        or not spec.noise.holds_for_averages(autocorrelations=bool(np.equal(*pairs.T).any()))
    ):
        return 0.0
    lengths, top = np.hypot(*antennas.baselines(pairs)[:, :2].T), axes.freqs[-1]
    lengths = lengths[(lengths >= (spec.min_baseline or 0)) & (lengths > spec.tolerance)]
    aperture = at_medians(beam_for(spec, antennas)[0]).aperture(top)
    step = min(_OF_A_WAVELENGTH * SPEED_OF_LIGHT / top, _OF_THE_APERTURE * aperture)
    return float(step / SIDEREAL_RATE / np.sqrt(np.mean(lengths**2))) if lengths.size else 0.0
