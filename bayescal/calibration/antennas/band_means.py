"""Each antenna's mean over the block, fitted again to the bright part of the known sky.

The full fit leans on the sky's faint modes, which come through sidelobes. Those differ most from
the model's and from one antenna to the next, and they would shift a gain that is meant for the main
lobe. So each baseline is projected on its known sky, and the same likelihood fits that one number.
"""

import numpy as np

from bayescal.core.data import Complex
from bayescal.inference.antennas import measuring
from bayescal.inference.antennas.covariance import ModeBasis
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.likelihood import AntennaLikelihood
from bayescal.inference.antennas.noise import SeparableNoise
from bayescal.inference.antennas.posterior import AntennaPosterior
from bayescal.inference.antennas.prior import AntennaPrior

_PASSES = 3


def band_means(fitted: Equations, sizes: list[float]) -> AntennaPosterior:
    """Return the posterior of a constant that is added to each antenna's ln g.

    `sizes` are the factors on the measured missing sky.
    """
    whole, baselines = fitted.likelihood, fitted.likelihood.baselines
    known, count = fitted.jacobian * whole.seen, len(whole.reference)
    norms = np.sqrt((np.abs(known) ** 2).sum(axis=(1, 2), keepdims=True, dtype=float))
    data = norms + (known.conj() * fitted.residuals).sum(axis=(1, 2), keepdims=True) / norms
    one, variances = np.ones((1, 1), complex), whole.noise.by_baseline
    prior = AntennaPrior(
        shapes=np.ones((1, 1, 1)), level=0, stds=np.ones((2, 1)), free=np.ones((2, 1), bool)
    )
    logs: Complex = np.zeros((count, 1, 1), complex)
    for _ in range(_PASSES):
        calibrated = data * np.exp(-baselines.spread(logs))
        likelihood = AntennaLikelihood(
            baselines=baselines,
            reference=logs,
            data=calibrated,
            known=norms + 0j,
            noise=SeparableNoise.of(variances[:, None, None]),
            covariances=measuring.measured_covariances(
                baselines,
                [ModeBasis(times=one, channels=one)] * len(baselines.classes),
                [(calibrated - norms)[each.rows] for each in baselines.classes],
                variances,
                sizes,
            ),
        )
        start = Equations.at(likelihood, prior, logs[:, 0])
        posterior = AntennaPosterior.near(start, Information.of(likelihood, norms + 0j, one.real))
        logs = posterior.equations.logs
    return posterior
