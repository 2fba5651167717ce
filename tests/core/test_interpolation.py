import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayescal.core.interpolation import interpolate_to_zero, smooth_nodes, stencil


@given(rate=st.floats(0.01, 30), fraction=st.floats(-1, 1))
def test_nodes_reproduce_any_slow_wave(rate, fraction):
    points = np.linspace(3, 5, 200)
    nodes, matrix = smooth_nodes(points, rate)
    assert len(nodes) < 60
    np.testing.assert_allclose(
        matrix @ np.exp(1j * rate * fraction * nodes),
        np.exp(1j * rate * fraction * points),
        atol=2e-5,
    )


def test_holes_are_bridged_only_when_short():
    offsets = np.arange(-3, 4) + 0.3
    offsets = offsets[stencil(offsets, 10)]
    values = np.tile((2 + offsets + 1j * offsets**2)[:, None], 3)
    values[0, 1] = values[:4, 2] = np.nan
    np.testing.assert_allclose(
        interpolate_to_zero(offsets, values, 0.5, 2.5)[0], [2, 2, np.nan], atol=1e-12
    )
