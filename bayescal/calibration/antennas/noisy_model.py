"""Taking out of the known sky what the data lack, such as the noise of a model from another night.

The fit weights most the modes in which the sky is faint. A model's noise in those would count as
signal that the data do not show, and would pull every amplitude down.
"""

import numpy as np

from bayescal.calibration.antennas.block import bridged
from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.inference.antennas.baselines import Baselines, LengthClass
from bayescal.inference.antennas.modes import measured_modes, to_planes
from bayescal.inference.antennas.noise import SeparableNoise

# In σ. With many baselines, a sound model is changed in one pool in 30,000.
_CLEAR = 4.0


def cleaned(
    known: Complex,
    data: Complex,
    seen: Boolean,
    baselines: Baselines,
    noise: SeparableNoise,
    points: tuple[Real, Real],
) -> Complex:
    """Return the known sky with each of its own modes scaled to the share that the data show.

    `data` are calibrated, and `points` are the times and the frequencies.
    """
    result, whitening = known.copy(), noise.whitening.astype(known.real.dtype)
    for each in baselines.classes:
        model, level = known[each.rows] * whitening, noise.by_baseline[each.rows]
        modes = measured_modes(model, level, points, whitening)
        shown = bridged(data[each.rows], seen[each.rows]) * whitening
        coefficients = modes.forward(model)
        shares = _shares(modes.forward(shown), coefficients, level, each)
        if (shares < 1).any():
            result[each.rows] = (
                modes.back(to_planes(coefficients * shares.astype(whitening.dtype))) / whitening
            )
    return result


def _shares(data: Complex, known: Complex, noise: Real, members: LengthClass) -> Real:
    """Return the slope of the data against the known sky in each mode, where it is clearly low.

    Modes are pooled by octaves of their power.
    """
    weighted = known.conj() * (1 / noise).astype(known.real.dtype)[:, None, None]
    pulls, powers = (members.total(weighted * each).real.astype(float) for each in (data, known))
    strengths = powers.sum(axis=0)
    pools = np.log2(strengths.max() / strengths.clip(1e-12 * strengths.max())).astype(int).ravel()

    def pooled(values: Real) -> Real:
        return (
            np.bincount(pools, values.sum(axis=0).ravel())
            .astype(float)[pools]
            .reshape(values.shape[1:])
        )

    slopes = divide_or_zero(pooled(pulls), pooled(powers))
    errors = divide_or_zero(np.sqrt(pooled((pulls - slopes * powers) ** 2)), pooled(powers))
    # The strongest modes set the flux scale, which is the gains' to fit.
    if (scale := slopes.ravel()[pools.argmin()]) <= 0:
        return np.ones(slopes.shape)
    return np.where(slopes + _CLEAR * errors < scale, slopes.clip(0) / scale, 1)
