"""The phase between the two feeds' gains, which only the cross-hands can tell.

Calibrating ee and nn apart leaves d_en = V_en exp(iψ) and d_ne = V_ne exp(−iψ) in each channel.
"""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.spatial import KDTree

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.settings import beam_for
from bayescal.core.data import Complex, Integer, Real, divide_or_zero, usable
from bayescal.core.errors import InputError, NoDataError
from bayescal.core.priors import at_medians
from bayescal.formats.dataset import Dataset, Paths
from bayescal.formats.flags import Flags
from bayescal.reduction.relative.delays import Delays
from bayescal.results.solution import Solution
from bayescal.sky.base import known_visibilities
from bayescal.sky.observation import Observation

# Polarised power is mostly diffuse, so the shortest pairs hold nearly all the information.
_MOST_PAIRS, _VALUES_AT_ONCE = 5000, 2e6
# In σ. The best of a few thousand trial delays passes it by chance less than once in 10,000 blocks.
_DETECTION = 6.0
# The data's cross-hands must be within this factor of the model's.
_LIKE_THE_MODEL = 3.0


@attrs.frozen(kw_only=True, eq=False)
class CrossPhase:
    """The outcome for one band and time span.

    Attributes:
        phase: ψ in rad, shape (frequency,); None if it is unsolved.
        std: Its error.
        note: What was found, or why nothing was.
    """

    phase: Real | None = None
    std: Real | None = None
    note: str

    @classmethod
    def unsolved(cls, cause: str) -> "CrossPhase":
        """Say why there is no phase."""
        return cls(
            note=f"The phase between the two feeds is unsolved, because {cause}. Calibrated "
            "cross-hands keep an arbitrary phase."
        )

    @classmethod
    def without_data(cls) -> "CrossPhase":
        """Return the outcome for data that have parallel hands alone."""
        return cls.unsolved("the data have no cross-hands")

    def applied(self, solution: Solution) -> Solution:
        """Turn the gains of the second feed, n, y or r. Both feeds' solutions get the note."""
        solution = attrs.evolve(solution, notes=(*solution.notes, self.note))
        if self.phase is None or solution.pol not in ("nn", "yy", "rr"):
            return solution
        return attrs.evolve(solution, cross_phase=self.phase, cross_phase_std=self.std)


def cross_hands(dataset: Dataset) -> list[str]:
    """Return the cross-hand correlations that any of the files has."""
    return sorted({pol for file in dataset.files.files for pol in file.pols if pol[0] != pol[1]})


def solve_cross_phase(
    calibrator: Calibrator, dataset: Dataset, first: Solution, second: Solution
) -> CrossPhase:
    """Correlate the calibrated cross-hands with the known sky's. `first` is ee or xx."""
    if not cross_hands(dataset):
        return CrossPhase.without_data()
    if (pointing := dataset.files.pointing) and pointing.mount == "steered":
        return CrossPhase.unsolved("the parallactic angle of steered dishes is not modelled")
    forward = first.pol[0] + second.pol[0]
    try:
        models = {pol: _known(calibrator, first, pol) for pol in (forward, forward[::-1])}
    except NoDataError:
        return CrossPhase.unsolved("the model has no cross-hands")
    overlap, model_power, data_power, count = _sums(dataset, first, second, models)
    if not model_power.any():
        return CrossPhase.unsolved("the model or the data have no cross-hands in this block")

    # All of the data's power counts as noise, since the cross-hands' model is a rough one.
    variance = model_power * divide_or_zero(data_power, count) / 2
    freqs, weighted = first.axes.freqs, divide_or_zero(overlap * model_power, variance)
    information = divide_or_zero(model_power**2, variance)
    line = Delays.fit(weighted[None], freqs).phasors(freqs)[0]
    strength = (weighted * line.conj()).real.sum() / information.sum()
    sigmas = strength * np.sqrt(information.sum())
    if sigmas < _DETECTION:
        return CrossPhase.unsolved("the cross-hands do not show the model's above their noise")
    if not 1 / _LIKE_THE_MODEL < strength < _LIKE_THE_MODEL:
        return CrossPhase.unsolved(f"the cross-hands hold {strength:.2g} times the model's")
    offsets, variances = _shrunk(np.angle(overlap * line.conj()), information * strength**2)
    std = np.sqrt(variances + 2 / sigmas**2)
    return CrossPhase(
        phase=np.angle(line * np.exp(1j * offsets)),
        std=std,
        note="The phase between the two feeds is solved from the cross-hands.",
    )


