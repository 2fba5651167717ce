"""One block of data beside its known sky, with whatever cannot be calibrated flagged."""

import attrs
import numpy as np

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.core.errors import InputError, NoDataError, counted
from bayescal.gains.base import GainBasis
from bayescal.inference.start import SlopeSearch, cross_products, rough_amplitude
from bayescal.instrument.lattice import Lattice
from bayescal.reduction.grouping import GroupedData
from bayescal.sky.base import Observation, SkyComponent, known_visibilities

_DETECTION = 4.0
_HOPELESS = 0.9


@attrs.frozen(kw_only=True, eq=False)
class Block:
    """What the fit sees. The arrays have shape (time, frequency, group).

    Attributes:
        observation: The axes and the groups' baselines.
        lattice: The grid of the baselines.
        ideal_baselines: Shape (group, 2): the baselines moved onto it.
        search: For the slopes along the lattice's directions.
        data: In their own units.
        known: In Jy; zero where the model has no value.
        weights: 1/σ²; zero means flagged.
        slots: The length of the gains' time axis.
        warnings: On what was left out.
        notes: On what was left out, where that is usual.
    """

    observation: Observation
    lattice: Lattice
    ideal_baselines: Real
    search: SlopeSearch
    data: Complex
    known: Complex
    weights: Real
    slots: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        grouped: GroupedData,
        sky: tuple[SkyComponent, ...],
        observation: Observation,
        basis: GainBasis,
        tolerance: float,
        min_baseline: float,
    ) -> "Block":
        """Flag the data that lack a model, and the cells whose gains the data cannot fix."""
        slots, known = basis.slots, known_visibilities(sky, observation)
        modelled = np.isfinite(known)
        weights, known = grouped.weights * modelled, np.where(modelled, known, 0)
        for axes in ((0, 2), (1, 2), (0, 1)):
            weights = weights * (weights * np.abs(known)).any(axis=axes, keepdims=True)
        if not weights.any():
            raise NoDataError(
                f"The known sky is zero, flagged or absent wherever there are {observation.pol} "
                "data."
            )
        warnings = list(grouped.warnings)
        if lost := np.count_nonzero(grouped.weights.any(axis=(0, 2)) & ~weights.any(axis=(0, 2))):
            warnings.append(f"{counted(lost, 'channel')} flagged for want of a known sky.")
        if lost := np.count_nonzero(grouped.weights.any(axis=(1, 2)) & ~weights.any(axis=(1, 2))):
            warnings.append(f"{counted(lost, 'integration')} left out for want of a known sky.")

        error = sum(component.sampling_error(observation) for component in sky)
        gain = rough_amplitude(grouped.values, known, weights)[:, None]
        coarse = weights * (gain * error) ** 2 > 1
        share = coarse[weights > 0].mean()
        if share < _HOPELESS:
            weights = weights * ~coarse
        if share > 0.1:
            outcome = "Those are left out" if share < _HOPELESS else "The gains are unreliable"
            warnings.append(
                f"The model is sampled too coarsely in LST or frequency: for {share:.0%} of the "
                f"data, its interpolation errs by more than the noise. {outcome}."
            )

        notes: list[str] = []
        if lost := np.count_nonzero(grouped.weights.any(axis=(0, 1)) & ~weights.any(axis=(0, 1))):
            (warnings if lost > weights.any(axis=(0, 1)).sum() else notes).append(
                f"{counted(lost, 'baseline group')} left out for want of a known sky."
            )

        lattice = Lattice.of(grouped.baselines[weights.any(axis=(0, 1))], tolerance)
        ideal = lattice.snap(grouped.baselines, tolerance)
        weights = _without_short_groups(weights, grouped.baselines, min_baseline)
        search = SlopeSearch(ideal @ lattice.directions.T, lattice.reciprocal)
        if len(lattice.basis) == 1:
            east, north = lattice.directions[0]
            warnings.append(
                f"All baselines lie along ({east:.2f} east, {north:.2f} north). The slope across "
                "that line cannot be measured: tip and tilt are the parts of the slope along it."
            )

        by_slot = weights.reshape(slots if basis.free_in_time else 1, -1, *weights.shape[1:])
        present = by_slot.sum(axis=1) > 0
        spread = np.linalg.eigvalsh(
            np.einsum("sfb,bi,bj->sfij", present, search.baselines, search.baselines)
        )
        solvable = spread[..., 0] > tolerance**2
        if lost := np.count_nonzero(present.any(axis=2) & ~solvable):
            warnings.append(
                f"{counted(lost, 'gain')} flagged for want of baselines in two directions."
            )
        weights = weights * solvable[..., None]

        live = weights.any(axis=(0, 2))
        faint = live & (_significance(grouped.values, known, weights, search) < _DETECTION)
        if 0 < faint.sum() < live.sum() / 2:
            warnings.append(f"{counted(faint.sum(), 'channel')} flagged for want of any signal.")
            weights = weights * ~faint[:, None]
        if not weights.any():
            raise NoDataError("No channel has unflagged baselines in two directions.")
        return cls(
            observation=observation,
            lattice=lattice,
            ideal_baselines=ideal,
            search=search,
            data=grouped.values,
            known=known,
            weights=weights,
            slots=slots,
            warnings=tuple(warnings),
            notes=tuple(notes),
        )

    def without_channels(self, channels: Boolean) -> "Block":
        """Flag the channels that are marked."""
        return attrs.evolve(self, weights=self.weights * ~channels[:, None])

    def equally_weighted(self) -> "Block":
        """Give all data of a channel their mean σ²."""
        counts = np.count_nonzero(self.weights, axis=(0, 2))
        common = divide_or_zero(counts, divide_or_zero(1, self.weights).sum(axis=(0, 2)))
        return attrs.evolve(self, weights=(self.weights > 0) * common[:, None])

    @property
    def live(self) -> Boolean:
        """The cells that have data, shape (slot, frequency)."""
        return self.weights.reshape(self.slots, -1, *self.weights.shape[1:]).sum(axis=(1, 3)) > 0


def _without_short_groups(weights: Real, baselines: Real, length: float) -> Real:
    lengths = np.hypot(*baselines[:, :2].T)
    if (longest := lengths[weights.any(axis=(0, 1))].max()) < length - 1e-3:
        raise InputError(
            f"No baseline with data reaches min_baseline = {length:g} m. The longest in the fit "
            f"is {longest:.1f} m."
        )
    return weights * (lengths >= length - 1e-3)


def _significance(data: Complex, known: Complex, weights: Real, search: SlopeSearch) -> Real:
    """Return for each channel the number of σ at which it holds any signal."""
    count = 2 * np.count_nonzero(weights, axis=(0, 2))
    result = divide_or_zero(
        (weights * np.abs(data) ** 2).sum(axis=(0, 2)) - count, np.sqrt(2 * count)
    )
    products, norms = (
        cross_products(data, known, weights),
        np.sqrt((weights * np.abs(known) ** 2).sum(axis=(0, 2))),
    )
    for channel in np.flatnonzero((result < 2 * _DETECTION) & (norms > 0)):
        result[channel] = max(
            result[channel], search.peaks(products[channel])[1][0] / norms[channel]
        )
    return result
