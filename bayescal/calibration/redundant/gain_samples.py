"""From a sampler's points to the posterior of the gains."""

import attrs
import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.core.data import Boolean, Integer, Real, Visibilities, usable
from bayescal.core.warning import CodedWarning
from bayescal.inference.posterior import Posterior
from bayescal.results.solution import GainSamples, SkyFit, levers, phase_terms


def from_coefficients(
    block: Block, posterior: Posterior, x: Real, theta: Real, weights: Real
) -> GainSamples:
    """Convert coefficients, shape (sample, size), and θ, shape (sample, fitted)."""
    log_amplitude, slopes = posterior.parameters.gains(x)
    values, shape = posterior.values(theta), (len(x), *block.live.shape)
    unit = np.ones(shape)
    samples = GainSamples(
        weights=weights,
        amplitude=np.exp(log_amplitude).reshape(shape),
        tip=unit,
        tilt=unit,
        hyperparameters={name: values[name] for name in posterior.fitted},
        # Gains that are free in each cell are their own coefficients.
        coefficients={
            name: each
            for name, each in posterior.parameters.by_family(x).items()
            if not (name.endswith(".free") and each.shape[-1] == block.live.size)
        },
    )
    terms = block.lattice.to_gains(slopes).reshape(*shape, -1)
    return flagged(with_phase_terms(samples, terms), ~block.live)


def with_phase_terms(samples: GainSamples, terms: Real) -> GainSamples:
    """Replace tip, tilt and the subarrays' phases by those on the last axis of `terms`."""
    phases = terms[..., 2:] if terms.shape[-1] > 2 else None
    return attrs.evolve(samples, tip=terms[..., 0], tilt=terms[..., 1], subarray_phases=phases)


def moved(samples: GainSamples, log_amplitude: Real | float, terms: Real) -> GainSamples:
    """Add to ln A, and to the phase terms. Both broadcast against the samples'."""
    scaled = attrs.evolve(samples, amplitude=samples.amplitude * np.exp(log_amplitude))
    return with_phase_terms(scaled, phase_terms(samples) + terms)


def flagged(samples: GainSamples, cells: Boolean) -> GainSamples:
    """Flag some cells, marked in an array that broadcasts to (slot, frequency)."""
    terms = np.where(cells[..., None], np.nan, phase_terms(samples))
    amplitude = np.where(cells, np.nan, samples.amplitude)
    return with_phase_terms(attrs.evolve(samples, amplitude=amplitude), terms)


def rescaled(sky: SkyFit, before: GainSamples, after: GainSamples) -> SkyFit:
    """Change the missing sky so that other mean gains leave the same residuals."""
    amplitude = np.nan_to_num(after.mean(np.log(after.amplitude / before.amplitude)))
    terms = np.nan_to_num(after.mean(phase_terms(after) - phase_terms(before)))
    phases = terms @ levers(sky.ideal_baselines, sky.subarray_steps).T
    ratio = np.exp(1j * phases - amplitude[..., None])
    return attrs.evolve(sky, missing=ratio * (sky.known + sky.missing) - sky.known)


def antenna_geometry(
    block: Block, visibilities: Visibilities, tolerance: float
) -> tuple[Real, Integer, list[str]]:
    """Return the antennas' ideal positions and steps, and a warning on any ambiguous phase."""
    antennas, lattice = visibilities.antennas, block.lattice
    positions, gains = antennas.positions[:, :2], visibilities.relative_gains
    solved = (
        np.ones(len(positions), dtype=bool) if gains is None else usable(gains).any(axis=(0, 1))
    )
    central = np.hypot(*(positions - positions.mean(axis=0)).T).round(2).argmin()
    if block.antenna_steps.size:
        # An antenna that nothing ties has no steps, so it cannot be the origin.
        distances = np.hypot(*(positions - positions.mean(axis=0)).T).round(2)
        central = np.lexsort((distances, block.antenna_steps.any(axis=1) | ~solved))[0]
    steps = block.antenna_steps
    ideal = lattice.snap(positions - positions[central], tolerance, steps)
    turns = lattice.along(ideal, steps) @ lattice.reciprocal.T / (2 * np.pi)
    astray = solved & (np.abs(turns - turns.round()) > 1e-6).any(axis=1)
    if not (lattice.exact and astray.any()):
        return ideal, steps, []
    return (
        ideal,
        steps,
        [
            CodedWarning(
                "off_grid",
                f"Antennas {antennas.numbers[astray].tolist()} are off the grid of the fitted "
                "baselines, so their phases are right only if the slopes have not wrapped. Raise "
                "--max-baseline.",
            )
        ],
    )
