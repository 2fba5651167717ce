"""The compiled loops of the sky solver, each against its plain numpy form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescal.inference.antennas import kernels, modes
from bayescal.inference.antennas.baselines import Baselines
from bayescal.inference.antennas.noise import SeparableNoise
from tests.antenna_mocks import complex_normal

SEEDS, COUNT = st.integers(0, 2**32 - 1), 5
P, Q = np.triu_indices(COUNT, 1)
BASELINES = Baselines(first=P, second=Q, groups=np.arange(len(P)), positions=np.eye(COUNT, 3))


def by_antenna(at_p, at_q):
    sums = np.zeros((COUNT, *at_p.shape[1:]), at_p.dtype)
    np.add.at(sums, P, at_p)
    np.add.at(sums, Q, at_q)
    return sums


@pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 1e-4), (np.complex128, 1e-12)])
@given(SEEDS, st.sampled_from([1, 3]), st.integers(1, 40))
def test_gains_act_on_baselines_and_back(dtype, error, seed, slots, channels):
    rng = np.random.default_rng(seed)
    model, values = complex_normal(rng, 2, len(P), 3, channels).astype(dtype)
    logs = 0.5 * complex_normal(rng, COUNT, slots, channels)
    spread, products = logs[P] + logs[Q].conj(), model.conj() * values
    assert BASELINES.scaled(values, logs) == pytest.approx(values * np.exp(spread), abs=error)
    assert BASELINES.varied(values, logs) == pytest.approx(values * spread, abs=error)
    pulled = by_antenna(products, products.conj()).reshape(COUNT, slots, -1, channels).sum(axis=2)
    assert BASELINES.pulled(model, values, slots) == pytest.approx(pulled, abs=error)

    pulls, powers, gains = values[:, 0].copy(), np.abs(model[:, 0]), logs[:, 0]
    sums, information = BASELINES.normal_equations(pulls, powers, gains)
    assert sums == pytest.approx(by_antenna(pulls * gains[Q], pulls.conj() * gains[P]), abs=error)
    squares = np.abs(gains) ** 2
    assert information == pytest.approx(
        by_antenna(powers * squares[Q], powers * squares[P]), abs=error
    )


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.float64, 1e-7)])
@given(SEEDS, st.booleans())
def test_groups_are_weighed_by_their_inverse_covariance(dtype, error, seed, each_its_own):
    rng, groups = np.random.default_rng(seed), np.array([0, 0, 0, 1, 2, 2])
    noise, planes = rng.lognormal(size=6), rng.normal(size=(2, 6, 4))
    own, shared = (rng.lognormal(0, 4, (rows if each_its_own else 1, 4)) for rows in (6, 3))
    found = planes.astype(dtype)
    powers = (each.astype(dtype) for each in (noise, own, shared))
    kernels.weigh_groups(np.array([0, 3, 4, 6]), *powers, found)
    for mode in range(4):
        sky = (groups[:, None] == groups) * np.broadcast_to(shared[:, mode], 3)[groups]
        expected = np.linalg.solve(np.diag(noise + own[:, mode]) + sky, planes[..., mode].T).T
        assert found[..., mode] == pytest.approx(expected, abs=error * np.abs(expected).max())
        # A lone baseline keeps its precision however strong its sky is.
        assert found[:, 3, mode] == pytest.approx(expected[:, 3], rel=error)


@given(SEEDS)
def test_each_antenna_gets_the_products_of_its_rows(seed):
    rng, rows = np.random.default_rng(seed), [[0, 2], [], [1, 2, 3]]
    parts, inner, found = rng.normal(size=(2, 4, 6)), rng.normal(size=(6, 6)), np.ones((3, 6, 6))
    kernels.add_grams(parts, inner, np.array([0, 2, 2, 5]), np.array([0, 2, 1, 2, 3]), found)
    expected = [np.einsum("pbi,pbj->ij", parts[:, mine], parts[:, mine]) for mine in rows]
    assert found == pytest.approx(1 + inner * np.array(expected))


@given(SEEDS)
def test_the_excess_is_weighted_by_the_expected_squares(seed):
    rng, sums = np.random.default_rng(seed), np.zeros((2, 7))
    squares, powers, columns = rng.random((5, 7)), rng.random((2, 7)), rng.random((3, 5, 1))
    factors, rest, scales = columns
    kernels.weighted_excess(squares, *columns[..., 0].copy(), powers, sums)
    floors = rest + scales * powers[1]
    weights = factors / (factors * powers[0] + floors) ** 2
    assert sums == pytest.approx(np.sum([weights * (squares - floors), weights * factors], axis=1))


@given(SEEDS)
def test_a_product_of_levels_is_found_beside_flags_and_noisy_samples(seed):
    rng = np.random.default_rng(seed)
    product = np.einsum("b,t,f->btf", *(rng.lognormal(size=count) for count in (30, 6, 20)))
    variances, odd = product.copy(), np.sort(rng.choice(product.size, 40, replace=False))
    variances.ravel()[odd] *= np.resize([np.inf, 9], 40)
    noise = SeparableNoise.of(variances)
    found = np.einsum("b,t,f->btf", noise.by_baseline, noise.by_time, noise.by_channel)
    assert found == pytest.approx(product, rel=1e-3)
    assert noise.places.tolist() == odd.tolist()
    assert noise.excess == pytest.approx((variances - product).ravel()[odd], rel=1e-3)


@pytest.mark.parametrize("real", [True, False])
def test_leaving_out_the_waves_that_hold_only_noise_loses_no_sky(real, monkeypatch):
    rng, points = np.random.default_rng(0), np.delete(np.arange(120.0), [7, 50, 51])
    rates = np.r_[rng.uniform(-0.03, 0.05, 30), 0.31]
    waves = np.exp(2j * np.pi * np.outer(rates, points)) * np.r_[np.full(30, 100), 1][:, None]
    sky = complex_normal(rng, 500, len(rates)) @ waves
    rows = sky + complex_normal(rng, *sky.shape)
    sample = rows.T @ rows.conj() / len(rows)
    arguments = (sample.real if real else sample, len(rows), points, np.ones(len(points)), 1.0)
    some = modes.stationary_modes(*arguments)
    monkeypatch.setattr(modes, "_MANY_POINTS", len(points))
    left = [
        np.mean(np.abs(sky @ each[:, 30:].conj()) ** 2)
        for each in (some, modes.stationary_modes(*arguments))
    ]
    assert some.conj().T @ some == pytest.approx(np.eye(len(points)), abs=1e-10)
    # The faint wave alone has the power of the noise, and the others 300,000 times that.
    assert max(left) < 0.01
