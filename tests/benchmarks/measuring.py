"""Clocks and memory gauges."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

# A child inherits its parent's peak memory. Started from this small one, it has only its own.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024


class Unavailable(Exception):
    """A benchmark lacks its data or its peer."""


def required(variable):
    if not os.environ.get(variable):
        raise Unavailable(f"{variable} is not set")
    return Path(os.environ[variable])


def best_time(function, repeats):
    """Return the shortest of several calls, in s."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def process(*command):
    """Return a whole process's wall time in s, and the peak memory of its largest part in GB."""
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *map(str, command)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / _GB


def bayescal(*arguments):
    return process(sys.executable, "-m", "bayescal", *arguments)


def own_peak():
    """Return this process's peak memory so far, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _GB