def _shrunk(offsets: Real, information: Real) -> tuple[Real, Real]:
    """Keep each channel's offset from the straight line as far as it stands above its noise."""
    seen = information > 0
    spread = max(
        float(np.average(offsets[seen] ** 2 - 1 / information[seen], weights=information[seen])), 0
    )
    share = spread * information / (1 + spread * information)
    return share * offsets, spread * (1 - share)


def _known(calibrator: Calibrator, solution: Solution, pol: str) -> Complex:
    """Return the known sky on a solution's groups, zero where it has no value."""
    observation = Observation(
        site=solution.antennas.site,
        axes=solution.axes,
        baselines=solution.sky.baselines,
        pol=pol,
        beam=at_medians(beam_for(calibrator, solution.antennas)[0]),
    )
    values = known_visibilities(at_medians(calibrator.sky), observation)
    return np.where(np.isfinite(values), values, 0)


def _matched_pairs(dataset: Dataset, solution: Solution) -> tuple[Integer, Integer]:
    """Return the shortest pairs that have a group, and its index; past the last if reversed."""
    groups, pairs = solution.sky.baselines[:, :2], dataset.files.pairs
    baselines = solution.antennas.baselines(pairs)[:, :2]
    distances, nearest = KDTree(np.r_[groups, -groups]).query(baselines)
    close = np.flatnonzero(distances < np.hypot(*groups.T).min() / 10)
    close = np.sort(close[np.argsort(np.hypot(*baselines[close].T), kind="stable")[:_MOST_PAIRS]])
    return pairs[close], nearest[close]


def _sums(
    dataset: Dataset, first: Solution, second: Solution, models: dict[str, Complex]
) -> tuple[Complex, Real, Real, Real]:
    """Sum d m*, |m|², |d|² and 1 in each channel, with ne conjugated, weighted by `nsamples`."""
    axes, (pairs, groups) = first.axes, _matched_pairs(dataset, first)
    gains = {each.pol[0]: np.nan_to_num(each.antenna_gains()) for each in (first, second)}
    start, end = first.antennas.index(pairs).T
    overlap, powers = np.zeros(len(axes.freqs), dtype=complex), np.zeros((3, len(axes.freqs)))
    size = max(int(_VALUES_AT_ONCE / len(axes.freqs) / max(len(pairs), 1)), 1)
    for pol, model in models.items():
        both_ways = np.dstack([model, models[pol[::-1]].conj()])
        for rows in (slice(row, row + size) for row in range(0, len(axes.times), size)):
            block = dataset.flags.applied(dataset.files.read(axes.select(rows), pol, pairs))
            known = both_ways[rows][..., groups]
            products = gains[pol[0]][rows][..., start] * gains[pol[1]][rows][..., end].conj()
            weights = block.nsamples * usable(products) * usable(known)
            data = block.data / np.where(usable(products), products, np.inf)
            total = (weights * data * known.conj()).sum(axis=(0, 2))
            overlap += total if pol[0] == first.pol[0] else total.conj()
            powers += [
                each.sum(axis=(0, 2))
                for each in (weights * np.abs(known) ** 2, weights * np.abs(data) ** 2, weights > 0)
            ]
    return overlap, powers[0], powers[1], powers[2]


def tie_feeds(
    solutions: Sequence[Solution],
    data: Paths,
    calibrator: Calibrator,
    *,
    flags: Flags | None = None,
    x_orientation: str | None = None,
) -> list[Solution]:
    """Solve for the phase between ee and nn, so that their gains calibrate the cross-hands too.

    The solutions are returned in their order. That of nn has `cross_phase` in its gains, or else
    both have a note that says why it is unsolved.

    Args:
        solutions: Those of ee and nn, for the same times and channels.
        data: The files that they are for, with their cross-hands.
        calibrator: Whose known sky has cross-hands too.
        flags: What to leave out.
        x_orientation: "east" or "north", for files that do not say where their x feeds point.
    """
    bare = [attrs.evolve(each, cross_phase=None, cross_phase_std=None) for each in solutions]
    ordered = sorted(bare, key=lambda each: each.pol)
    if [each.pol for each in ordered] not in (["ee", "nn"], ["xx", "yy"], ["ll", "rr"]) or not all(
        np.array_equal(*(getattr(each.axes, name) for each in ordered))
        for name in ("times", "freqs")
    ):
        raise InputError(
            "tie_feeds needs two solutions, ee and nn, of the same times and channels."
        )
    found = solve_cross_phase(calibrator, Dataset.open(data, (), x_orientation, flags), *ordered)
    return [found.applied(each) for each in bare]
