"""A known sky given as visibilities that someone else simulated or measured."""

from functools import cached_property
from pathlib import Path

import attrs
import numpy as np
from scipy.spatial import KDTree

from bayescal import fields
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
from bayescal.core.errors import InputError, NoDataError
from bayescal.core.interpolation import interpolate_to_zero, stencil
from bayescal.core.remarks import Remarking
from bayescal.formats.headers import FREQUENCY_TOLERANCE, match
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.instrument.coordinates import fringe_stop, zeniths_at_date
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE, Groups
from bayescal.reduction.averaging import average
from bayescal.sky.base import SkyComponent
from bayescal.sky.observation import Observation

# This is 5.6 km on the ground, which admits any reference point in a compact array. It moves the
# zenith by under 1% of λ/D for a 14 m dish at 150 MHz.
_SAME_LATITUDE = np.radians(0.05)
# The phase, in rad, by which a fringe at the edge of the beam or the band may turn across a gap.
# That is about half of Nyquist's π, and such a fringe is interpolated to 4%.
_LONGEST_TURN = 1.5


@attrs.frozen(kw_only=True)
class ModelFiles(SkyComponent, Remarking):
    """Model visibilities, matched to the data by sidereal time, channel and baseline vector.

    The files are pieces of one model, in any order. Redundant baselines are averaged. Samples are
    rephased to the data's zenith and interpolated; data that the model does not reach are left out.
    A model of another date is moved by the precession and aberration in between.

    Attributes:
        files: In Jy or K sr. Unlabelled ones are taken to be in Jy.
        tolerance: How far a model baseline may lie from the data's.
        x_orientation: For files that do not say where their x feeds point.
    """

    files: tuple[Path, ...] = fields.paths()
    tolerance: float = fields.quantity("m", default=DEFAULT_TOLERANCE, within=(1e-6, 10))
    x_orientation: str | None = fields.choice("east", "north", default=None)

    @cached_property
    def _index(self) -> VisibilityFiles:
        return VisibilityFiles.open(self.files, self.x_orientation)

    def stored_in(self) -> tuple[Path, ...]:
        return self.files

    def with_x_orientation(self, x_orientation: str | None) -> SkyComponent:
        return attrs.evolve(self, x_orientation=self.x_orientation or x_orientation)

    def _remarks(self) -> list[str]:
        if not any(file.pol_convention == "sum" for file in self._index.files):
            return []
        return [
            'The model has the pol_convention "sum", and is doubled to "avg". Calibrated data '
            "are then labelled avg, and twice as large as hera_cal's with this model."
        ]

    def visibilities(self, observation: Observation) -> Complex:
        values, error = self._match(observation)
        # The caller caches the values. The error is a by-product, kept for `sampling_error`.
        observation.cache.get(self._error_key(observation), lambda: error)
        return values

    def sampling_error(self, observation: Observation) -> Real:
        return observation.cache.get(
            self._error_key(observation), lambda: self._match(observation)[1]
        )

    def _error_key(self, observation: Observation) -> tuple[object, ...]:
        return ("sampling error", self, *observation.full_key)

    def _match(self, observation: Observation) -> tuple[Complex, Real]:
        index, axes = self._index, observation.axes
        self._check(observation)
        aperture = observation.reach - np.linalg.norm(observation.baselines, axis=1).max()
        lst_gap = _LONGEST_TURN / wavenumber(axes.freqs[-1]) / aperture
        freq_gap = _LONGEST_TURN * SPEED_OF_LIGHT / (2 * np.pi * observation.reach)

        same = match(axes.freqs, index.axes.freqs, axes.widths / 100)
        near = match(index.axes.freqs, axes.freqs, 3 * freq_gap) >= 0
        channels = np.unique(same) if (same >= 0).all() else np.flatnonzero(near)
        if not channels.size:
            raise NoDataError(
                f"The model covers {index.axes.freqs[0] / 1e6:g} to {index.axes.freqs[-1] / 1e6:g} "
                f"MHz, but the data {axes.freqs[0] / 1e6:g} to {axes.freqs[-1] / 1e6:g} MHz."
            )
        lsts, northing = zeniths_at_date(
            index.axes.times, index.axes.lsts, observation.site.latitude, float(axes.times.mean())
        )
        rows = self._rows(observation, lsts, index.axes.freqs[channels], lst_gap)
        lever = np.outer(wavenumber(index.axes.freqs[channels]), observation.baselines[:, 1])
        grid = index.axes.select(np.unique(np.concatenate(rows)), channels)
        values = self._read(grid, observation)

        result = np.empty((len(rows), len(channels), observation.shape[2]), dtype=complex)
        errors = np.empty((len(rows), 1, observation.shape[2]))
        for row, (lst, used) in enumerate(zip(axes.lsts, rows, strict=True)):
            offsets = wrap_angle(lsts[used] - lst)
            picked = values[np.searchsorted(grid.times, index.axes.times[used])]
            picked = picked * np.exp(1j * northing[used, None, None] * lever)
            picked = picked * fringe_stop(
                offsets, grid.freqs, observation.baselines, observation.site.latitude
            )
            step = np.diff(np.sort(offsets)).min() if len(used) > 1 else 0
            margin = 0.51 * max(step, grid.durations.max() * SIDEREAL_RATE)
            result[row], error = interpolate_to_zero(
                offsets, picked, min(margin, lst_gap / 2), lst_gap
            )
            errors[row] = np.sqrt((error**2).mean(axis=0)) * _LONGEST_TURN / lst_gap
        columns = [
            self._at_frequency(result, grid, *pair, freq_gap)
            for pair in zip(axes.freqs, axes.widths, strict=True)
        ]
        matched, spectral = (np.stack(parts, axis=1) for parts in zip(*columns, strict=True))
        return matched, np.hypot(errors, spectral * _LONGEST_TURN / freq_gap)

    def _check(self, observation: Observation) -> None:
        index, name = self._index, self.files[0].name
        if abs(index.antennas.site.latitude - observation.site.latitude) > _SAME_LATITUDE:
            raise InputError(
                f"{name} is for latitude {np.degrees(index.antennas.site.latitude):.2f}°, but the "
                f"data for {np.degrees(observation.site.latitude):.2f}°."
            )
        if (observation.pol[0] in "xy") != (index.files[0].x_orientation is None):
            vague = "the data do" if observation.pol[0] in "xy" else f"{name} does"
            raise InputError(
                f"Polarisations cannot be matched, because {vague} not say where the x feeds "
                "point. Set x_orientation to east or north."
            )
        if not any(observation.pol in file.pols for file in index.files):
            raise NoDataError(
                f"The model has {', '.join(index.pols)}, but not {observation.pol}. If it should, "
                "the x orientation of the model or of the data is labelled wrongly."
            )

    def _rows(
        self, observation: Observation, lsts: Real, freqs: Real, lst_gap: float
    ) -> list[Integer]:
        """For each integration of the data, choose the model's integrations to interpolate."""
        model, axes = attrs.evolve(self._index.axes, lsts=lsts % (2 * np.pi)), observation.axes
        files = [
            file
            for file in self._index.files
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

    def _read(self, grid: Axes, observation: Observation) -> Complex:
        """Return the model on its own grid, for the observation's baselines, NaN where flagged."""
        index, wanted = self._index, observation.baselines
        distance, nearest = KDTree(np.r_[wanted[:, :2], -wanted[:, :2]]).query(
            index.antennas.baselines(index.pairs)[:, :2]
        )
        close = distance <= self.tolerance
        if not close.any():
            raise NoDataError(
                f"No baseline of {self.files[0].name} is within {self.tolerance:g} m of the data's."
            )
        matched, members = np.unique(nearest[close] % len(wanted), return_inverse=True)
        groups = Groups(index=members, signs=np.where(nearest[close] < len(wanted), 1.0, -1.0))
        block = index.read(grid, observation.pol, index.pairs[close], in_jansky=True)
        if observation.pol[0] != observation.pol[1]:
            # A reversed baseline's en is the conjugate of its ne.
            other = index.read(grid, observation.pol[::-1], block.pairs, in_jansky=True)
            block = attrs.evolve(
                block,
                data=np.where(groups.signs < 0, other.data, block.data),
                nsamples=np.where(groups.signs < 0, other.nsamples, block.nsamples),
            )
        mean = average(block.data, block.nsamples, index.antennas, block.pairs, groups, grid.freqs)
        # With one baseline a group on both sides, neither height is that of what was averaged.
        comparable = mean.redundant or not observation.averaged
        rise = (wanted[matched, 2] - mean.baselines[:, 2]) * comparable
        values = np.full((*grid.shape, len(wanted)), np.nan, dtype=complex)
        lifted = mean.values * np.exp(1j * np.outer(wavenumber(grid.freqs), rise))
        values[..., matched] = np.where(mean.weights > 0, lifted, np.nan)
        return values

    @staticmethod
    def _at_frequency(
        values: Complex, grid: Axes, frequency: float, width: float, gap: float
    ) -> tuple[Complex, Real]:
        offsets = grid.freqs - frequency
        used = stencil(offsets, 3 * gap)
        if len(used) and abs(offsets[used[0]]) <= width / 100:
            return values[:, used[0]], np.zeros(values[:, 0].shape)
        return interpolate_to_zero(offsets[used], values.swapaxes(0, 1)[used], 0, gap)
