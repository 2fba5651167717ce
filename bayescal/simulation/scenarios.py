"""The paper's three levels of sky-model incompleteness."""

import attrs
import numpy as np

from bayescal.core.errors import unknown_name
from bayescal.core.registry import name_of
from bayescal.gains.spectral import FourierGains
from bayescal.simulation.simulator import Simulation
from bayescal.sky.known.maps import DiffuseSky
from bayescal.sky.known.sources import Catalogue
from bayescal.sky.known.synthetic import RandomField, SyntheticDiffuse, SyntheticSources

LEVELS = {"low": (0.25, 0.1), "moderate": (0.5, 0.1), "high": (0.5, 1.0)}
"""The paper's fractional error of the diffuse model, and its faintest known source in Jy."""

# The paper's fraction of linear polarisation in the diffuse emission.
_POLARISATION = 0.03
# In Jy. Chosen, not measured: it lies below the faintest known source of every level, so that each
# model lacks some sources. A lower limit would give more sources to simulate.
_FAINTEST_SOURCE = 0.06


def scenario(
    level: str = "moderate",
    *,
    seed: int = 0,
    diffuse: DiffuseSky | None = None,
    catalogue: Catalogue | None = None,
) -> Simulation:
    """Return the paper's observation, with the sky to the horizon and slopes that are not zero.

    Args:
        level: "low", "moderate" or "high" incompleteness.
        seed: Of the random skies and the slopes.
        diffuse: The known diffuse sky. By default a synthetic one stands in for GSM2016.
        catalogue: All sources, known and missing. By default synthetic ones stand in for GLEAM.
    """
    if level not in LEVELS:
        raise unknown_name("scenario", level, LEVELS)
    error, faintest_known = LEVELS[level]
    intensity = diffuse or SyntheticDiffuse(seed=seed)
    sources = catalogue or SyntheticSources(seed=seed, min_flux=_FAINTEST_SOURCE)
    polarisation = RandomField(
        template=intensity, stokes="qu", fraction=_POLARISATION, seed=2 * seed
    )
    rng = np.random.default_rng([seed, 6])
    tip, tilt = rng.uniform(-0.1, 0.1, 2)
    names = (
        name_of(type(diffuse)) if diffuse else "synthetic",
        catalogue.file.name if catalogue else "synthetic",
    )
    return Simulation(
        sky=(intensity, polarisation, attrs.evolve(sources, min_flux=faintest_known)),
        missing=(
            RandomField(template=intensity, fraction=error, seed=2 * seed + 1),
            attrs.evolve(polarisation, fraction=error * _POLARISATION, seed=2 * seed + 1),
            attrs.evolve(sources, max_flux=faintest_known),
        ),
        gains=FourierGains(),
        tip=float(tip),
        tilt=float(tilt),
        description="Incompleteness: {}. Diffuse sky: {}. Sources: {}.".format(level, *names),
    )
