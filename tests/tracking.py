"""Dishes that track a field. pyuvdata gives their geometry, and bayescal has no part in them."""

import itertools
import tarfile

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData, utils

import bayescal as bc
from bayescal.formats.reading import offline

NUMBERS = np.array([0, 1, 2, 4, 5, 6, 8])
FREQS = 1.4e9 + 1e6 * np.arange(6)
START = 2459000.6
NOISE = 0.01
_rng = np.random.default_rng(0)
_PLACES = _rng.normal(size=(len(NUMBERS), 3)) * [200, 200, 3]
GAINS = _rng.uniform(0.5, 2, (9, 1, 2)) * np.exp(2j * np.pi * _rng.random((9, len(FREQS), 2)))
"""Shape (antenna number, frequency, feed)."""


def tracked(feeds="rl", seconds=(0, 10, 20, 30, 40, 50), mount="alt-az", dec=0.1, flux=2.0):
    """Return phased visibilities of a source at the phase centre, 30° from the zenith."""
    site = EarthLocation.from_geodetic(-107.6, 34.1, 2100)
    centre = [part.value for part in site.geocentric]
    with offline():
        uvdata = UVData.new(
            freq_array=FREQS,
            polarization_array=np.array([-1, -2, -3, -4]) - 4 * (feeds == "xy"),
            times=START + np.array(seconds) / 86400,
            integration_time=10.0,
            antpairs=list(itertools.combinations(NUMBERS.tolist(), 2)),
            do_blt_outer=True,
            telescope=Telescope.new(
                name="dishes",
                instrument="dishes",
                location=site,
                antenna_numbers=NUMBERS,
                antenna_positions=utils.ECEF_from_ENU(_PLACES, center_loc=site) - centre,
                antenna_diameters=np.full(len(NUMBERS), 25.0),
                x_orientation="east",
                feeds=list(feeds),
                mount_type=mount,
                update_from_known=False,
            ),
            update_telescope_from_known=False,
            empty=True,
        )
        uvdata.phase(lon=2.8, lat=dec, cat_name="field")
    uvdata.data_array[..., :2] = flux
    return uvdata


def with_second_source(uvdata):
    """Add 1 Jy near the edge of the beam."""
    offset = np.array([3e-3, -2e-3, np.sqrt(1 - 13e-6) - 1])
    turns = np.outer(uvdata.uvw_array @ offset, FREQS / 299792458)
    uvdata.data_array[..., :2] += np.exp(2j * np.pi * turns)[..., None]
    return uvdata


def observed(sky):
    """Add noise, and then the gains."""
    uvdata = sky.copy()
    noise = np.random.default_rng(1).normal(0, NOISE, (*uvdata.data_array.shape, 2)) @ [1, 1j]
    first, second = GAINS[uvdata.ant_1_array], GAINS[uvdata.ant_2_array].conj()
    uvdata.data_array += noise
    uvdata.data_array *= first[..., [0, 1, 0, 1]] * second[..., [0, 1, 1, 0]]
    return uvdata


def write_ms(uvdata, path, **options):
    with offline():
        uvdata.write_ms(str(path), **options)
    return path


def unpacked_vla(shared, folder):
    """Return the Measurement Set of the VLA calibrator."""
    with tarfile.open(shared / "other/vla_calibrator.ms.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return next(folder.glob("[!.]*.ms"))


class Plain(bc.Solver):
    """Least squares in each channel, by the damped iteration of Salvini and Wijnholds (2014)."""

    def solve(self, problem):
        (p, q), count = problem.ends, len(problem.visibilities.antennas.numbers)
        gains = None
        # Equal weights give the start, which a quiet, dead antenna would otherwise decide.
        for weights in (1.0 * (problem.weights > 0), problem.weights):
            pull, power = np.zeros((2, problem.data.shape[1], count, count), dtype=complex)
            pull[:, p, q] = (weights * problem.data * problem.known.conj()).sum(axis=0)
            power[:, p, q] = (weights * np.abs(problem.known) ** 2).sum(axis=0)
            pull, power = pull + pull.conj().mT, (power + power.mT).real
            gains = np.linalg.eigh(pull)[1][..., -1:] if gains is None else gains
            for _ in range(100):
                gains = (gains + pull @ gains / np.maximum(power @ np.abs(gains) ** 2, 1e-300)) / 2
        return problem.solution(gains[None, ..., 0], 0.01)
