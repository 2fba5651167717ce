"""From a sampler's points to the posterior of the gains."""

import attrs
import numpy as np

from bayescal.calibration.block.data import Block
from bayescal.core.data import Boolean, Real, Visibilities, usable
from bayescal.inference.posterior import Posterior
from bayescal.results.solution import GainSamples, SkyFit


def from_coefficients(
    block: Block, posterior: Posterior, x: Real, theta: Real, weights: Real
) -> GainSamples:
    """Convert coefficients, shape (sample, size), and θ, shape (sample, fitted)."""
    log_amplitude, slopes = posterior.parameters.gains(x)
    amplitude, tip, tilt = (
        np.where(block.live, values.reshape(len(x), *block.live.shape), np.nan)
        for values in (np.exp(log_amplitude), *np.moveaxis(slopes @ block.lattice.directions, 2, 0))
    )
    values = posterior.values(theta)
    return GainSamples(
        weights=weights,
        amplitude=amplitude,
        tip=tip,
        tilt=tilt,
        hyperparameters={name: values[name] for name in posterior.fitted},
    )


def flagged(samples: GainSamples, cells: Boolean) -> GainSamples:
    """Flag some cells, marked in an array that broadcasts to (slot, frequency)."""
    amplitude, tip, tilt = np.where(cells, np.nan, [samples.amplitude, samples.tip, samples.tilt])
    return attrs.evolve(samples, amplitude=amplitude, tip=tip, tilt=tilt)


def rescaled(sky: SkyFit, before: GainSamples, after: GainSamples) -> SkyFit:
    """Change the missing sky so that other mean gains leave the same residuals."""
    amplitude, tip, tilt = (
        np.nan_to_num(after.mean(change))[..., None]
        for change in (
            np.log(after.amplitude / before.amplitude),
            after.tip - before.tip,
            after.tilt - before.tilt,
        )
    )
    east, north = sky.ideal_baselines.T
    ratio = np.exp(1j * (tip * east + tilt * north) - amplitude)
    return attrs.evolve(sky, missing=ratio * (sky.known + sky.missing) - sky.known)


def antenna_geometry(
    block: Block, visibilities: Visibilities, tolerance: float
) -> tuple[Real, list[str]]:
    """Return the antennas' ideal positions, and a warning on those whose phase is ambiguous."""
    antennas, lattice = visibilities.antennas, block.lattice
    positions = antennas.positions[:, :2]
    central = np.hypot(*(positions - positions.mean(axis=0)).T).round(2).argmin()
    ideal = lattice.snap(positions - positions[central], tolerance)
    turns = ideal @ lattice.directions.T @ lattice.reciprocal.T / (2 * np.pi)
    astray = (np.abs(turns - turns.round()) > 1e-6).any(axis=1)
    if visibilities.relative_gains is not None:
        astray &= usable(visibilities.relative_gains).any(axis=(0, 1))
    if not (lattice.exact and astray.any()):
        return ideal, []
    return ideal, [
        f"Antennas {antennas.numbers[astray].tolist()} are off the grid of the fitted baselines, "
        "so their phases are right only if the slopes have not wrapped. Raise --max-baseline."
    ]
