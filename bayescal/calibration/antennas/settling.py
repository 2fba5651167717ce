"""Which gains of a fit that has not converged were still moving."""

import numpy as np

from bayescal.core.data import Boolean, Real
from bayescal.inference.antennas.posterior import AntennaPosterior
from bayescal.inference.antennas.prior import as_complex

# In σ²: a channel has settled if its next step would add under 5% to the error of its gains.
_SETTLED = 0.1


def unsettled_channels(posterior: AntennaPosterior, errors: Real) -> Boolean:
    """Mark the channels that have not converged. `errors` has shape (antenna, time, frequency).

    A few that move by themselves, as a band's dead edges do, leave the others good. If most move,
    or if no channel shows why the fit has failed, all are marked.
    """
    if posterior.converged:
        return np.zeros(errors.shape[2], dtype=bool)
    equations, step = posterior.equations, posterior.next_step()
    change = equations.prior.change(as_complex(equations.split(step)[0]))
    change -= 1j * change.imag.mean(axis=0)
    moving = ~(np.mean(np.abs(change / errors) ** 2, axis=(0, 1)) < _SETTLED)
    return moving if 0 < moving.mean() < 0.5 else np.ones_like(moving)
