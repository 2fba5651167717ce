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

from hera_cal import abscal, apply_cal, io, redcal, skycal, smooth_cal  # noqa: E402
from hera_cal.datacontainer import DataContainer  # noqa: E402


def _redundant(file, data, pol):
    reds = redcal.filter_reds(redcal.get_reds(file.data_antpos, pols=[pol]), max_dims=2)
    return redcal.redundantly_calibrate(
        data, reds, oc_maxiter=500, max_dims=2, compute_chisq=False
    )[1]


def _write(path, header, file, gains):
    flags = {key: ~np.isfinite(values) | (values == 0) for key, values in gains.items()}
    for number in header.data_ants:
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
        x_orientation=header.telescope.get_x_orientation_from_feeds(),
        antnums2antnames=dict(
            zip(header.telescope.antenna_numbers, header.telescope.antenna_names, strict=True)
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
        gains = _redundant(file, data, pol).gains
        found |= {f"{pol} {number}": values for (number, _), values in gains.items()}
    np.savez(out, **found)


def _open(path):
    """Read the parallel hands, with the reader that HERA's notebooks use."""
    file = io.HERADataFastReader(str(path))
    pols = [pol for pol in file.pols if pol[0] == pol[1]]
    return file, pols, file.read(pols=pols, read_flags=False, read_nsamples=False)[0]


class _Night:
    """What consecutive files share: their baselines, and the model's baseline for each."""

    def __init__(self, raw, model, broken):
        self.header = io.HERAData(raw)
        self.pols = [pol for pol in self.header.pols if pol[0] == pol[1]]
        self.reds = redcal.filter_reds(
            redcal.get_reds(self.header.data_antpos, pols=self.pols), ex_ants=broken
        )
        model = io.HERAData(model)
        theirs = [pair for pair in model.antpairs if pair[0] != pair[1]]
        theirs += [pair[::-1] for pair in theirs]
        ours = self._vectors(self.header, [red[0] for red in self.reds])
        distances, nearest = KDTree(self._vectors(model, theirs)).query(ours)
        self.groups = [
            (red, (*theirs[n], red[0][2]), length)
            for red, n, far, length in zip(
                self.reds, nearest, distances, np.hypot(*ours.T), strict=True
            )
            if far < 1
        ]
        self.latest = {}

    @staticmethod
    def _vectors(file, keys):
        return np.array([(file.antpos[key[1]] - file.antpos[key[0]])[:2] for key in keys])

    def sky(self, file, data, model):
        """HERA's present route, on baselines of 1 to 120 m."""
        known = {}
        for red, key, length in self.groups:
            known |= dict.fromkeys(red, model[key]) if 1 <= length <= 120 else {}
        used = {(number, key[2]) for key in known for number in key[:2]}
        autos = DataContainer({(n, n, pol): data[n, n, pol] for n, pol in used})
        return skycal.sky_calibrate(
            data,
            known,
            autos=autos,
            freqs=file.freqs,
            bls=list(known),
            dt=float(np.median(self.header.integration_time)),
            df=float(np.median(self.header.channel_width)),
            max_divergent_chan_frac=1.0,
        )[0]

    def redundant(self, file, data, model):
        """HERA's earlier route: firstcal, omnical without logcal, and abscal from 1 to 140 m."""
        gains = {}
        for pol in self.pols:
            reds = redcal.filter_reds([red for red in self.reds if red[0][2] == pol], max_dims=4)
            earlier = self.latest.get(pol)
            _, solution = redcal.redundantly_calibrate(
                data,
                reds,
                freqs=file.freqs,
                times_by_bl=file.times_by_bl,
                sol0=earlier,
                run_logcal=False,
                oc_maxiter=25 if earlier else 250,
                check_after=25 if earlier else 50,
                max_dims=4,
                compute_chisq=False,
            )
            self.latest[pol] = solution
            known = {
                red[0]: model[key]
                for red, key, length in self.groups
                if 1 <= length <= 140 and red[0][2] == pol and red[0] in solution.vis
            }
            seen = {key: solution.vis[key] for key in known}
            size = np.exp(abscal.abs_amp_logcal(known, seen, verbose=False)[f"eta_J{pol}"].real)
            _, turns = abscal.complex_phase_abscal(seen, known, reds, list(known), list(known))
            gains |= {key: values * size * turns[key] for key, values in solution.gains.items()}
        return gains


def calibrate(route, job):
    """Go from raw files to absolute gains in one process, told which antennas are broken.

    `job` is JSON: the lists raw, models and broken, the folder out, and whether to smooth.
    """
    job, written, seconds = json.loads(job), [], []
    night = _Night(job["raw"][0], job["models"][0], job["broken"])
    for number, paths in enumerate(zip(job["raw"], job["models"], strict=True)):
        start = time.process_time()
        (file, _, data), (_, _, model) = map(_open, paths)
        written.append(f"{job['out']}/{number:04}.calfits")
        _write(written[-1], night.header, file, getattr(night, route)(file, data, model))
        seconds.append(time.process_time() - start)
    Path(job["out"], "seconds.json").write_text(json.dumps(seconds))
    if job["smooth"]:
        smoother = smooth_cal.CalibrationSmoother(
            written, pick_refant=True, propagate_refant_flags=True
        )
        cuts = [100e6] if smoother.freqs[0] < 100e6 < smoother.freqs[-1] else []
        smoother.time_freq_2D_filter(
            30.0, 1e4, method="DPSS", eigenval_cutoff=1e-12, fit_method="lu_solve", freq_cuts=cuts
        )
        smoother.write_smoothed_cal((".calfits", ".smooth.calfits"), clobber=True)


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
