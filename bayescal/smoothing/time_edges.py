"""Replacing the staircase of the blocks' gains in time by a smooth course.

Only each term's mean and tilt across the whole band are moved, so no step in frequency returns.
Real jumps are found in the plain fit, which is made for each integration, and the data themselves
must confirm them.
"""

from itertools import pairwise

import attrs
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Complex, Real
from bayescal.gains.shapes import polynomials
from bayescal.smoothing.block_errors import LEAST_JUMP, BlockGains, mean_of
from bayescal.smoothing.data_steps import data_steps, denied
from bayescal.smoothing.series import Timescales, jumps, smooth_course

# Neighbouring blocks see much the same sky, so they may differ by far less than their errors.
_NOISE_FACTORS = (0.003, 0.03, 0.3, 1.0)
# A course has at most one cycle in three blocks, so these give its mean over a block closely.
_POINTS_IN_A_BLOCK = 4


@attrs.frozen(kw_only=True, eq=False)
class Span:
    """All sub-bands of one time span, on the night's channels and with its common terms.

    Attributes:
        times: Julian dates.
        gains: Shape (frequency, term).
        variances: Shape (term, 2): of their mean and tilt.
        plain_ends: The gains of a plain fit at its first and its last time.
        plain_steps: How their band means change from each integration to the next.
        data_ends: The data of a few groups at its first and its last time.
        data_arms: Their phases for a unit of each phase term.
        data_steps: As `plain_steps`, from those data without a model.
    """

    times: Real
    gains: Real
    variances: Real
    plain_ends: Real
    plain_steps: Real
    data_ends: Complex
    data_arms: Real
    data_steps: Real

    @classmethod
    def of(cls, blocks: list[BlockGains], shifts: list[Real], freqs: Real, terms: int) -> "Span":
        """Put blocks side by side, each with its shift."""
        stacked = np.full((3, len(freqs), terms), np.nan)
        ends = np.full((2, len(freqs), len(blocks[0].data_arms)), np.nan, dtype=complex)
        for block, shift in zip(blocks, shifts, strict=True):
            ends[:, np.searchsorted(freqs, block.axes.freqs)] = block.data_ends
            rows = np.r_[(block.mean + shift)[None], block.plain_ends]
            stacked[:, np.searchsorted(freqs, block.axes.freqs)] = rows[..., :terms]
        variances = np.mean([block.covariances[:terms] for block in blocks], axis=0)
        means, tilts = variances[:, 0, 0] / len(blocks), variances[:, 1, 1]
        return cls(
            times=blocks[0].axes.times,
            gains=stacked[0],
            variances=np.c_[means, tilts if len(blocks) == 1 else 3 * means] + 1e-30,
            plain_ends=stacked[1:],
            plain_steps=mean_of(
                np.array([block.plain_steps[:, :terms] for block in blocks]), axis=0
            ),
            data_ends=ends,
            data_arms=blocks[0].data_arms[:, : terms - 1],
            data_steps=mean_of(np.array([block.data_steps[:, :terms] for block in blocks]), axis=0),
        )


