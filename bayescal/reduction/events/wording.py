"""Naming the events of a block."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from bayescal.core.data import Antennas, Axes, Boolean
from bayescal.core.warning import CodedWarning
from bayescal.reduction.events.steps import Step

# A message describes this many antennas' steps, and counts the rest.
_LISTED = 6
# In rad or as a fraction: a smaller part of a step is not worth naming.
_SMALL = 0.015


def of_step(step: Step, axes: Axes, antennas: Antennas) -> str:
    """Say which gains stepped, when, and how."""
    rows = np.flatnonzero((step.own != 1).any(axis=0))
    parts = [f"every antenna's power steps by {20 * np.log10(step.level):+.2f} dB"] * (
        step.level != 1
    )
    parts += [
        f"antenna {antennas.numbers[row]} {_change(step.own[:, row], axes)}"
        for row in rows[:_LISTED]
    ]
    parts += [f"{len(rows) - _LISTED} more antennas step"] * (len(rows) > _LISTED)
    return CodedWarning(
        "gain_step",
        f"At JD {axes.times[step.row]:.5f}, {' and '.join(parts)}. The gains follow that jump.",
    )


def _change(factors: np.ndarray, axes: Axes) -> str:
    size, phases = np.abs(factors[0]), np.unwrap(np.angle(factors))
    parts = [f"steps in power by {20 * np.log10(size):+.2f} dB"] * bool(abs(size - 1) > 2 * _SMALL)
    if np.ptp(phases) > 10 * _SMALL:
        delay = (phases[-1] - phases[0]) / np.ptp(axes.freqs) / (2 * np.pi)
        parts.append(f"jumps in delay by {delay * 1e9:+.1f} ns")
    elif np.cos(phases.mean()) < -0.99:
        parts.append("flips its sign")
    elif abs(phases.mean()) > _SMALL or not parts:
        parts.append(f"jumps in phase by {phases.mean():+.2f} rad")
    return " and ".join(parts)


def of_transients(flags: Boolean, falls: Boolean, axes: Axes, antennas: Antennas) -> Iterator[str]:
    """Describe each run of integrations that has flags. `falls` marks those that lost power."""
    for hit, run in groupby(range(len(flags)), key=lambda row: flags[row].any()):
        if not hit:
            continue
        rows = list(run)
        where = flags[rows].any(axis=0)
        freqs, whose = axes.freqs[where.any(axis=1)] / 1e6, "all baselines"
        if not (everyone := where.all(axis=1).any()):
            whose = f"the baselines of antennas {antennas.numbers[where.any(axis=0)].tolist()}"
        what = "gain a signal that the other times lack, as from RFI" if everyone else "jump"
        if falls[rows].any():
            what = "lose power, as when packets are lost or stale"
        yield CodedWarning(
            "transient",
            f"For {len(rows)} of {len(flags)} integrations from JD {axes.times[rows[0]]:.5f}, in "
            f"{len(freqs)} channels from {freqs[0]:.2f} to {freqs[-1]:.2f} MHz, {whose} {what}. "
            "Those samples are flagged.",
        )
