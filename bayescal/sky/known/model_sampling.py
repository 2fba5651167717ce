"""Carrying a model's samples to the data's times and channels."""

import attrs
import numpy as np

from bayescal.core.data import (
    SIDEREAL_RATE,
    SPEED_OF_LIGHT,
    Axes,
    Complex,
    Integer,
    Real,
    wavenumber,
    wrap_angle,
)
from bayescal.core.errors import NoDataError
from bayescal.core.interpolation import interpolate_to_zero, stencil
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, match
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.instrument.coordinates import fringe_stop, zeniths_at_date
from bayescal.sky.observation import Observation

# The phase, in rad, by which a fringe at the edge of the beam or the band may turn across a gap.
# That is about half of Nyquist's π, and such a fringe is interpolated to 4%.
_LONGEST_TURN = 1.5


@attrs.frozen(kw_only=True, eq=False)
class Sampling:
    """Which of a model's samples make each of an observation's.

    Attributes:
        observation: What is wanted.
        grid: The model's times and channels that are needed.
        phased: Whether both track the same fields. The samples are then taken as phased.
        rows: For each of the observation's times, some of the grid's, the nearest first.
        offsets: Their LSTs less the wanted one, in rad.
        northing: For each of the grid's times, how far north its zenith now passes, in rad.
        lst_gap: The widest gap to bridge, in rad.
        freq_gap: The same in Hz.
    """

    observation: Observation
    grid: Axes
    phased: bool
    rows: list[Integer]
    offsets: list[Real]
    northing: Real
    lst_gap: float
    freq_gap: float

    @classmethod
    def of(cls, model: VisibilityFiles, observation: Observation) -> "Sampling":
        """Choose from the headers alone."""
        axes, pointing, reach = observation.axes, observation.pointing, observation.reach
        phased = bool(
            pointing
            and model.pointing
            and observation.phase_paths is not None
            and pointing.mount != "fixed"
            and pointing.centres == model.pointing.centres
        )
        aperture = reach - np.linalg.norm(observation.baselines, axis=1).max()
        # A drifting sky changes as it crosses the beam. A tracked one turns about its centre.
        rate = 2 * np.pi * reach / aperture if phased else wavenumber(axes.freqs[-1]) * aperture
        lst_gap, freq_gap = (
            _LONGEST_TURN / rate,
            _LONGEST_TURN * SPEED_OF_LIGHT / (2 * np.pi * reach),
        )
        channels = _channels(model.axes, axes, freq_gap)
        lsts, northing = zeniths_at_date(
            model.axes.times, model.axes.lsts, observation.site.latitude, float(axes.times.mean())
        )
        if pointing and (len(pointing.centres) > 1 if phased else pointing.mount == "steered"):
            rows = _simultaneous_rows(model.axes, axes)
            offsets: list[Real] = [np.zeros(len(used)) for used in rows]
        else:
            rows = _nearby_rows(model, observation, lsts, model.axes.freqs[channels], lst_gap)
            offsets = [
                wrap_angle(lsts[used] - lst) for used, lst in zip(rows, axes.lsts, strict=True)
            ]
        needed = np.unique(np.concatenate(rows))
        return cls(
            observation=observation,
            grid=model.axes.select(needed, channels),
            phased=phased,
            rows=[np.searchsorted(needed, used) for used in rows],
            offsets=offsets,
            northing=northing[needed],
            lst_gap=float(lst_gap),
            freq_gap=freq_gap,
        )

    def carried(self, values: Complex, baselines: Real) -> tuple[Complex, Real]:
        """Return values on the observation's axes, and their likely errors.

        Args:
            values: Shape (time, frequency, baseline) on the grid, NaN where flagged.
            baselines: Shape (baseline, 3), in m.
        """
        axes = self.observation.axes
        timed = np.full((len(axes.times), *values.shape[1:]), np.nan, dtype=complex)
        errors = np.zeros((len(axes.times), 1, len(baselines)))
        for row, (used, offsets) in enumerate(zip(self.rows, self.offsets, strict=True)):
            if len(used) and offsets[0] == 0 and self.northing[used[0]] == 0:
                timed[row] = values[used[0]]
            if len(used) and (lacking := np.isnan(timed[row]).any(axis=0)).any():
                timed[row][:, lacking], errors[row, 0, lacking] = self._at_time(
                    values[used][..., lacking], baselines[lacking], used, offsets
                )
        if np.array_equal(self.grid.freqs, axes.freqs):
            return timed, np.broadcast_to(errors, timed.shape)
        columns = [
            self._at_frequency(timed, *channel)
            for channel in zip(axes.freqs, axes.widths, strict=True)
        ]
        matched, spectral = (np.stack(parts, axis=1) for parts in zip(*columns, strict=True))
        return matched, np.hypot(errors, spectral * _LONGEST_TURN / self.freq_gap)

    def _at_time(
        self, samples: Complex, baselines: Real, used: Integer, offsets: Real
    ) -> tuple[Complex, Real]:
        grid, gap = self.grid, self.lst_gap
        if not self.phased:
            lever = np.outer(wavenumber(grid.freqs), baselines[:, 1])
            samples = samples * np.exp(1j * self.northing[used, None, None] * lever)
            samples *= fringe_stop(offsets, grid.freqs, baselines, self.observation.site.latitude)
        step = np.diff(np.sort(offsets)).min() if len(used) > 1 else 0
        margin = 0.51 * max(step, grid.durations.max() * SIDEREAL_RATE)
        values, error = interpolate_to_zero(offsets, samples, min(margin, gap / 2), gap)
        return values, np.sqrt((error**2).mean(axis=0)) * _LONGEST_TURN / gap

    def _at_frequency(
        self, values: Complex, frequency: float, width: float
    ) -> tuple[Complex, Real]:
        offsets = self.grid.freqs - frequency
        used = stencil(offsets, 3 * self.freq_gap)
        if len(used) and abs(offsets[used[0]]) <= width / 100:
            return values[:, used[0]], np.zeros(values[:, 0].shape)
        return interpolate_to_zero(offsets[used], values.swapaxes(0, 1)[used], 0, self.freq_gap)


