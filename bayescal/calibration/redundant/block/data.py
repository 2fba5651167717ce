"""One block of data beside its known sky, with whatever cannot be calibrated flagged."""

import attrs
import numpy as np

from bayescal.calibration.redundant.block.prediction import BlockTemplates, Prediction
from bayescal.calibration.redundant.block.screening import Screening
from bayescal.core.data import Boolean, Complex, Integer, Real, divide_or_zero
from bayescal.core.errors import NoDataError
from bayescal.core.warning import CodedWarning
from bayescal.gains.basis import GainBasis
from bayescal.inference.start import SlopeSearch
from bayescal.instrument.lattice import Lattice
from bayescal.reduction.grouping import GroupedData
from bayescal.sky.observation import Observation


@attrs.frozen(kw_only=True, eq=False)
class Block:
    """What the fit sees. The arrays have shape (time, frequency, group).

    Attributes:
        observation: The axes and the groups' baselines.
        lattice: The grid of the baselines.
        ideal_baselines: Shape (group, 2): the baselines moved onto it.
        steps: Shape (group, subarray): how many steps to each subarray they make.
        antenna_steps: Shape (antenna, subarray): likewise, from the main grid.
        search: For the slopes along the lattice's directions.
        data: In their own units.
        known: In Jy; zero where the model has no value.
        templates: Whose coefficients are marginalised.
        weights: 1/σ²; zero means flagged.
        slots: The length of the gains' time axis.
        warnings: On what was left out.
        notes: On what was left out, where that is usual.
        bursts: Shape (time, frequency): the samples that passing interference has hit, if any.
    """

    observation: Observation
    lattice: Lattice
    ideal_baselines: Real
    steps: Integer
    antenna_steps: Integer
    search: SlopeSearch
    data: Complex
    known: Complex
    templates: BlockTemplates
    weights: Real
    slots: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    bursts: Boolean | None = None

    @classmethod
    def of(
        cls,
        grouped: GroupedData,
        prediction: Prediction,
        observation: Observation,
        basis: GainBasis,
        tolerance: float,
        min_baseline: float,
        numbers: Integer,
    ) -> "Block":
        """Flag the data that lack a model, and the cells whose gains the data cannot fix.

        `numbers` are the antennas'.
        """
        known, error = prediction.known, prediction.error
        kept = Screening(weights=grouped.weights, warnings=list(grouped.warnings))
        kept.drop_unmodelled(known, observation.pol)
        known = np.where(np.isfinite(known), known, 0)
        kept.drop_coarsely_modelled(grouped.values, known, error)
        kept.count_lost_groups(grouped.weights)

        lattice, steps, antenna_steps = _grid(grouped, kept, tolerance, numbers)
        ideal = lattice.snap(grouped.baselines, tolerance, steps)
        search = SlopeSearch(lattice.along(ideal, steps), lattice.reciprocal, steps.shape[1])
        kept.drop_short_groups(grouped.baselines, min_baseline)
        kept.warnings += _collinear_warnings(lattice)
        kept.drop_unsolvable(search, basis.slots if basis.free_in_time else 1, tolerance)
        kept.drop_faint_channels(grouped.values, known, search)
        if not kept.weights.any():
            raise NoDataError("No channel has unflagged baselines in two directions.")
        return cls(
            observation=observation,
            lattice=lattice,
            ideal_baselines=ideal,
            steps=steps,
            antenna_steps=antenna_steps,
            search=search,
            data=grouped.values,
            known=known,
            templates=prediction.templates,
            weights=kept.weights,
            slots=basis.slots,
            warnings=tuple(kept.warnings),
            notes=(*grouped.notes, *kept.notes),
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


def _grid(
    grouped: GroupedData, kept: Screening, tolerance: float, numbers: Integer
) -> tuple[Lattice, Integer, Integer]:
    """Return the baselines' grid, and the groups' and antennas' steps to its subarrays.

    A subarray whose phase the fitted groups cannot measure is left out, with a warning.
    """
    live, subarrays = kept.weights.any(axis=(0, 1)), grouped.subarrays
    if subarrays and grouped.steps is not None:
        steps, rank, count = grouped.steps, subarrays.rank, grouped.steps.shape[1]
        while count > rank:
            if np.linalg.matrix_rank(steps[live & ~steps[:, count:].any(axis=1)]) == count:
                break
            count -= 1
        tied = subarrays.antennas[subarrays.tied]
        places, sizes = np.unique(tied[:, rank:], axis=0, return_counts=True)
        antenna_steps = (subarrays.antennas[:, rank:] - places[sizes.argmax()]) * subarrays.tied[
            :, None
        ]
        if (beyond := antenna_steps[:, count - rank :].any(axis=1)).any():
            kept.weights = kept.weights * ~steps[:, count:].any(axis=1)
            live = kept.weights.any(axis=(0, 1))
            kept.warnings.append(
                CodedWarning(
                    "unsolved_degeneracies",
                    f"The redundant groups leave {steps.shape[1]} phase degeneracies, but the "
                    f"fitted baselines measure only {count}. Antennas {numbers[beyond].tolist()} "
                    "keep an arbitrary phase against the rest: fit longer baselines, or flag them.",
                )
            )
        if count > rank:
            lattice = Lattice.split(grouped.baselines[live], steps[live, :count], rank, tolerance)
            return lattice, steps[:, rank:count], antenna_steps[:, : count - rank]
    lattice = Lattice.of(grouped.baselines[live], tolerance)
    return (
        lattice,
        np.zeros((len(grouped.baselines), 0), dtype=int),
        np.zeros((len(numbers), 0), dtype=int),
    )


def _collinear_warnings(lattice: Lattice) -> list[str]:
    if len(lattice.basis) > 1:
        return []
    east, north = lattice.directions[0]
    return [
        CodedWarning(
            "collinear",
            f"All baselines lie along ({east:.2f} east, {north:.2f} north). The slope across "
            "that line cannot be measured: tip and tilt are the parts of the slope along it.",
        )
    ]
