"""A measurement's mean and series, against plain numpy and against what was put in."""

import attrs
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayescal.gains.shapes import orthonormal, polynomials
from bayescal.smoothing import separating
from bayescal.smoothing.separating import Separated


@given(seed=st.integers(0, 999), times=st.integers(1, 5), channels=st.integers(1, 9))
def test_the_kernels_agree_with_numpy(seed, times, channels):
    rng = np.random.default_rng(seed)
    values, kept = rng.normal(size=(3, times, channels)), rng.random((3, times, channels)) < 0.6
    residuals = values.copy()
    means, counts = separating._take_out_mean(residuals, kept)
    np.testing.assert_array_equal(counts, kept.sum(axis=1))
    np.testing.assert_allclose(means, np.ma.array(values, mask=~kept).mean(axis=1).filled(0))
    np.testing.assert_allclose(residuals, values - means[:, None], atol=1e-14)

    squares, known = separating._differences(values, kept, counts)
    for feed, own in enumerate(counts):
        at, expected = np.flatnonzero(own > 1), np.full((times, channels), np.nan)
        scaled = np.where(kept, values, np.nan)[feed][:, at] * np.sqrt(own[at] / (own[at] - 1))
        if len(at) > 1:
            expected[:, at[:-1]] = np.diff(scaled) ** 2 / 2
        else:
            expected[:, at] = scaled**2
        np.testing.assert_array_equal(known[feed], np.isfinite(expected))
        np.testing.assert_allclose(squares[feed], np.nan_to_num(expected))


def test_each_feed_of_a_batch_is_separated_as_it_would_be_alone():
    rng, spectra = np.random.default_rng(0), orthonormal(polynomials(np.arange(60.0), 2))
    mean, series = rng.normal(size=(4, 1, 60)), rng.normal(size=(4, 150, 3))
    series -= series.mean(axis=1, keepdims=True)
    values = mean + series @ spectra.T + rng.normal(0, 0.01, (4, 150, 60))
    values[0, 7, 9] += 1
    seen = rng.random(values.shape) > 0.02
    # One feed has a few of the times, one has a single time, and one has none.
    seen[1, :143], seen[2, 1:], seen[3] = False, False, False
    found = Separated.of(values, seen, spectra[None])

    assert found.counts[0].sum() == seen[0].sum() - 1
    np.testing.assert_allclose(found.mean[0], mean[0, 0], atol=0.005)
    np.testing.assert_allclose(found.noise[:2].mean(axis=1), 1e-4, rtol=0.25)
    assert 0.85 < np.mean((found.series[0] - series[0]) ** 2 / found.errors[0]) < 1.15
    assert np.isinf(found.errors[2:]).all()
    for feed in range(4):
        alone = Separated.of(values[[feed]], seen[[feed]], spectra[None])
        for ours, expected in zip(attrs.astuple(found), attrs.astuple(alone), strict=True):
            np.testing.assert_allclose(ours[feed], expected[0], atol=1e-12)
