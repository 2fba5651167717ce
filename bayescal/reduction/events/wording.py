"""Naming the events of a block."""

from collections.abc import Iterator

import numpy as np

from bayescal.core.data import Antennas, Axes
from bayescal.core.errors import counted, in_megahertz
from bayescal.core.warning import CodedWarning
from bayescal.reduction.events.steps import Step
from bayescal.reduction.events.transients import Transient

# A message describes this many antennas' steps, and counts the rest.
_LISTED = 6
# So many of a block's transients are described, the largest first.
_NAMED = 3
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


def of_transients(found: list[Transient], axes: Axes, antennas: Antennas) -> Iterator[str]:
    """Describe the largest, and count the rest."""
    found = sorted(found, key=lambda each: -len(each.rows) * each.where.sum())
    for each in found[:_NAMED]:
        whose, what = "all baselines", "gain a signal that the other times lack, as from RFI"
        if not each.where.all(axis=1).any():
            numbers = antennas.numbers[each.where.any(axis=0)].tolist()
            whose, what = f"the baselines of antennas {numbers}", "jump"
        if each.falls:
            what = "lose power, as when packets are lost or stale"
        elif len(each.rows) == len(axes.times):
            what = "jump, and neither side of the jump can be told to be the sound one"
        band = in_megahertz(axes.freqs[each.where.any(axis=1)])
        yield CodedWarning(
            "transient",
            f"In {len(each.rows)} of {len(axes.times)} integrations from JD "
            f"{axes.times[each.rows[0]]:.5f}, at {band}, "
            f"{whose} {what}. Those samples are flagged.",
        )
    if smaller := found[_NAMED:]:
        yield CodedWarning(
            "transient", f"{counted(len(smaller), 'smaller transient')} flagged too."
        )
