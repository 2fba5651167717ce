"""From a sampler's points to the posterior of the gains and of the missing sky."""

import attrs
import numpy as np
from scipy.linalg import solve_triangular

from bayescal.assembly.block import Block
from bayescal.assembly.fitted_sky import FittedModel
from bayescal.data import Real, Visibilities, usable
from bayescal.inference.likelihood import from_cells
from bayescal.inference.posterior import Posterior
from bayescal.solution import GainSamples, SkyFit

_SKY_DRAWS = 100
_DRAWS_AT_ONCE = 10


def gain_samples(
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


def sky_fit(
    block: Block,
    posterior: Posterior,
    fitted: FittedModel,
    samples: GainSamples,
    x: Real,
    theta: Real,
    seed: int,
) -> SkyFit:
    """Return the sky at the mean gains, and its spread over joint draws of gains and sky."""
    likelihood = posterior.likelihood
    values = posterior.values(samples.mean(theta)[None])
    mean_amplitude = np.nan_to_num(samples.mean(samples.amplitude), nan=1).reshape(1, -1)
    state = attrs.evolve(
        posterior.states(samples.mean(x)[None], values), log_amplitude=np.log(mean_amplitude)
    )
    missing = likelihood.fitted_visibilities(state, likelihood.sky_posterior(state)[0][None])
    gains = likelihood.gains(state)[0][..., None]
    residual = likelihood.data - gains * (likelihood.known + missing[..., 0])
    pull = gains.conj() * likelihood.weights * residual / state.noise_scale**2

    variance, rng = np.zeros(likelihood.data.shape), np.random.default_rng([seed, 1])
    for rows in samples.resample(_SKY_DRAWS if likelihood.rank else 0, seed).reshape(
        -1, _DRAWS_AT_ONCE
    ):
        states = posterior.states(x[rows], posterior.values(theta[rows]))
        draws = []
        for point in range(len(rows)):
            mean, factor = likelihood.sky_posterior(states[point : point + 1])
            draws.append(
                mean
                + solve_triangular(factor, rng.standard_normal(len(mean)), lower=True, trans="T")
            )
        variance += (
            np.abs(likelihood.fitted_visibilities(states, np.array(draws)) - missing) ** 2
        ).sum(axis=3)
    return SkyFit(
        baselines=block.observation.baselines,
        ideal_baselines=block.ideal_baselines,
        data=block.data,
        weights=block.weights,
        known=block.known,
        missing=from_cells(missing[..., 0], block.slots),
        missing_std=from_cells(np.sqrt(variance / (2 * _SKY_DRAWS)), block.slots),
        missing_map=fitted.sky_map(
            {name: float(value[0]) for name, value in values.items()}, from_cells(pull, block.slots)
        ),
    )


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
