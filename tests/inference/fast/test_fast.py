"""The pieces of the fast likelihood, against quadrature and dense formulae."""

import attrs
import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import bayescal as bc
from bayescal.inference.fast.group import GroupFactor
from bayescal.inference.fast.likelihood import QuadraticLikelihood
from bayescal.inference.fast.neighbours import SharedCovariance, nearest
from bayescal.inference.fast.nodes import NodeChooser
from bayescal.inference.fast.powers import Patch, PowerFit
from bayescal.inference.fast.sweep import GroupData, sweep
from bayescal.inference.likelihood import States
from bayescal.sky.envelope_kernel import PRIVATE, SHARED, EnvelopeKernel, Points
from bayescal.testing import small_observation

BASELINES = np.array([[43.8, 25.3, 0.2], [58.4, 25.3, -0.1], [51.1, 37.9, 0], [65.7, 37.9, 0]])


def kernel_on(times, channels, seconds=40.0, width=1e6):
    offsets = seconds * np.arange(times)
    axes = bc.Axes(
        times=2458849.6 + offsets / 86400,
        lsts=(6.28 + offsets * 7.292115e-5) % (2 * np.pi),
        durations=np.full(times, seconds),
        freqs=160e6 + width * np.arange(channels),
        widths=np.full(channels, width),
    )
    observation = attrs.evolve(small_observation(), axes=axes)
    return EnvelopeKernel(observation, np.ones((channels, channels)))


def grid(kernel, baseline):
    return Points(baseline, *np.indices((len(kernel.angles), len(kernel.freqs))).reshape(2, -1))


def seen_from_the_ground(kernel, directions, points):
    """Turn a sky westwards about the pole. Return each point's directions and fringes."""
    turns = Rotation.from_rotvec(-np.outer(kernel.angles[points.times], kernel.pole))
    enu = turns.as_matrix() @ directions
    delays = np.tensordot(points.baseline, enu, axes=(0, 1)) / 299792458
    return enu, np.exp(2j * np.pi * kernel.freqs[points.freqs, None] * delays)


@pytest.mark.parametrize("envelope", range(5))
def test_kernel_and_moments_against_quadrature(envelope):
    kernel = kernel_on(2, 2, seconds=200, width=3e6)
    first, second = grid(kernel, BASELINES[0]), grid(kernel, BASELINES[0] + [1.5, -1, 0])
    directions, width = (
        np.array(healpy.pix2vec(128, np.arange(12 * 128**2))),
        kernel.widths[envelope],
    )

    def response(points):
        enu, fringes = seen_from_the_ground(kernel, directions, points)
        scale = (kernel.freqs[points.freqs, None] / kernel.freqs.mean()) ** (envelope in SHARED)
        return np.exp((enu[:, 2] - 1) * scale**2 / (2 * width**2)) * fringes, enu * scale[..., None]

    (one, enu), (two, _) = response(first), response(second)
    two = two.conj().T / np.exp((directions[2] - 1) / width**2).sum()
    smear = kernel._smear(first, second, envelope)
    np.testing.assert_allclose(kernel.term(first, second, envelope), one @ two * smear, atol=3e-4)
    if envelope == 0:
        east, north = enu[:, 0] / (np.sqrt(2) * width), enu[:, 1] / (np.sqrt(2) * width)
        weights = (1, east, north, east**2, north**2, east * north, (east**2 + north**2) ** 2)
        pull = np.array([1, 2j, -1, 0.5])
        expected = np.transpose([(one * weight) @ two * smear @ pull for weight in weights])
        np.testing.assert_allclose(kernel.moments(first, second, 0, pull), expected, atol=0.03)


@given(
    length=st.floats(14, 300),
    azimuth=st.floats(0, 6.28),
    source=st.tuples(st.floats(0, 6.28), st.floats(0, 1.57)),
)
def test_any_source_follows_from_the_nodes(length, azimuth, source):
    kernel = kernel_on(40, 60, seconds=9.66, width=122e3)
    baseline = length * np.array([np.cos(azimuth), np.sin(azimuth), 0])
    nodes = NodeChooser(kernel).nodes(baseline, 1e6)
    direction = healpy.ang2vec(source[1], source[0])[:, None]
    at_nodes, everywhere = (
        seen_from_the_ground(kernel, direction, points)[1]
        for points in (nodes.points, grid(kernel, baseline))
    )
    assert len(nodes) < everywhere.size / 3
    np.testing.assert_allclose(nodes.expand(at_nodes).ravel(), everywhere.ravel(), atol=1e-3)


def dense_covariance(kernel, baselines, powers):
    points = [grid(kernel, baseline) for baseline in baselines]
    return np.block(
        [
            [kernel.between(a, b, powers, SHARED + PRIVATE * (a is b)) for b in points]
            for a in points
        ]
    )


