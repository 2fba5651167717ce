"""The feeds' posteriors against the dense formulae, with a design matrix that is written out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from bayescal.gains.feed import FeedModes
from bayescal.smoothing.linear import Posteriors, harmonics_of
from bayescal.smoothing.terms import Role, Terms

CLOSE = {"rtol": 1e-5, "atol": 1e-6}


def written_out(shapes, role):
    """Return the columns of complex modes: amplitude, phase and autocorrelation, end to end."""
    both = np.c_[shapes, 1j * shapes]
    crosses, autos = both * (role != Role.RECEIVER), both * (role != Role.SKY)
    return np.r_[crosses.real, crosses.imag, autos.real]


@given(
    seed=st.integers(0, 999),
    points=st.integers(4, 40),
    modes=st.sampled_from([1, 7, 50]),
    harmonic=st.booleans(),
)
def test_the_posterior_is_that_of_the_dense_normal(seed, points, modes, harmonic):
    rng = np.random.default_rng(seed)
    waves = np.exp(1j * np.outer(np.sort(rng.uniform(1, 2, points)), np.arange(30)))
    chosen = np.c_[waves, waves.conj()][:, rng.choice(60, modes, replace=False)]
    envelope = rng.uniform(0.5, 2, (points, 1))
    shapes = {Role.SKY: chosen * envelope, Role.GAIN: chosen, Role.RECEIVER: chosen.conj()}
    families = [(role, FeedModes(shapes=shapes[role], std=1.0)) for role in Role]
    design = Terms.of(families, harmonics_of(waves) if harmonic else None).design
    matrix = np.hstack([written_out(shapes[role], role) for role in Role])
    weights = rng.uniform(200, 2000, (2, 3, points))
    weights[..., 3:] *= rng.random((2, 3, points - 3)) > 0.2
    variances, values = rng.uniform(0.5, 2, (2, 6 * modes)), rng.normal(size=(2, 3, points))
    # The first feed's receiver is left out, but its information must be exact all the same.
    variances[0, 4 * modes :] = 1e-14
    found, about = Posteriors(design, variances, values, weights), weights[:, 0] > 0
    appraisal, gains, centred = found.appraisal(), found.gains(), found.gains(about)

    for feed, (prior, precisions) in enumerate(zip(variances, weights.reshape(2, -1), strict=True)):
        seen = precisions > 0
        z, columns = values[feed].ravel()[seen], matrix[seen]
        covariance = columns * prior @ columns.T + np.diag(1 / precisions[seen])
        solved = np.linalg.solve(covariance, columns)
        mean = prior * (z @ solved)
        spread = np.diag(prior) - np.outer(prior, prior) * (columns.T @ solved)
        gain = (matrix * design.of_gain).reshape(3, points, -1)[:2]
        changes = gain - gain[:, about[feed]].mean(axis=1, keepdims=True)
        for ours, expected in (
            (found.log_evidence(), multivariate_normal(cov=covariance).logpdf(z)),
            (appraisal.pulls, z @ solved),
            (appraisal.information, (columns * solved).sum(axis=0)),
            (appraisal.residuals, values[feed].ravel() - matrix @ mean),
            (appraisal.spreads, (matrix @ spread * matrix).sum(axis=1)),
            (gains.parts, gain @ mean),
            (gains.variances, (gain @ spread * gain).sum(axis=2)),
            (centred.parts, changes @ mean),
            (centred.variances, (changes @ spread * changes).sum(axis=2)),
        ):
            np.testing.assert_allclose(ours[feed].ravel(), np.ravel(expected), **CLOSE)
