"""The few integrations and channels from which a small correction can be interpolated."""

from typing import Self

import attrs
import numpy as np

from bayescal.core.data import SIDEREAL_RATE, SPEED_OF_LIGHT, Complex, Integer, Real
from bayescal.sky.observation import Observation

# RMS errors of interpolation: the one aimed at, and the worst accepted on any baseline. Both are
# below the second order of an expansion whose first order is a few percent.
_AIM, _WORST = 0.002, 0.02


@attrs.frozen(eq=False)
class Nodes:
    """Some samples of one axis.

    Attributes:
        index: Shape (node,), ascending.
        weights: Shape (sample, node). They interpolate from the nodes to all samples.
    """

    index: Integer
    weights: Real

    @classmethod
    def of(cls, places: Real, limit: float, example: Complex) -> Self:
        """Choose nodes for band-limited functions, or all samples if an example is not one.

        Args:
            places: Shape (sample,), in any unit.
            limit: The functions' most cycles in one such unit.
            example: Shape (sample, any, baseline), in any unit.
        """
        kernel = np.sinc(2 * limit * (places[:, None] - places))
        # A pivoted Cholesky factorisation: each node is the sample that is predicted worst.
        unexplained, chosen = kernel.copy(), []
        while unexplained.diagonal().max() > _AIM**2:
            chosen.append(worst := unexplained.diagonal().argmax())
            column = unexplained[worst]
            unexplained -= np.outer(column, column / column[worst])
        index = np.sort(chosen)
        weights = np.linalg.solve(kernel[np.ix_(index, index)], kernel[index]).T
        error = np.tensordot(weights, example[index], axes=1) - example
        misfit, size = (np.linalg.norm(values, axis=(0, 1)) for values in (error, example))
        if (misfit <= _WORST * size).all():
            return cls(index, weights)
        return cls(np.arange(len(places)), np.eye(len(places)))


def thin(observation: Observation, example: Complex) -> tuple[Nodes, Nodes]:
    """Return nodes in time and in frequency, by the highest fringe rate and delay of any baseline.

    A spectral line, a resonant beam or a source that leaves the field breaks those limits. That
    shows in `example`: visibilities of the same sky in Jy, shape (time, frequency, baseline).
    """
    axes, delay = observation.axes, observation.reach / SPEED_OF_LIGHT
    fringe_rate = delay * observation.highest_frequency * SIDEREAL_RATE
    return (
        Nodes.of(axes.seconds, fringe_rate, example),
        Nodes.of(axes.freqs, delay, example.swapaxes(0, 1)),
    )
