"""The phase between the two feeds' gains, which only the cross-hands can tell.

Calibrating ee and nn apart leaves d_en = V_en exp(iψ) and d_ne = V_ne exp(−iψ) in each channel.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np
from scipy.spatial import KDTree

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.settings import beam_for
from bayescal.core.data import Complex, Integer, Real, Visibilities, divide_or_zero, of_pairs
from bayescal.core.errors import InputError, NoDataError
from bayescal.core.priors import at_medians
from bayescal.formats.block_reader import BlockReader
from bayescal.formats.dataset import Dataset, Paths
from bayescal.formats.flags import Flags
from bayescal.formats.headers import match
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
    calibrator: Calibrator,
    dataset: Dataset,
    first: Solution,
    second: Solution,
    *,
    crossed: Iterable[Visibilities] | None = None,
) -> CrossPhase:
    """Correlate the calibrated cross-hands with the known sky's. `first` is ee or xx.

    `crossed` are pieces of the cross-hands that have been read already.
    """
    if not cross_hands(dataset):
        return CrossPhase.without_data()
    if (pointing := dataset.files.pointing) and pointing.mount == "steered":
        return CrossPhase.unsolved("the parallactic angle of steered dishes is not modelled")
    forward = first.pol[0] + second.pol[0]
    try:
        models = {pol: _known(calibrator, first, pol) for pol in (forward, forward[::-1])}
    except NoDataError:
        return CrossPhase.unsolved("the model has no cross-hands")
    overlap, model_power, data_power, count = _sums(
        crossed or _pieces(dataset, first, models), first, second, models
    )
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


def _matched_pairs(pairs: Integer, solution: Solution) -> tuple[Integer, Integer]:
    """Index the shortest pairs that have a group, and that group; past the last if reversed."""
    groups = solution.sky.baselines[:, :2]
    baselines = solution.antennas.baselines(pairs)[:, :2]
    distances, nearest = KDTree(np.r_[groups, -groups]).query(baselines)
    close = np.flatnonzero(distances < np.hypot(*groups.T).min() / 10)
    close = np.sort(close[np.argsort(np.hypot(*baselines[close].T), kind="stable")[:_MOST_PAIRS]])
    return close, nearest[close]


def _pieces(dataset: Dataset, solution: Solution, pols: Iterable[str]) -> Iterator[Visibilities]:
    """Read the cross-hands of a solution's shortest pairs, a few integrations at a time."""
    axes, pairs = solution.axes, dataset.files.pairs
    pairs = pairs[_matched_pairs(pairs, solution)[0]]
    size = max(int(_VALUES_AT_ONCE / len(axes.freqs) / max(len(pairs), 1)), 1)
    reader = BlockReader(dataset.files, axes, pairs, streaming=True)
    for start, pol in itertools.product(range(0, len(axes.times), size), pols):
        yield dataset.flags.applied(reader.read(pol, range(len(axes.times))[start : start + size]))


def _sums(
    pieces: Iterable[Visibilities], first: Solution, second: Solution, models: dict[str, Complex]
) -> tuple[Complex, Real, Real, Real]:
    """Sum d m*, |m|², |d|² and 1 in each channel, with ne conjugated, weighted by `nsamples`."""
    gains = {each.pol[0]: np.nan_to_num(each.antenna_gains()) for each in (first, second)}
    inverses = {
        feed: divide_or_zero(each.conj(), np.abs(each) ** 2) for feed, each in gains.items()
    }
    overlap, powers = np.zeros(len(first.axes.freqs), complex), np.zeros((3, len(first.axes.freqs)))
    for piece in pieces:
        (chosen, groups), pol = _matched_pairs(piece.pairs, first), piece.pol
        rows = match(piece.axes.times, first.axes.times, np.inf)
        start, end = first.antennas.index(piece.pairs[chosen]).T
        known = of_pairs(np.dstack([models[pol][rows], models[pol[::-1]][rows].conj()]), groups)
        data = of_pairs(inverses[pol[0]][rows], start) * of_pairs(
            inverses[pol[1]][rows].conj(), end
        )
        weights = of_pairs(piece.nsamples, chosen) * ((data != 0) & (known != 0))
        data = data * of_pairs(piece.data, chosen)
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
