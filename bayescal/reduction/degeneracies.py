"""A check that given relative gains fix their degeneracies in the same way at all times."""

import numpy as np

from bayescal.core.data import (
    Antennas,
    Boolean,
    Complex,
    Real,
    divide_or_zero,
    usable,
)
from bayescal.core.warning import CodedWarning

# A jump must be beyond chance, and as large as the error of the absolute calibration itself: about
# 1% in A, or 0.02 rad across the longest baseline.
_JUMP_SIGMAS = 5.0
_SCALE_JUMP = 0.01
_PHASE_JUMP = 0.02


def _common_change(values: Real, good: Boolean, design: Real) -> float:
    """Fit `design`, (item, parameter), to each row of `values`, (frequency, item).

    Return the size of the parameters in the median channel, or zero if noise explains them.
    """
    enough = good.sum(axis=1) > design.shape[1] + 2
    if not enough.any():
        return 0.0
    values, good = (values * good)[enough], good[enough]
    normal = np.einsum("fi,ia,ib->fab", good, design, design, optimize=True)
    best = (np.linalg.pinv(normal, rcond=1e-3) @ (values @ design)[..., None])[..., 0]
    fitted = best @ design.T * good
    noise = ((values - fitted) ** 2).sum(axis=1) / (good.sum(axis=1) - design.shape[1])
    significant = np.median((fitted**2).sum(axis=1) - _JUMP_SIGMAS**2 * noise) > 0
    return float(np.median(np.linalg.norm(best, axis=1))) if significant else 0.0


def jump_warnings(gains: Complex, antennas: Antennas, max_length: float) -> list[str]:
    """Warn if the arbitrary scale or slope of relative gains changes between integrations.

    Args:
        gains: Shape (time, frequency, antenna), NaN where flagged.
        antennas: Their positions.
        max_length: The longest baseline in use, in m.
    """
    good = usable(gains)
    if len(gains) < 2 or good.any(axis=(0, 1)).sum() < 4:
        return []
    positions = antennas.positions[:, :2]
    separations = np.linalg.norm(positions[:, None] - positions, axis=-1)
    # Between neighbours the phase differences do not wrap.
    first, second = np.nonzero(np.triu(separations < 1.1 * separations[separations > 0].min(), 1))
    gains = np.where(good, gains, 0)
    reference, scale, phase = gains[good.sum(axis=(1, 2)).argmax()], 0.0, 0.0
    for row in gains:
        ratios = divide_or_zero(row, reference)
        logs = 2 * np.log(np.where(ratios != 0, np.abs(ratios), 1))
        scale = max(scale, _common_change(logs, ratios != 0, np.ones((len(positions), 1))))
        turns = ratios[:, second] * ratios[:, first].conj()
        phase = max(
            phase,
            max_length
            * _common_change(np.angle(turns), turns != 0, positions[second] - positions[first]),
        )
    if scale < _SCALE_JUMP and phase < _PHASE_JUMP:
        return []
    sizes = [f"{scale:.1%} in scale"] * bool(scale >= _SCALE_JUMP)
    sizes += [f"{phase:.2f} rad in slope across {max_length:.0f} m"] * bool(phase >= _PHASE_JUMP)
    return [
        CodedWarning(
            "gains_jump",
            f"The relative gains jump between integrations, by up to {' and '.join(sizes)}, but "
            "the gain model does not. "
            'Use [gains] with kind = "independent", or fix their degeneracies over time.',
        )
    ]
