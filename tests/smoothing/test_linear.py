"""One feed's posterior against the dense formulae, with a design matrix that is written out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from bayescal.gains.feed import FeedModes
from bayescal.smoothing.linear import Posterior
from bayescal.smoothing.terms import Role, Terms


def written_out(shapes, role):
    """Return the columns of complex modes: amplitude, phase and autocorrelation, end to end."""
    both = np.c_[shapes, 1j * shapes]
    crosses, autos = both * (role != Role.RECEIVER), both * (role != Role.SKY)
    return np.r_[crosses.real, crosses.imag, autos.real]


@given(seed=st.integers(0, 999), points=st.integers(4, 40), modes=st.sampled_from([1, 7, 50]))
def test_the_posterior_is_that_of_the_dense_normal(seed, points, modes):
    rng = np.random.default_rng(seed)
    x, rates = np.sort(rng.uniform(1, 2, points)), rng.uniform(-9, 9, modes)
    shapes = {role: np.exp(2j * np.pi * np.outer(x, rates * (1 - role))) for role in Role}
    shapes[Role.GAIN] = shapes[Role.RECEIVER].conj()
    terms = Terms.of([(role, FeedModes(shapes=shapes[role], std=1.0)) for role in Role])
    matrix = np.hstack([written_out(shapes[role], role) for role in Role])
    weights = rng.uniform(200, 2000, (3, points))
    weights[:, 3:] *= rng.random((3, points - 3)) > 0.2
    variances, values = rng.uniform(0.5, 2, 6 * modes), rng.normal(size=(3, points))
    # The receiver's are left out, but their information must be exact all the same.
    variances[4 * modes :] = 1e-14
    found = Posterior(terms.design, variances, values, weights)

    seen, z = weights.ravel() > 0, values[weights > 0]
    covariance = matrix[seen] * variances @ matrix[seen].T + np.diag(1 / weights[weights > 0])
    solved = np.linalg.solve(covariance, matrix[seen])
    mean = variances * (z @ solved)
    spread = np.diag(variances) - np.outer(variances, variances) * (matrix[seen].T @ solved)
    gain = (matrix * terms.design.of_gain)[: 2 * points]
    close = {"rtol": 1e-5, "atol": 1e-6}
    expected = multivariate_normal(cov=covariance).logpdf(z)
    np.testing.assert_allclose(found.log_evidence, expected, **close)
    np.testing.assert_allclose(found.pulls, z @ solved, **close)
    np.testing.assert_allclose(found.information()[0], (matrix[seen] * solved).sum(0), **close)
    np.testing.assert_allclose(found.gain()[0].ravel(), gain @ mean, **close)
    np.testing.assert_allclose(found.gain()[1].ravel(), np.diag(gain @ spread @ gain.T), **close)
    np.testing.assert_allclose(
        found.model_variances().ravel(), np.diag(matrix @ spread @ matrix.T), **close
    )
