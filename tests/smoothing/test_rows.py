"""Work on many rows at once, against numpy and scipy on one row at a time."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bayescal.smoothing.rows import Gaps, blurred, quantile_of, variance_of


@given(seed=st.integers(0, 999), points=st.integers(1, 30), share=st.sampled_from([0.25, 0.5]))
def test_rows_with_gaps_are_treated_as_each_would_be_alone(seed, points, share):
    rng = np.random.default_rng(seed)
    values, widths = rng.uniform(-np.pi, np.pi, (5, points)), rng.choice([1.0, 2.3, 40.0], 5)
    seen, x = (
        rng.random((5, points)) < rng.permutation([0, 0.2, 0.5, 0.8, 1])[:, None],
        range(points),
    )
    gaps, quantiles = Gaps.of(seen), quantile_of(values, seen, share, empty=7.0)
    for row, (own, marks) in enumerate(zip(values, seen, strict=True)):
        pairs = [(blurred(values, widths), ndimage.gaussian_filter1d(own, widths[row]))]
        if marks.any():
            pairs += [
                (quantiles, np.quantile(own[marks], share)),
                (variance_of(values, seen), own[marks].var()),
                (gaps.filled(values), np.interp(x, np.flatnonzero(marks), own[marks])),
                (
                    gaps.unwrapped(values),
                    np.interp(x, np.flatnonzero(marks), np.unwrap(own[marks])),
                ),
            ]
        else:
            pairs += [(quantiles, 7.0), (gaps.filled(values), own)]
        for ours, expected in pairs:
            np.testing.assert_allclose(ours[row], expected, atol=1e-12)