def complex_normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def draw(rng, covariance):
    strengths, axes = np.linalg.eigh(covariance)
    return axes @ (np.sqrt(strengths.clip(0)) * complex_normal(rng, len(axes)))


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), flagged=st.floats(0, 0.6))
def test_a_pass_with_all_neighbours_is_the_dense_likelihood(seed, flagged):
    rng, kernel = np.random.default_rng(seed), kernel_on(8, 6)
    powers = np.outer([1, 0, 0], [300, 30, 3, 1, 1, 0.5, 0.5])
    sky, chooser = dense_covariance(kernel, BASELINES, powers), NodeChooser(kernel)
    weights = rng.uniform(0.5, 2, (4, 8, 6)) * (rng.random((4, 8, 6)) > flagged)
    values = draw(rng, sky).reshape(4, 8, 6) + complex_normal(rng, 4, 8, 6)

    def groups():
        for number, baseline in enumerate(BASELINES):
            # A reversed baseline has the conjugate data, and must give the same.
            sign = -1 if number == seed % 4 else 1
            nodes = chooser.nodes(sign * baseline, 1e3)
            data = GroupData(
                values=values[number].real + 1j * sign * values[number].imag,
                known=np.zeros((8, 6)),
                weights=weights[number],
                rough=np.zeros((1, 8, 6)),
                nodes=nodes,
                templates=np.zeros((len(nodes), 0)),
                along=sign * baseline[:2],
            )
            yield data, GroupFactor.of(chooser, nodes, weights[number], powers)

    signed = BASELINES * np.where(np.arange(4) == seed % 4, -1, 1)[:, None]
    near = nearest(signed, 14.5, 3, earlier=True)
    found = sweep(
        groups(),
        near,
        SharedCovariance(kernel, powers),
        np.ones((1, 8)),
        np.zeros(1),
        lambda _: None,
    )
    live = weights.ravel() > 0
    covariance = sky[np.ix_(live, live)] + np.diag(1 / weights.ravel()[live])
    residual = values.ravel()[live]
    expected = np.vdot(residual, np.linalg.solve(covariance, residual)).real
    assert found.gram[0, 0] == pytest.approx(expected, abs=0.3)
    assert found.log_det == pytest.approx(np.linalg.slogdet(np.pi * covariance)[1], abs=0.3)


def test_injected_powers_and_noise_are_measured():
    rng, kernel = np.random.default_rng(0), kernel_on(10, 10)
    powers, chooser = np.outer([1, 0, 0], [400, 0, 0, 0, 0, 5, 0]), NodeChooser(kernel)
    baselines = np.c_[rng.uniform(30, 150, (30, 2)), np.zeros(30)]
    values = [
        draw(rng, dense_covariance(kernel, [each], powers) + 2 * np.eye(100)).reshape(10, 10)
        for each in baselines
    ]
    patches = [
        Patch.of(chooser, n, each, np.ones((10, 10)), 400) for n, each in enumerate(baselines)
    ]
    found = PowerFit(chooser, patches).fit(values, (0.1, 10))
    typical = np.mean([kernel.strengths(found.powers, each, each) for each in baselines], axis=0)
    assert found.noise == pytest.approx(2, rel=0.1)
    assert typical[:3].sum() == pytest.approx(400, rel=0.3)
    assert typical[3:].sum() == pytest.approx(5, rel=0.3)


def test_templates_are_integrated_out_and_the_derivatives_are_right():
    rng, slots, channels = np.random.default_rng(1), 3, 2
    design = rng.standard_normal((40, 1 + 2 + 3 * 2 * channels))
    in_time = np.array([[1.0, 1, 1], [-1, 0, 1]])
    likelihood = QuadraticLikelihood(
        gram=design.T @ design / 2,
        constant=20 * np.log(2 * np.pi),
        count=20,
        noise_scale=1.0,
        log_amplitude=np.zeros(slots * channels),
        slopes=np.zeros((slots * channels, 2)),
        in_time=in_time,
        live=np.ones((slots, channels), dtype=bool),
        baselines=np.eye(2),
        reciprocal=7 * np.eye(2),
        data_power=1.0,
    )
    changes = rng.normal(0, 0.1, (3, 2, channels))
    cells = (in_time.T @ changes).reshape(3, -1).T
    cells[:, 0] = np.log1p(cells[:, 0])

    def state(cells):
        return States(
            log_amplitude=cells[None, :, 0],
            slopes=cells[None, :, 1:] + 14,
            noise_scale=np.array([1.3]),
            variance=np.array([[0.5, 2.0]]),
        )

    mean = np.exp(cells[:, 0].mean())
    changes[0] /= mean
    changes[0, 0] += mean + 1 / mean - 2
    residual = design[:, 0] + design[:, 3:] @ changes.ravel()
    covariance = 1.3**2 * np.eye(40) + design[:, 1:3] * [0.5, 2.0] @ design[:, 1:3].T
    expected = residual @ np.linalg.solve(covariance, residual)
    expected += np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert likelihood(state(cells))[0] == pytest.approx(-expected / 2)

    local, step = likelihood.expand(state(cells)), rng.normal(0, 1e-4, cells.shape) * [0.0, 1, 1]
    up, down = (likelihood(state(cells + sign * step))[0] - local.value for sign in (1, -1))
    assert -(up + down) == pytest.approx(
        local.precision(step[..., None], exact=True)[0, 0], rel=1e-4
    )
    step[:, 0] = rng.normal(0, 1e-4, len(cells))
    up, down = (likelihood(state(cells + sign * step))[0] for sign in (1, -1))
    assert (up - down) / 2 == pytest.approx((local.gradient * step).sum(), rel=1e-5)
