"""Whole-sky observations on all 630 groups, through right and wrong beams."""

import json
import os
import tempfile
from functools import cached_property
from pathlib import Path

import attrs
import numpy as np
from scipy.ndimage import map_coordinates

import bayescal as bc
from tests.benchmarks.measuring import required

CASES = ("airy", "dipole", "airy-off", "dipole-off")
_STEP = np.radians(0.25)


@attrs.frozen(kw_only=True)
class NarrowedDipole(bc.Beam):
    """HERA's simulated beam at 100 MHz, narrowed in proportion to the wavelength."""

    diameter: float = 14.5

    @cached_property
    def _table(self):
        """The nn power on a square grid of zenith angle × (cos, sin) of azimuth."""
        beam = bc.PyuvdataBeam(
            file=required("BAYESCAL_TEST_DATA") / "hera/dipole_100mhz.beamfits", frequency=100e6
        )
        east, north = np.mgrid[-720:721, -720:721].reshape(2, -1) * _STEP
        radius = np.hypot(east, north) + 1e-12
        angle = np.minimum(radius, 3.1)
        enu = np.array(
            [np.sin(angle) * east / radius, np.sin(angle) * north / radius, np.cos(angle)]
        )
        return beam.power(bc.Directions(enu), 100e6, "nn").real.reshape(1441, 1441)

    def power(self, directions, frequency, pol):
        stretch = directions.zenith_angle / np.maximum(directions.sin_zenith_angle, 1e-12)
        at = directions.enu[:2] * (stretch * frequency / 100e6 / _STEP) + 720
        return map_coordinates(self._table, at, order=1)

    def jones(self, directions, frequency):
        raise NotImplementedError("These skies are unpolarised.")

    def aperture(self, frequency):
        return self.diameter


@attrs.frozen(kw_only=True)
class _Coarse(bc.DiffuseSky):
    """A map on pixels of 14′, which take a quarter of the time that the usual ones do."""

    sky: bc.DiffuseSky

    def brightness(self, freqs, nside, pixels):
        return self.sky.brightness(freqs, nside, pixels)

    def resolution(self, needed):
        return min(needed, 256)


def simulation(case, seed):
    """The model lacks 20 K of diffuse emission and the sources from 60 to 100 mJy."""
    rng = np.random.default_rng([seed, 7])
    nominal = bc.AiryBeam(diameter=14.5) if case.startswith("airy") else NarrowedDipole()
    widths = 1 + rng.choice([-1, 1], 2) * rng.uniform(0.02, 0.03, 2)
    pointing = np.radians(0.3) * np.exp(2j * np.pi * rng.random())
    wrong = bc.DistortedBeam(
        base=nominal,
        east_width=widths[0],
        north_width=widths[1],
        east_pointing=pointing.real,
        north_pointing=pointing.imag,
        sidelobes=1.3,
    )
    diffuse = bc.SyntheticDiffuse(seed=seed)
    return bc.Simulation(
        sky=(_Coarse(sky=diffuse), bc.SyntheticSources(seed=seed)),
        missing=(
            _Coarse(sky=bc.RandomField(template=diffuse, seed=2 * seed + 1)),
            bc.SyntheticSources(seed=seed, min_flux=0.06, max_flux=0.1),
        ),
        beam=wrong if case.endswith("off") else nominal,
        model_beam=nominal,
        max_baseline=300,
        gains=bc.FourierGains(),
        tip=rng.uniform(-0.1, 0.1) + rng.normal(0, 0.01, 10),
        tilt=rng.uniform(-0.1, 0.1) + rng.normal(0, 0.01, 10),
    )


def folders(seed):
    """Return each case's files for one sky. They are slow to make, so they are kept."""
    kept = Path(os.environ.get("BAYESCAL_SKIES", Path(tempfile.gettempdir()) / "bayescal-skies"))
    cache, found = bc.Cache(), {case: kept / f"sky-{seed}-{case}" for case in CASES}
    for case, folder in found.items():
        if not (folder / "truth.json").exists():
            simulation(case, seed).run(seed=seed, cache=cache).write(folder, overwrite=True)
    return found


def read(folder):
    """Return a folder's data, its known sky, and the true amplitude, tip and tilt."""
    truth = json.loads((folder / "truth.json").read_text())
    return (
        bc.read_visibilities(folder / "data.uvh5"),
        bc.ModelFiles(files=folder / "model.uvh5"),
        [np.array(truth[key]) for key in ("amplitude", "tip", "tilt")],
    )
