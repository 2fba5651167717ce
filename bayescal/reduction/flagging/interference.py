"""Finding the samples that interference has spoilt.

A distant transmitter is as redundant as the sky, so χ² alone would miss it. It shows as power that
stands out from the neighbouring channels, in the autocorrelations or the cross-correlations.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bayescal.core.data import Boolean, Real
from bayescal.reduction.file_fit import FileFit
from bayescal.reduction.flagging.base import Flagged, Flagger, FlaggerInput
from bayescal.reduction.flagging.power import CrossPower
from bayescal.reduction.reasons import Reason
from bayescal.reduction.relative.antenna_fit import median
from bayescal.reduction.relative.window import WindowFit

# Gaussian noise rises this far once in a billion samples. HERA's pipeline uses 4σ after a filter in
# delay, which removes more of the bandpass than a running median does.
_SIGMAS = 6.0
# The second difference at an edge of interference is at least this share of its height.
_SHARP = 0.5
# The running median of the steps spans 11 samples.
_FEWEST = 12
# However smooth its neighbours, a sample must exceed them by this much in the logarithm.
_AUTO_FLOOR, _POWER_FLOOR, _CHI2_FLOOR = 0.01, 0.2, 0.7
# χ² may not be over this many times the median, however many channels share it.
_WIDE_MISFIT = 10.0
# After division by the autocorrelations all gains are near 1. One this far above has diverged.
_RUNAWAY = 5.0


@attrs.frozen(kw_only=True)
class InterferenceFlagger(Flagger):
    """Flags the samples that hold RFI, and those of a raw file whose redundant fit is poor."""

    def flag(self, data: FlaggerInput) -> list[Flagged]:
        if data.reviewed:
            return []
        power = CrossPower.of(data.visibilities())
        mean = power.by_sample
        bright = _bright(power.autos[..., data.good], mean, mean > 0)
        return [Flagged(reason=Reason.INTERFERENCE.text, where=bright[..., None])]

    def review(self, data: FlaggerInput, fit: FileFit) -> Iterator[Flagged]:
        bright, poor = _spoilt(fit, data.good)
        yield Flagged(reason=Reason.INTERFERENCE.text, where=bright[..., None], all_pols=True)
        yield Flagged(reason=Reason.POOR_FIT.text, where=poor[..., None])


def running_median(values: Real, width: int) -> Real:
    """Return the median of an odd `width` of values about each, with the ends mirrored."""
    # In one dimension, scipy's filter reads beyond a short array (seen from 1.15.0 to 1.17.1).
    windows = sliding_window_view(np.pad(values, width // 2, "reflect"), width)
    return np.partition(windows, width // 2)[:, width // 2]


def spikes(values: Real, floor: float) -> Boolean:
    """Mark what stands above its neighbours along the last axis. NaN is passed over."""
    found = np.zeros(values.shape, dtype=bool)
    for row, marks in zip(values, found, strict=True):
        if (known := np.isfinite(row)).sum() < _FEWEST:
            continue
        steps = np.diff(row[known])
        flat = row[known] - np.r_[0, np.cumsum(running_median(steps, 11))]
        excess = flat - running_median(flat, 15)
        roughness = np.pad(np.abs(np.diff(steps)), 1, mode="edge")
        # For white noise, the median size of a second difference is 1.65σ.
        sigma = running_median(roughness, 41) / 1.65
        runs, _ = ndimage.label(excess > np.maximum(_SIGMAS * sigma, floor))
        # Over wide channels the bandpass has bumps of its own, but they have no sharp edge.
        highest = np.zeros((2, runs.max() + 1))
        for row_of_runs, each in zip(
            highest, (excess, ndimage.maximum_filter(roughness, 3)), strict=True
        ):
            np.maximum.at(row_of_runs, runs, each)
        marks[known] = (runs > 0) & (highest[1] > _SHARP * highest[0])[runs]
    return found


def _bright(autos: Real, power: Real, present: Boolean) -> Boolean:
    """Mark the samples that stand out, in `autos` by antenna or in the cross-correlations."""
    logs = np.log(autos)
    level = np.where(present, median(logs - median(logs, axis=(0, 1)), axis=2), np.nan)
    bright = spikes(level, _AUTO_FLOOR) | spikes(level.T, _AUTO_FLOOR).T
    return (bright | spikes(_logarithm(power), _POWER_FLOOR)) & present


def _logarithm(values: Real) -> Real:
    return np.log(np.where(values > 0, values, np.nan))


def _spoilt(file: FileFit, good: Boolean) -> tuple[Boolean, Boolean]:
    """Mark the samples that are too bright, and those that fit poorly."""
    fit = file.whole
    bright = _bright(file.autocorrelations[..., good], fit.power, file.solved)
    sizes, chi2 = np.abs(fit.gains), _logarithm(fit.chi2)
    poor = (sizes > _RUNAWAY * median(sizes, axis=2)[..., None]).any(axis=2)
    # Noise that is overstated, or absent from a simulation, makes no fit a poor one.
    poor |= spikes(np.maximum(chi2, 0), _CHI2_FLOOR) & (fit.chi2 > 1 + _by_chance(fit))
    poor |= fit.chi2 > _WIDE_MISFIT * np.fmax(np.exp(median(chi2)), 1)
    return bright, poor & file.solved & ~file.faint


def _by_chance(fit: WindowFit) -> Real:
    """Return how far χ² may rise by chance, once in a million samples."""
    freedom = np.maximum(fit.freedoms.sum(axis=2) / 2, 1)
    return 5 / np.sqrt(freedom) + 8 / freedom
