"""Clocks and memory gauges."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

# A child inherits its parent's peak memory. Started from this small one, it has only its own.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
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


class Cost(NamedTuple):
    """Of a whole process and its workers: times in s, and the peak of its largest part in GB."""

    wall: float
    cpu: float
    memory: float


def cost(*command):
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *map(str, command)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    wall, cpu, peak = map(float, done.stdout.split())
    return Cost(wall, cpu, peak / _GB)


def process(*command):
    """Return a whole process's wall time and peak memory."""
    wall, _, memory = cost(*command)
    return wall, memory


def bayescal(*arguments):
    return process(sys.executable, "-m", "bayescal", *arguments)


def own_peak():
    """Return this process's peak memory so far, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _GB
