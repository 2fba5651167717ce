"""Turning a gain model's modes of the amplitude into a prior on one feed's gain."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from bayescal.core.data import Real
from bayescal.core.priors import Place, Prior, at_medians, nested_priors, substituted
from bayescal.gains.basis import GainBasis, Modes
from bayescal.gains.feed import FeedPrior

# A prior on the shape of some modes is averaged over this many values. That puts two in each
# resolution element of a reflection's delay, for 1 µs and 128 MHz.
_DRAWS = 256
# A fitted standard deviation stays within this many σ of its prior's median, a range that holds
# 99.7% of the prior.
_PRIOR_SIGMAS = 3.0


_Model = TypeVar("_Model")


def feed_prior_of(model: _Model, basis_of: Callable[[_Model], GainBasis]) -> FeedPrior:
    """Return what `GainModel.feed_prior` describes, for a model and the way to its modes."""
    bases, prior = [basis_of(each) for each in _shape_draws(model, basis_of)], FeedPrior()
    for families in zip(*(basis.amplitude + basis.log_amplitude for basis in bases), strict=True):
        scaled = [_of_unit_variance(*pair) for pair in zip(families, bases, strict=True)]
        limits, std = None, families[0].std
        if isinstance(std, Prior):
            low, high = std.from_normal(np.array([-1, 1]) * _PRIOR_SIGMAS) / std.from_normal(0.0)
            limits = float(low), float(high)
        prior += FeedPrior.of(np.dstack(scaled) / np.sqrt(len(scaled)), limits)
    return prior


def _of_unit_variance(modes: Modes, basis: GainBasis) -> Real:
    """Return modes of ln g. A free coefficient may change the gain by an e-fold or a radian."""
    if modes.std is None:
        return modes.shapes
    std = modes.std.from_normal(0.0) if isinstance(modes.std, Prior) else modes.std
    return modes.shapes * std / (2 * basis.mean if modes in basis.amplitude else 2)


def _shape_draws(model: _Model, basis_of: Callable[[_Model], GainBasis]) -> list[_Model]:
    """Return copies of a model that span its priors on shapes. Its priors on sizes stay."""
    priors, middle = nested_priors(model), at_medians(model)

    def shapes(changes: dict[Place, object]) -> list[object]:
        basis = basis_of(substituted(middle, changes))
        return [basis.mean, *(modes.shapes.tobytes() for modes in basis.families)]

    shaping = [at for at in priors if shapes({at: priors[at].from_normal(1.0)}) != shapes({})]
    deviates, rng = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS), np.random.default_rng(0)
    values = [priors[at].from_normal(rng.permutation(deviates)) for at in shaping]
    draws = [dict(zip(shaping, each, strict=True)) for each in zip(*values, strict=True)]
    return [substituted(model, each) for each in draws or [{}]]
