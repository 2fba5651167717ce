"""A small observation that many tests share: complex, off zenith, and with wrapping slopes."""

import json
from functools import cache

import attrs
import numpy as np
from pyuvdata import UVCal, UVData

import bayescal as bc
from bayescal.calibration.redundant.best_fit import assemble, plain_solution
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.calibration.redundant.choices import redundant_settings
from bayescal.calibration.redundant.grouped import GroupedBlock
from bayescal.core.progress import silent
from bayescal.formats.reading import offline

CACHE = bc.Cache()
FITTED = (bc.FittedDiffuse(), bc.FittedSources())
HASTY = bc.ImportanceSampler(effective_samples=50, max_draws=250)
QUICK = bc.ImportanceSampler(effective_samples=300)

SMALL = bc.Simulation(
    array=bc.HexArray(side=3),
    sky=[
        bc.SyntheticDiffuse(seed=1),
        bc.SyntheticSources(seed=1, min_flux=1),
        bc.PointSource(ra="168 deg", dec="-28 deg", flux=150, polarisation=(0.1, 0.05, 0)),
    ],
    missing=[bc.RandomField(seed=2, fraction=0.25)],
    pols=("nn", "ee"),
    integrations=6,
    channels=5,
    averaged=False,
    amplitude=[0.81, 0.85, 0.83, 0.78, 0.8],
    tip=[0.11, 0.12, -0.2, 0.1, 0.05],
    tilt=[-0.07, -0.05, 0.1, 0.15, -0.08],
)


@cache
def small_mock():
    return SMALL.run(seed=3, cache=CACHE)


def simulate(seed=3, **changes):
    return attrs.evolve(SMALL, **{"pols": ("nn",), **changes}).run(seed=seed, cache=CACHE)


def calibrator(known, **options):
    return bc.Calibrator(**{"sky": (known, *FITTED), "sampler": QUICK, **options})


def solve(mock, visibilities=None, **options):
    return calibrator(mock.known_sky, **options).calibrate(
        visibilities or mock.visibilities, cache=CACHE
    )


@cache
def small_solution():
    return solve(small_mock())


def assembled(calibrator, visibilities):
    """Return a block with its exact posterior."""
    settings = redundant_settings(
        calibrator, visibilities.antennas, visibilities.pairs, [visibilities.axes]
    )
    prepared = GroupedBlock.of(settings, visibilities, CACHE)
    block = prepared.block(prepared.predict((settings.beam, settings.spec.sky)))
    known = SplitSky(block, bc.FittedEnvelopes(), silent)
    return assemble(settings, known, plain_solution(settings, known), silent, fast=False)


def gains_of(solution):
    return np.array([solution.amplitude, solution.tip, solution.tilt])


def errors_of(solution):
    return np.array([solution.amplitude_std, solution.tip_std, solution.tilt_std])


def assert_same_gains(solution, reference, sigmas=0.02):
    assert np.abs((gains_of(solution) - gains_of(reference)) / errors_of(reference)).max() < sigmas


def assert_near_truth(solution, mock, sigmas=4):
    pulls = (gains_of(solution) - [mock.amplitude, mock.tip, mock.tilt]) / errors_of(solution)
    assert np.nanmax(np.abs(pulls)) < sigmas


def warns(solution, words):
    return any(words in text for text in solution.warnings)


def read_uvdata(path, **options):
    with offline():
        return UVData.from_file(str(path), **options)


def read_uvcal(path):
    with offline():
        return UVCal.from_file(str(path))


def write_uvdata(uvdata, path):
    with offline():
        uvdata.write_uvh5(str(path), run_check=False)
    return path


def scramble(uvdata, *, per_time=True, convention="divide"):
    """Multiply the data by random antenna gains, and return those as a UVCal."""
    span = (
        {}
        if per_time
        else {
            "time_range": np.array([[uvdata.time_array.min(), uvdata.time_array.max()]]),
            "integration_time": 180.0,
        }
    )
    with offline():
        uvcal = UVCal.initialize_from_uvdata(
            uvdata, gain_convention="divide", cal_style="redundant", metadata_only=False, **span
        )
    rng = np.random.default_rng(5)
    shape = (uvcal.Nants_data, uvcal.Nfreqs, 1, uvcal.Njones)
    gains = rng.uniform(0.5, 2, shape) * np.exp(2j * np.pi * rng.random(shape))
    first, second = (
        np.searchsorted(uvcal.ant_array, ends) for ends in (uvdata.ant_1_array, uvdata.ant_2_array)
    )
    feeds = np.array(
        [{-5: (0, 0), -6: (1, 1), -7: (0, 1), -8: (1, 0)}[n] for n in uvdata.polarization_array]
    )
    uvdata.data_array *= (
        gains[first, :, 0][..., feeds[:, 0]] * gains[second, :, 0][..., feeds[:, 1]].conj()
    )
    uvcal.gain_array[:] = gains if convention == "divide" else 1 / gains
    uvcal.gain_convention, uvcal.flag_array[:] = convention, False
    return uvcal


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def dask_cluster(workers):
    """Processes on this machine, which start as quickly as local workers do."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        preload=["from bayescal.core.startup import tune_process\ntune_process()\n"],
    )
