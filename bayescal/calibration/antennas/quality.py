"""How well the sky solver's fit describes the data, in numbers and in words."""

from collections.abc import Iterator

import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.calibration.antennas.fitting import AntennaFit
from bayescal.calibration.specification import fitted_terms
from bayescal.core.data import Complex, Integer, Real
from bayescal.core.errors import counted
from bayescal.core.warning import CodedWarning
from bayescal.inference.antennas.start import Start
from bayescal.results import diagnostics as common

# A gain model is rejected if it raises χ² by this many σ, and to this many times its expectation.
# The second allows for a covariance that is itself only measured.
_REJECTED, _TOO_STIFF = 4.5, 2.0
# In ln A. Sidelobes that are 12% wrong, as in simulations of HERA, shift it by up to 0.15.
_LARGEST_SHIFT = 0.4
# In units of the usual error. Beams that differ make steady gains seem to change a little.
_CHANGING = 3.0


def diagnostics(fit: AntennaFit) -> dict[str, float]:
    """Return the figures that `Solution.diagnostics` holds beyond those of every solver."""
    block, equations = fit.block, fit.posterior.equations
    coherence = _coherence(block, block.known, equations.logs)
    prior = equations.prior
    deviates = equations.split(equations.point)[0] * (~prior.free / prior.stds).ravel()
    powers = np.vecdot(block.data * block.weights, block.data).real
    return {
        # Evidences compare only if the same antennas were kept.
        "data_power": 2 * float(powers.sum(dtype=float)),
        "reduced_chi2": fit.misfit.noise_ratio,
        "degrees_of_freedom": max(2 * fit.misfit.noise_freedom, 1.0),
        "noise_scale": fit.misfit.noise_scale,
        "coherence": coherence,
        "missing_to_known_power": (coherence**-2 - 1)
        * bool(fitted_terms(block.problem.settings.spec)),
        "gains_tension": float(np.sqrt(np.mean(deviates**2, axis=0)).max()),
        "optimiser_converged": float(fit.posterior.converged),
    }


def _coherence(block: AntennaBlock, known: Complex, logs: Complex) -> float:
    """Return the correlation of the data with a sky, less the noise, for the median length."""
    predicted, found = block.baselines.scaled(known, logs), []
    for each in block.baselines.classes:
        roots = np.sqrt(block.weights[each.rows])
        data, model = roots * block.data[each.rows], roots * predicted[each.rows]
        noise, (common_part, power, total) = (
            np.count_nonzero(roots),
            (
                np.vecdot(*pair).real.sum(dtype=float)
                for pair in ((model, data), (model, model), (data, data))
            ),
        )
        explained = max(common_part, 0) ** 2 / power
        # The noise is known to a few tens of percent, which must not pass for missing sky.
        rest = max(total - explained - 2 * noise, 0)
        found.append(explained / max(explained + rest, 1e-300))
    return float(np.sqrt(np.median(found)).clip(1e-3))


def warnings(block: AntennaBlock, fit: AntennaFit, found: dict[str, float]) -> Iterator[str]:
    """Put into words whatever is amiss."""
    mirrored = 0.0
    if found["coherence"] < np.sqrt(0.5) or found["reduced_chi2"] > 1.5:
        known = (block.known * block.stopping().conj()).conj() * block.stopping()
        start = Start.of(block.baselines, block.data, known, block.weights, block.freqs)
        mirrored = _coherence(block, known, start.logs)
    unknown = {"conjugate_coherence": mirrored, "sky_prior_excess": 0, "rival_peak_margin": np.inf}
    yield from common.warnings(found | unknown)
    if abs(shift := found["band_mean_shift"]) > _LARGEST_SHIFT:
        yield CodedWarning(
            "amplitude_unlike_plain",
            f"The bright part of the known sky gives {np.exp(shift):.2f} times the mean amplitude "
            "that its faint part does. The former is used. Check the model's beam and its noise.",
        )
    for name in fit.at_edges:
        yield CodedWarning(
            "prior_tension",
            f"{name} lies at the edge of its prior, where its error and the evidence are "
            "unreliable. Widen the prior.",
        )
    rise, freedom = fit.stiffness
    limit = max(_TOO_STIFF * freedom, freedom + _REJECTED * np.sqrt(2 * max(freedom, 0)))
    if "free_gains" in block.problem.settings.spec.checks and freedom > 0 and rise > limit:
        yield CodedWarning(
            "gain_model_rejected",
            f"The data reject the gain model: it raises χ² by {rise:.0f} over free gains, where "
            f"chance would give {freedom}. It is too stiff, so its gains and error bars are wrong. "
            "Add terms to it, or use free gains.",
        )


def change_warnings(block: AntennaBlock, changes: Real, variance: float) -> Iterator[str]:
    """Say so if gains change in time by more than their error. Both are given as variances."""
    if (changing := changes > _CHANGING**2 * variance).any():
        numbers = block.problem.visibilities.antennas.numbers[block.antennas[changing]]
        yield CodedWarning(
            "gains_jump",
            f"The gains of antennas {numbers.tolist()} change within the block, by up to "
            f"{np.sqrt(changes.max()):.1%} RMS more than the gain model follows. Their error bars "
            'include that. Use gains = "independent", a wider prior on a drift, or shorter blocks.',
        )


def notes(block: AntennaBlock, flagged: dict[str, Integer]) -> Iterator[str]:
    """Name the antennas that the solver has flagged."""
    for reason, numbers in flagged.items():
        listed = ", ".join(map(str, numbers))
        yield (
            f"{counted(len(numbers), 'antenna')} flagged in {block.problem.visibilities.pol} by "
            f"the solver ({reason}): {listed}."
        )