def _channels(model: Axes, axes: Axes, gap: float) -> Integer:
    same = match(axes.freqs, model.freqs, axes.widths / 100)
    near = match(model.freqs, axes.freqs, 3 * gap) >= 0
    channels = np.unique(same) if (same >= 0).all() else np.flatnonzero(near)
    if not channels.size:
        raise NoDataError(
            f"The model covers {model.freqs[0] / 1e6:g} to {model.freqs[-1] / 1e6:g} "
            f"MHz, but the data {axes.freqs[0] / 1e6:g} to {axes.freqs[-1] / 1e6:g} MHz."
        )
    return channels


def _simultaneous_rows(model: Axes, axes: Axes) -> list[Integer]:
    """Give each integration the model's of the same time, if there is one."""
    same = match(axes.times, model.times, TIME_TOLERANCE)
    if (same < 0).all():
        raise NoDataError(
            "The model has none of the data's times. For antennas that track, it can be "
            "interpolated only if both are phased to one and the same field."
        )
    return [row[row >= 0] for row in same[:, None]]


def _nearby_rows(
    index: VisibilityFiles, observation: Observation, lsts: Real, freqs: Real, lst_gap: float
) -> list[Integer]:
    """For each integration of the data, choose the model's integrations to interpolate."""
    model, axes = attrs.evolve(index.axes, lsts=lsts % (2 * np.pi)), observation.axes
    files = [
        file
        for file in index.files
        if observation.pol in file.pols
        and (match(file.axes.freqs, freqs, FREQUENCY_TOLERANCE) >= 0).any()
    ]
    if not files:
        raise NoDataError(f"The model has no {observation.pol} in this band.")
    useful = np.unique(
        match(np.concatenate([file.axes.times for file in files]), model.times, np.inf)
    )
    # Files from several nights may repeat an LST, and near twins would upset the polynomial.
    order = useful[np.argsort(model.lsts[useful])]
    kept = [order[0]]
    for row in order[1:]:
        if model.lsts[row] - model.lsts[kept[-1]] > 0.4 * model.durations[row] * SIDEREAL_RATE:
            kept.append(row)
    rows = [
        np.array(kept)[stencil(wrap_angle(model.lsts[kept] - lst), 3 * lst_gap)]
        for lst in axes.lsts
    ]
    if not any(map(len, rows)):
        hours = 12 / np.pi * np.r_[model.lsts[[0, -1]], axes.lsts[[0, -1]]]
        raise NoDataError(
            "The model covers LST {:.3f} to {:.3f} h, but the data {:.3f} to {:.3f} h.".format(
                *hours
            )
        )
    return rows
