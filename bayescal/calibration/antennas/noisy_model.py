"""Taking out of the known sky what the data lack, such as the noise of a model from another night.

The fit weights most the modes in which the sky is faint. A model's noise in those would count as
signal that the data do not show, and would pull every amplitude down.
"""

import numpy as np

from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.inference.antennas.baselines import LengthClass

# Modes of like power are pooled until they hold this many numbers, which gives their share to 5%.
_POOLED = 400
# In σ. A sound model is changed in one pool in 30,000.
_CLEAR = 4.0


def shares_in_the_data(data: Complex, known: Complex, noise: Real, members: LengthClass) -> Real:
    """Return the share of each of the known sky's modes that is real, shape (time, frequency).

    `data` and `known` are coefficients of those modes, and `noise` is each baseline's variance.
    """
    weighted = known.conj() / noise[:, None, None]
    pulls, powers = (members.total((weighted * each).real) for each in (data, known))
    ranks = np.argsort(np.argsort(-powers.sum(axis=0), axis=None))
    pools = ranks * max(min(pulls.size // _POOLED, len(ranks)), 1) // len(ranks)

    def pooled(values: Real) -> Real:
        return (
            np.bincount(pools, values.sum(axis=0).ravel())
            .astype(float)[pools]
            .reshape(values.shape[1:])
        )

    slopes = divide_or_zero(pooled(pulls), pooled(powers))
    errors = divide_or_zero(np.sqrt(pooled((pulls - slopes * powers) ** 2)), pooled(powers))
    # The strongest modes set the flux scale, which is the gains' to fit.
    if (scale := slopes.ravel()[ranks.argmin()]) <= 0:
        return np.ones(slopes.shape)
    return np.where(slopes + _CLEAR * errors < scale, slopes.clip(0) / scale, 1)
