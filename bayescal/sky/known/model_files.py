"""A known sky given as visibilities that someone else simulated or measured."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Complex, Integer, Real, wavenumber
from bayescal.core.errors import InputError, NoDataError
from bayescal.core.remarks import Remarking
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.instrument.coordinates import fringes
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE, Groups, SharedVisibilities
from bayescal.reduction.averaging import average, flattened
from bayescal.sky.base import SkyComponent
from bayescal.sky.known.model_baselines import Lookup
from bayescal.sky.known.model_sampling import Sampling
from bayescal.sky.observation import Observation

# This is 5.6 km on the ground, which admits any reference point in a compact array. It moves the
# zenith by under 1% of λ/D for a 14 m dish at 150 MHz.
_SAME_LATITUDE = np.radians(0.05)


@attrs.frozen(kw_only=True)
class ModelFiles(SkyComponent, Remarking):
    """Model visibilities, matched to the data by sidereal time, channel and baseline vector.

    The files are pieces of one model, in any order. An antenna pair takes its own baseline of the
    model if there is one, and else the mean of its redundant group. Samples are rephased to the
    data's zenith, or to the field that both track, and interpolated; data that the model does not
    reach are left out. A model of another date is moved by the precession and aberration between.

    Attributes:
        files: In Jy or K sr. Unlabelled ones are taken to be in Jy.
        tolerance: How far a model baseline may lie from the data's.
        x_orientation: For files that do not say where their x feeds point.
        column: For Measurement Sets, "MODEL_DATA" or "CORRECTED_DATA" in place of "DATA".
    """

    files: tuple[Path, ...] = fields.paths()
    tolerance: float = fields.quantity("m", default=DEFAULT_TOLERANCE, within=(1e-6, 10))
    x_orientation: str | None = fields.choice("east", "north", default=None)
    column: str | None = fields.choice("data", "model_data", "corrected_data", default=None)

    @cached_property
    def _index(self) -> VisibilityFiles:
        column = self.column and self.column.upper()
        return VisibilityFiles.open(self.files, self.x_orientation, column=column)

    def __getstate__(self) -> dict[str, object]:
        """Take the index along. Each piece of a worker's work would else read every header."""
        state = attrs.asdict(self, recurse=False)
        with suppress(AttributeError):
            state["_index"] = object.__getattribute__(self, "_index")
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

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

    def shared_visibilities(self, observation: Observation) -> SharedVisibilities | None:
        # A subclass may have changed the values.
        if type(self).visibilities is not ModelFiles.visibilities:
            return None
        shared, _, phased = self._series(observation)
        return None if phased else shared

    def _match(self, observation: Observation) -> tuple[Complex, Real]:
        shared, errors, phased = self._series(observation)
        paths = observation.phase_paths if phased else None
        turns = fringes(shared.paths[None] if paths is None else paths, observation.axes.freqs)
        return shared.expanded() * turns.swapaxes(1, 2), errors[..., shared.series]

    def _series(self, observation: Observation) -> tuple[SharedVisibilities, Real, bool]:
        """Return the model, the errors of its series, and whether it is still phased."""
        self._check(observation)
        index, wanted = self._index, observation.baselines
        sampling, count = Sampling.of(index, observation), len(wanted)
        # The first series is for the baselines that the model lacks.
        values = [np.full((*observation.axes.shape, 1), np.nan, complex)]
        errors: list[Real] = [np.zeros(values[0].shape)]
        series, signs, paths = np.zeros(count, int), np.ones(count), np.zeros(count)

        def take(lookup: Lookup, among: Integer) -> None:
            served, backwards, pol = among[lookup.served], lookup.signs < 0, observation.pol
            signs[served] = lookup.signs
            paths[served] = wanted[served, 2] - lookup.signs * lookup.vectors[lookup.series, 2]
            # A reversed baseline's en is the conjugate of its ne.
            for name in dict.fromkeys((pol, pol[::-1])):
                chosen = (backwards == (name != pol)) | (pol[0] == pol[1])
                if chosen.any():
                    first = sum(each.shape[2] for each in values)
                    series[served[chosen]] = first + lookup.series[chosen]
                    found = sampling.carried(self._read(sampling, lookup, name), lookup.vectors)
                    values.append(found[0])
                    errors.append(found[1])

        rest = np.arange(count)
        groups = Groups(index=rest, signs=np.ones(count))
        if observation.pairs is not None:
            take(Lookup.by_pair(index, wanted, observation.pairs, self.tolerance), rest)
            empty = np.concatenate([np.isnan(each).all(axis=(0, 1)) for each in values])
            if (rest := np.flatnonzero(empty[series])).size:
                groups = Groups.of(wanted[rest], self.tolerance)
        if rest.size:
            take(Lookup.by_group(index, wanted[rest], groups, self.tolerance), rest)
        if len(values) == 1:
            raise NoDataError(
                f"No baseline of {self.files[0].name} is within {self.tolerance:g} m of the data's."
            )
        shared = SharedVisibilities(
            values=np.dstack(values), series=series, signs=signs, paths=paths
        )
        return shared, np.dstack(errors), sampling.phased

    def _check(self, observation: Observation) -> None:
        index, name, feeds = self._index, self.files[0].name, self._index.files[0].feeds
        if abs(index.antennas.site.latitude - observation.site.latitude) > _SAME_LATITUDE:
            raise InputError(
                f"{name} is for latitude {np.degrees(index.antennas.site.latitude):.2f}°, but the "
                f"data for {np.degrees(observation.site.latitude):.2f}°."
            )
        if (observation.pol[0] in "rl") != (feeds == "rl"):
            kinds = ("circular", "linear") if feeds == "rl" else ("linear", "circular")
            raise InputError(f"{name} is for {kinds[0]} feeds, but the data's are {kinds[1]}.")
        if (observation.pol[0] in "xy") != (feeds == "xy"):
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

    def _read(self, sampling: Sampling, lookup: Lookup, pol: str) -> Complex:
        """Return a lookup's series on the model's own grid, NaN where flagged."""
        index, grid, members = self._index, sampling.grid, lookup.members
        block = index.read(grid, pol, lookup.pairs, in_jansky=True)
        data, weights, antennas = block.data, block.nsamples, index.antennas
        if members is not None and pol[0] != pol[1]:
            other = index.read(grid, pol[::-1], lookup.pairs, in_jansky=True)
            data = np.where(members.signs < 0, other.data, data)
            weights = np.where(members.signs < 0, other.nsamples, weights)
        waves, heights = wavenumber(grid.freqs)[:, None], lookup.vectors[:, 2]
        if sampling.phased and block.phase_paths is not None:
            data = data * np.exp(-1j * waves * block.phase_paths[:, None])
            # Phasing has taken the heights out.
            antennas = attrs.evolve(antennas, positions=antennas.positions * [1, 1, 0])
        if members is not None:
            mean = average(data, weights, antennas, lookup.pairs, members, grid.freqs)
            data, weights = mean.values, mean.weights
            # With one baseline a group on both sides, neither height is that of what was averaged.
            if mean.redundant or not sampling.observation.averaged:
                heights = mean.baselines[:, 2]
        elif _holds_averages(lookup, weights):
            heights = flattened(antennas).baselines(lookup.pairs)[:, 2]
        if not sampling.phased and (heights != lookup.vectors[:, 2]).any():
            data = data * np.exp(1j * waves * (lookup.vectors[:, 2] - heights))
        return np.where(weights > 0, data, np.nan)


def _holds_averages(lookup: Lookup, nsamples: Real) -> bool:
    """Tell whether the model's pairs only label groups, so that their own heights mean nothing."""
    shared = 2 * len(lookup.pairs) <= len(lookup.served)
    return bool(shared and nsamples.any() and np.median(nsamples[nsamples > 0]) > 1)