def join_spans(
    spans: list[Span], freqs: Real, leverage: Real
) -> tuple[list[Real], list[tuple[float, float, float]]]:
    """Return what to add to each span's mean and tilt, shape (time, term, 2).

    The spans ascend in time. Real jumps are returned too: the Julian date, the change of ln A, and
    that of a typical baseline's phase in rad.
    """
    times = np.concatenate([span.times for span in spans])
    starts = np.cumsum([0] + [len(span.times) for span in spans])
    changes = [_change(*pair, freqs, leverage) for pair in pairwise(spans)]
    steps, seen = [spans[0].plain_steps], [spans[0].data_steps]
    for before, after in pairwise(spans):
        across = _unwrapped(after.plain_ends[0] - before.plain_ends[1], leverage)
        steps += [mean_of(across, axis=0)[None], after.plain_steps]
        ends = np.array([before.data_ends[1], after.data_ends[0]])
        seen += [mean_of(data_steps(ends, after.data_arms), axis=1), after.data_steps]
    plain, shown = (np.concatenate(each) * leverage for each in (steps, seen))
    apart = np.diff(times) > max(np.ptp(span.times) for span in spans) + 2 * np.median(
        np.diff(times)
    )
    known = np.isfinite(plain + shown).all(axis=1) & ~apart
    jumped, sizes = np.zeros(len(plain), dtype=bool), np.zeros(plain.shape)
    jumped[known], sizes[known] = jumps(plain[known], LEAST_JUMP)
    if jumped.any():
        jumped[known] &= ~denied(sizes[known], shown[known])
    found = [
        (float(times[n + 1]), float(sizes[n, 0]), float(np.linalg.norm(sizes[n, 1:])))
        for n in np.flatnonzero(jumped)
    ]
    sizes *= jumped[:, None] / np.where(leverage > 0, leverage, np.inf)

    cuts = [
        number + 1
        for number, (change, edge) in enumerate(zip(changes, starts[1:-1] - 1, strict=True))
        if change is None or jumped[edge] or apart[edge]
    ]
    stairs = np.cumsum(np.r_[0 * sizes[:1], sizes], axis=0)[..., None] * [1, 0]
    levels = np.cumsum(
        [np.zeros((len(leverage), 2)) if each is None else each for each in (None, *changes)],
        axis=0,
    )
    shifts: list[Real] = []
    for run in np.split(np.arange(len(spans)), cuts):
        within = [stairs[starts[n] : starts[n + 1]] for n in run]
        means = np.array([each.mean(axis=0) for each in within])
        courses = _smooth([spans[n] for n in run], levels[run] - means)
        shifts += [a + b - levels[n] for a, b, n in zip(courses, within, run, strict=True)]
    return shifts, found


def _unwrapped(changes: Real, leverage: Real) -> Real:
    """Drop the channels whose slopes have wrapped, shape (frequency, term)."""
    return np.where(
        (np.abs(changes * leverage)[:, 1:] > 1).any(axis=1, keepdims=True), np.nan, changes
    )


def _change(before: Span, after: Span, freqs: Real, leverage: Real) -> Real | None:
    """Return how the mean and tilt change, shape (term, 2); None if the two cannot be compared."""
    differences = after.gains - before.gains
    good = np.isfinite(_unwrapped(differences, leverage)[:, 0])
    if good.sum() <= np.isfinite(differences[:, 0]).sum() / 2:
        return None
    design = polynomials(freqs, 1)[good]
    # A tilt that is measured in a small part of the band must not be carried to the rest.
    design[:, 1] *= np.ptp(design[:, 1]) > 1
    return np.linalg.lstsq(design, differences[good])[0].T


def _smooth(spans: list[Span], levels: Real) -> list[Real]:
    """Pass a smooth course through the spans' levels, (span, term, 2). Give it at their times."""
    if len(spans) == 1:
        return [np.repeat(levels, len(spans[0].times), axis=0)]
    seconds = [(span.times - spans[0].times[0]) * SECONDS_PER_DAY for span in spans]
    points = np.concatenate(
        [np.linspace(each[0], each[-1], _POINTS_IN_A_BLOCK) for each in seconds]
    )
    average = np.repeat(np.eye(len(spans)), _POINTS_IN_A_BLOCK, axis=1) / _POINTS_IN_A_BLOCK
    scales = Timescales(points, most_cycles=len(spans) / 3)
    weights = 1 / np.array([span.variances for span in spans]).reshape(len(spans), -1)
    courses = [
        smooth_course(scales, series[:, None], weight, _NOISE_FACTORS, average).values.real[:, 0]
        for series, weight in zip(levels.reshape(len(spans), -1).T, weights.T, strict=True)
    ]
    return [
        np.array([np.interp(each, points, course) for course in courses]).T.reshape(
            -1, *levels.shape[1:]
        )
        for each in seconds
    ]
