"""One solution from many blocks, with no step at their edges."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from bayescal.calibration.redundant import gain_samples
from bayescal.core.data import Json, Real
from bayescal.core.errors import InputError
from bayescal.gains.shapes import polynomials
from bayescal.results.solution import Solution
from bayescal.smoothing.band_edges import join_bands
from bayescal.smoothing.block_errors import Baseline, BlockGains, baselines_of
from bayescal.smoothing.time_edges import Span, join_spans


@attrs.frozen(kw_only=True, eq=False)
class _Move:
    """What is added to one block: `shift` by channel, and `course` times `shapes` by time."""

    shift: Real
    course: Real | None = None
    shapes: Real | None = None


@attrs.frozen(eq=False)
class Joint:
    """How some blocks are to be moved, by their numbers, and the real jumps that stay."""

    _moves: dict[int, _Move]
    jumps: list[Json]

    @classmethod
    def of(cls, solution: Callable[[int], Solution], count: int) -> "Joint":
        """Go through some numbered solutions twice, with one in memory at a time."""
        numbers: dict[str, list[int]] = {}
        shared: dict[str, set[Baseline]] = {}
        for number, each in enumerate(map(solution, range(count))):
            if np.isfinite(each.amplitude).any():
                numbers.setdefault(each.pol, []).append(number)
                own = set(baselines_of(each))
                shared[each.pol] = shared.get(each.pol, own) & own
        joint = cls({}, [])
        for pol, listed in numbers.items():
            if len(listed) > 1:
                joint._add(pol, {n: BlockGains.of(solution(n), shared[pol]) for n in listed})
        return joint

    def _add(self, pol: str, blocks: dict[int, BlockGains]) -> None:
        spans, freqs = (
            _by_span(blocks),
            np.unique(np.concatenate([b.axes.freqs for b in blocks.values()])),
        )
        for numbers in spans:
            shifts, kept = join_bands([blocks[n] for n in numbers])
            self._moves.update(
                {n: _Move(shift=shift) for n, shift in zip(numbers, shifts, strict=True)}
            )
            time = float(blocks[numbers[0]].axes.times[0])
            self.jumps.extend(
                {"pol": pol, "time_jd": time, "freq_hz": at, "log_amplitude": size}
                for at, size in kept
            )
        # A gain model that changes in time has had its say on that.
        if len(spans) == 1 or any(len(block.gains) > 1 for block in blocks.values()):
            return
        alike = len({block.subarrays for block in blocks.values()}) == 1
        leverage = next(iter(blocks.values())).leverage[: None if alike else 3]
        whole = [
            Span.of(
                [blocks[n] for n in each],
                [self._moves[n].shift for n in each],
                freqs,
                len(leverage),
            )
            for each in spans
        ]
        courses, in_time = join_spans(whole, freqs, leverage)
        self.jumps.extend(
            {"pol": pol, "time_jd": at, "freq_hz": None, "log_amplitude": size, "phase_rad": phase}
            for at, size, phase in in_time
        )
        for numbers, course in zip(spans, courses, strict=True):
            for n in numbers:
                shapes = polynomials(freqs, 1)[np.searchsorted(freqs, blocks[n].axes.freqs)]
                self._moves[n] = attrs.evolve(self._moves[n], course=course, shapes=shapes)

    def applied(self, number: int, solution: Solution) -> Solution:
        """Move a block's samples, and give it its drift."""
        if (move := self._moves.get(number)) is None:
            return solution
        shift, drift = move.shift, None
        if move.course is not None and move.shapes is not None:
            drift = np.zeros((len(move.course), *shift.shape))
            drift[..., : move.course.shape[1]] = np.einsum("tvk,fk->tfv", move.course, move.shapes)
            shift, drift = shift + drift.mean(axis=0), drift - drift.mean(axis=0)
        samples = gain_samples.moved(solution.samples, shift[:, 0], shift[:, 1:])
        sky = solution.sky
        if sky.missing.any():
            sky = gain_samples.rescaled(sky, solution.samples, samples)
        return attrs.evolve(solution, samples=samples, sky=sky, drift=drift)


def _by_span(blocks: dict[int, BlockGains]) -> list[list[int]]:
    """Sort the blocks' numbers by time, and within each time span by frequency."""
    spans: dict[tuple[float, float], list[int]] = {}
    for number in sorted(blocks, key=lambda n: (blocks[n].axes.times[0], blocks[n].axes.freqs[0])):
        times = blocks[number].axes.times
        spans.setdefault((times[0], times[-1]), []).append(number)
    extents = [list(spans)] + [
        [(blocks[n].axes.freqs[0], blocks[n].axes.freqs[-1]) for n in each]
        for each in spans.values()
    ]
    if any((np.array(each)[1:, 0] <= np.array(each)[:-1, 1]).any() for each in extents):
        raise InputError(
            "Only blocks that share their time spans and do not overlap can be joined."
        )
    return list(spans.values())


def join(solutions: Sequence[Solution]) -> list[Solution]:
    """Join the solutions of neighbouring bands and time spans, so that no edge leaves a step.

    Each is moved within its posterior, and keeps its error bars and evidence. Real jumps stay.
    """
    if any(each.drift is not None for each in solutions):
        raise InputError("These solutions are joined already.")
    joint = Joint.of(solutions.__getitem__, len(solutions))
    return [joint.applied(number, each) for number, each in enumerate(solutions)]
