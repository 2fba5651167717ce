"""hera_cal's steps, as a script for the peers' Python: `hera_cal_steps.py STEP ARGUMENT...`."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from astropy.coordinates import EarthLocation
from astropy.utils import data as astropy_data
from astropy.utils import iers
from scipy.spatial import KDTree

astropy_data.conf.allow_internet = iers.conf.auto_download = False
iers.conf.auto_max_age, iers.conf.iers_degraded_accuracy = None, "ignore"
EarthLocation.get_site_names = classmethod(lambda cls: [])
START = time.perf_counter()

from hera_cal import abscal, apply_cal, io, redcal, smooth_cal  # noqa: E402


def _redundant(file, data, pol, broken, iterations, dimensions):
    reds = redcal.get_reds(file.data_antpos, pols=[pol])
    reds = redcal.filter_reds(reds, ex_ants=broken, max_dims=dimensions)
    _, solution = redcal.redundantly_calibrate(
        data, reds, oc_maxiter=iterations, max_dims=dimensions, compute_chisq=False
    )
    return reds, solution


def _write(path, file, gains):
    flags = {key: ~np.isfinite(values) | (values == 0) for key, values in gains.items()}
    for number in file.data_ants:
        for feed in {feed for _, feed in gains}:
            flags.setdefault((number, feed), np.ones_like(next(iter(flags.values()))))
    gains = {key: np.where(flags[key], 1 + 0j, gains.get(key, 1)) for key in flags}
    io.write_cal(
        path,
        gains,
        file.freqs,
        file.times,
        lsts=file.lsts,
        flags=flags,
        x_orientation=file.telescope.get_x_orientation_from_feeds(),
        antnums2antnames=dict(
            zip(file.telescope.antenna_numbers, file.telescope.antenna_names, strict=True)
        ),
        overwrite=True,
    )


def relative(raw, out):
    """Solve a real file with hera_cal's defaults, and store its gains in an npz file."""
    file, found = io.HERAData(raw), {}
    data, _, _ = file.read()
    if file.integration_time.max() > 1.5 * file.integration_time.min():
        data, _, _ = (file := io.HERAData(raw, upsample=True)).read()
    for pol in (pol for pol in file.pols if pol[0] == pol[1]):
        gains = _redundant(file, data, pol, [], 500, 2)[1].gains
        found |= {f"{pol} {number}": values for (number, _), values in gains.items()}
    np.savez(out, **found)


def _against_model(file, reds, solution, model_file, model):
    def vectors(source, keys):
        return np.array([(source.antpos[q] - source.antpos[p])[:2] for p, q, _ in keys])

    ours = [red[0] for red in reds if red[0] in solution.vis]
    theirs = [key for key in model if key[2] == ours[0][2] and key[0] != key[1]]
    theirs += [(q, p, pol) for p, q, pol in theirs]
    distances, nearest = KDTree(vectors(model_file, theirs)).query(vectors(file, ours))
    matched = {
        key: theirs[n] for key, n, far in zip(ours, nearest, distances, strict=True) if far < 1
    }
    seen, known = (
        {key: solution.vis[key] for key in matched},
        {key: model[other] for key, other in matched.items()},
    )
    feed = f"J{ours[0][2]}"
    size = np.exp(abscal.abs_amp_logcal(known, seen, verbose=False)[f"eta_{feed}"].real)
    _, turns = abscal.complex_phase_abscal(seen, known, reds, list(matched), list(matched))
    return {key: values * size * turns[key] for key, values in solution.gains.items()}


def calibrate(raw, model_path, out, *broken):
    """Go from a raw file to absolute gains, told which antennas are broken. Record the times."""
    file, model_file = io.HERAData(raw), io.HERAData(model_path)
    data, gains = file.read()[0], {}
    pols = [pol for pol in file.pols if pol[0] == pol[1]]
    solved = [_redundant(file, data, pol, list(map(int, broken)), 250, 4) for pol in pols]
    seconds = time.perf_counter() - START
    model = model_file.read()[0]
    for reds, solution in solved:
        gains |= _against_model(file, reds, solution, model_file, model)
    _write(out, file, gains)
    Path(f"{out}.json").write_text(json.dumps({"relative": seconds}))


def smooth(gains, megahertz=10):
    """Filter into NAME.smooth.calfits. HERA's pipeline uses 10 MHz, which is 100 ns."""
    smoother = smooth_cal.CalibrationSmoother([gains], pick_refant=True)
    smoother.time_freq_2D_filter(
        float(megahertz), 1800.0, method="DPSS", eigenval_cutoff=1e-12, fit_method="pinv"
    )
    smoother.write_smoothed_cal((".calfits", ".smooth.calfits"), clobber=True)


def apply(raw, gains, out):
    apply_cal.apply_cal(raw, out, gains, clobber=True, upsample="bda" in raw)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
