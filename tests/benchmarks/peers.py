"""Against hera_cal and fftvis, which run in an environment of their own."""

import sys
import tempfile
from pathlib import Path

import attrs
import numpy as np

import bayescal as bc
from bayescal.sky.measurement import measure
from tests.benchmarks.measuring import best_time, cost, own_peak, process, required

_OFFLINE = """
import sys
from astropy.coordinates import EarthLocation
from astropy.utils import data, iers
data.conf.allow_internet = iers.conf.auto_download = False
EarthLocation.get_site_names = classmethod(lambda cls: [])
"""
_HERA_CAL = """
from hera_cal.abscal import post_redcal_abscal_run
out, raw, gains, *models = sys.argv[1:]
post_redcal_abscal_run(raw, gains, models, output_file=out, verbose=False)
"""
_FFTVIS = """
import time, fftvis, numpy as np, pyuvdata
from astropy.time import Time
given, best = dict(np.load(sys.argv[1])), {}
options = dict(
    ants=dict(enumerate(given["positions"])), fluxes=given["flux"], ra=given["ra"],
    dec=given["dec"], freqs=given["freqs"], times=Time(given["times"], format="jd"),
    beam=pyuvdata.AiryBeam(diameter=14.5), baselines=[tuple(pair) for pair in given["pairs"]],
    telescope_loc=EarthLocation.from_geodetic(21.411, -30.721, 1050), precision=2, eps=1e-8,
)
for threads in (1, 2, 1, 2):
    start = time.perf_counter()
    values = fftvis.simulate_vis(**options, nthreads=threads)
    best[threads] = time.perf_counter() - start
np.savez(sys.argv[2], values=values, seconds=min(best.values()))
"""


def hera():
    peer, folder = required("BAYESCAL_PEERS"), required("BAYESCAL_TEST_DATA") / "hera"
    raw, gains = (folder / f"zen.2458098.45361.{end}" for end in ("raw.uvh5", "omni.calfits"))
    models = sorted(folder.glob("*.model.uvh5"))
    theirs = (peer, "-c", _OFFLINE + _HERA_CAL)
    ours = (
        sys.executable,
        "-m",
        "bayescal",
        "calibrate",
        raw,
        "--gains",
        gains,
        "--model",
        *models,
    )
    variants = ("--method abscal", "--method abscal --no-report", "")
    costs = {name: [] for name in ("hera_cal", *(f"bayescal {flags}" for flags in variants))}
    # The rounds take each in turn, so that a change in the machine's load falls on all alike.
    for _ in range(3):
        with tempfile.TemporaryDirectory() as scratch:
            costs["hera_cal"].append(cost(*theirs, f"{scratch}/abs.calfits", raw, gains, *models))
            for number, flags in enumerate(variants):
                found = cost(*ours, *flags.split(), "--out", f"{scratch}/{number}")
                costs[f"bayescal {flags}"].append(found)
    best = {name: min(found, key=lambda each: each.cpu) for name, found in costs.items()}
    for name, each in best.items():
        worst = max(one.cpu for one in costs[name])
        print(
            f"{name}: {each.cpu:.1f} s of CPU (at worst {worst:.1f}), "
            f"{each.cpu / best['hera_cal'].cpu:.2f}× hera_cal's, {each.wall:.1f} s by the clock, "
            f"{each.memory:.2f} GB"
        )


@attrs.frozen(kw_only=True)
class UnpolarisedAiry(bc.AiryBeam):
    """The beam that fftvis takes for pyuvdata's AiryBeam. It costs as much as the polarised one."""

    def jones(self, directions, frequency):
        return self._voltage(directions, frequency) * np.full((2, 2, 1), 0.5**0.5)


def simulation():
    peer, rng, count = required("BAYESCAL_PEERS"), np.random.default_rng(0), 12 * 256**2
    ra, dec = rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(-1, 1, count))
    mock = bc.Simulation(sky=bc.PointSource(ra=0, dec=0, flux=1), max_baseline=300).run()
    model = mock.model["nn"]
    flux = rng.exponential(1, count) * (model.axes.freqs[:, None] / 160e6) ** -0.8
    seen = bc.Observation(
        site=mock.array.site,
        axes=model.axes,
        baselines=model.antennas.baselines(model.pairs),
        pol="nn",
        beam=UnpolarisedAiry(diameter=14.5),
    )
    sources = bc.Sources.at(ra, dec, flux[None])
    ours, seconds = measure(sources, seen), best_time(lambda: measure(sources, seen), 2)
    with tempfile.TemporaryDirectory() as scratch:
        given, taken = Path(scratch) / "in.npz", Path(scratch) / "out.npz"
        np.savez(
            given,
            positions=mock.array.positions,
            flux=flux.T,
            ra=ra,
            dec=dec,
            freqs=model.axes.freqs,
            times=model.axes.times,
            pairs=model.pairs,
        )
        peak = process(peer, "-c", _OFFLINE + _FFTVIS, given, taken)[1]
        theirs = dict(np.load(taken))
    difference = np.std(ours - 2 * theirs["values"].swapaxes(0, 1)) / np.std(ours)
    print(f"{count} sources, 630 groups, 10 × 10, both transforms to 1e-8")
    print(f"fftvis: {theirs['seconds']:.1f} s, {peak:.2f} GB")
    print(
        f"bayescal: {seconds:.1f} s, {seconds / theirs['seconds']:.2f}× fftvis's, "
        f"{own_peak():.2f} GB; they differ by {difference:.1g} of the RMS"
    )
