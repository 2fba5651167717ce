"""Run the benchmarks: `python -m tests.benchmarks [NAME...] [--peers PYTHON]`."""

import argparse
import os
import platform

from tests.benchmarks import (
    all_groups,
    antennas,
    as_built,
    calfits,
    casa,
    fast,
    joining,
    likelihood,
    night_speed,
    parameters,
    peers,
    raw,
    real_smoothing,
    report,
    scaling,
    smoothing,
    validation,
)
from tests.benchmarks.measuring import Unavailable

BENCHMARKS = {
    "likelihood": likelihood.run,
    "hera": peers.hera,
    "calfits": calfits.in_hera_cal,
    "raw": night_speed.one_file,
    "eight-files": night_speed.eight_files,
    "workers": night_speed.workers,
    "length": night_speed.length,
    "real-raw": raw.real,
    "full-size": night_speed.full_size,
    "edges": joining.simulated,
    "real-edges": joining.real,
    "smooth-errors": smoothing.errors,
    "smooth-speed": smoothing.speed,
    "smooth-real": real_smoothing.run,
    "layouts": as_built.layouts,
    "antennas": antennas.growth,
    "as-built": as_built.smooth_gains,
    "casa": casa.applycal,
    "report": report.whole_night,
    "parameters": parameters.recovery,
    "crosstalk": parameters.crosstalk,
    "ranks": parameters.ranks,
    "simulation": peers.simulation,
    "speed": fast.speed,
    "large": scaling.large,
    "sampling": scaling.finer_sampling,
    "night": scaling.night,
    "help": scaling.help_text,
    "all-groups": all_groups.run,
    "agreement": fast.agreement,
    "real-data": validation.real_data,
    "fields": validation.fields,
    "whole-sky": validation.whole_sky,
    "samplers": validation.samplers,
    "selection": validation.selection,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--peers", help="a Python that has hera-calibration and fftvis")
    arguments = parser.parse_args()
    if arguments.peers:
        os.environ["BAYESCAL_PEERS"] = arguments.peers
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in arguments.names or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        try:
            BENCHMARKS[name]()
        except Unavailable as reason:
            print(f"skipped: {reason}")
