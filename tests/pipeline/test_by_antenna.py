"""Raw data of any layout on their way to a solver that fits each antenna, and back."""

import attrs
import numpy as np
import pytest

import bayescal as bc
from tests.mocks import summary_of
from tests.raw_mocks import gain_error, simulate_raw

ARRAY = bc.RandomArray(count=12, radius=60, seed=3)


class Alternating(bc.Solver):
    """Least squares in each channel, by averaging each step with the last (Salvini's StEFCal)."""

    def solve(self, problem):
        (p, q), count = problem.ends, len(problem.visibilities.antennas.numbers)
        pull, power = np.zeros((2, problem.data.shape[1], count, count), complex)
        pull[:, p, q] = (problem.weights * problem.data * problem.known.conj()).sum(axis=0)
        power[:, p, q] = (problem.weights * abs(problem.known) ** 2).sum(axis=0)
        pull, power = (each + each.conj().swapaxes(1, 2) for each in (pull, power))
        gains = np.linalg.eigh(pull)[1][..., -1:]
        for _ in range(60):
            information = power.real @ abs(gains) ** 2 + 1e-300
            gains = (gains + pull @ gains / information) / 2
        errors = np.sqrt(2 / (information * abs(gains) ** 2 + 1e-300))
        return problem.solution(gains[None, ..., 0], errors[..., 0], log_evidence=(-3.0, 0.1))


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("random")
    effects = {"dead": (5,), "uncorrelated": (8,), "interference": (170e6,)}
    mock = simulate_raw(
        folder,
        effects=effects,
        array=ARRAY,
        integrations=4,
        channels=16,
        channel_width=2e6,
        missing=(),
    )
    return folder, mock


def calibrate(raw, **arguments):
    arguments = {"solver": Alternating(), "report": False, "workers": 1} | arguments
    return bc.calibrate(raw[0] / "data.uvh5", model=raw[0] / "model.uvh5", **arguments)


def test_faults_are_flagged_and_recorded_without_redundancy(raw, tmp_path):
    results = calibrate(raw, flags=bc.Flags(antennas=[2]), out=tmp_path)
    (solution,), summary = results, summary_of(tmp_path)
    assert {each["number"]: each["flags"] for each in summary["antennas"] if each["flags"]} == {
        2: {"user": 1},
        5: {"dead": 1},
        8: {"uncorrelated": 1},
    }
    assert summary["channels"] == [{"pol": "ee", "freq_hz": 170e6, "flags": {"interference": 1}}]
    gains = solution.antenna_gains()
    assert gains.shape == (4, 16, 12)
    assert np.isnan(gains).mean() == pytest.approx(1 - 9 / 12 * 15 / 16)
    assert summary["flagged"]["ee"] == pytest.approx(np.isnan(gains).mean())
    assert gain_error(gains, raw[1].antenna_gains("ee")) < 0.02
    assert (tmp_path / "autocorrelations.h5").exists()


def test_a_remote_antenna_that_resolves_the_sky_is_not_taken_for_a_broken_one():
    places = np.r_[bc.RandomArray(count=15, radius=60).antennas().positions, [[2000, 0, 0]]]
    antennas = attrs.evolve(bc.RandomArray(count=16).antennas(), positions=places)
    pairs, axes = np.transpose(np.triu_indices(16)), bc.testing.small_observation().axes
    lengths = np.linalg.norm(antennas.baselines(pairs), axis=1)
    noise = np.random.default_rng(0).normal(size=(*axes.shape, len(pairs), 2)) @ [1, 1j] / 2**0.5
    sky = 30 / (1 + lengths / 50) * (pairs != 4).all(axis=1)
    data = np.where(lengths > 0, sky + noise, np.sqrt(axes.bandwidth_times)[..., None])
    block = bc.Visibilities(
        antennas=antennas, axes=axes, pol="nn", pairs=pairs, data=data, nsamples=np.ones(data.shape)
    )
    given = bc.FlaggerInput(
        pol="nn", axes=axes, antennas=antennas, good=np.ones(16, bool), read=lambda _: block
    )
    (found,) = bc.AntennaFlagger().flag(given)
    assert (found.reason, np.flatnonzero(found.where).tolist()) == ("uncorrelated", [4])


class Hungry(Alternating):
    def settings_for(self, spec, antennas, pairs, blocks):
        samples = max(np.prod(axes.shape) for axes in blocks)
        return attrs.evolve(
            super().settings_for(spec, antennas, pairs, blocks), memory=1e7 * samples
        )


@pytest.mark.parametrize(("samples", "shape"), [(40, (2, 16)), (20, (2, 8))])
def test_blocks_are_shortened_and_then_narrowed_to_fit_in_memory(samples, shape, raw):
    results = calibrate(raw, solver=Hungry(), config={"memory_limit": 1e7 * samples})
    assert {each.axes.shape for each in results} == {shape}
    assert len(results) == 64 / np.prod(shape)
    assert any("memory_limit" in note for note in results.configuration["notes"])


def test_a_stated_band_is_kept_or_refused(raw, tmp_path):
    assert len(calibrate(raw, options=bc.DataOptions(block_bandwidth="20 MHz"))) == 2
    with pytest.raises(bc.InputError, match="16 channels needs 2 times the memory_limit"):
        calibrate(
            raw,
            solver=Hungry(),
            config={"memory_limit": 8e7},
            options=bc.DataOptions(bands=[(150e6, 200e6)]),
            out=tmp_path / "out",
        )
    assert not (tmp_path / "out").exists()


def test_the_simulator_gives_an_irregular_array_every_pair_or_says_why_not():
    simulation = bc.Simulation(
        sky=bc.PointSource(ra="165 deg", dec="-30 deg", flux=5), array=ARRAY, integrations=1
    )
    pairs = attrs.evolve(simulation, max_baseline=120).run().visibilities.pairs
    assert len(pairs) == 12 * 13 / 2
    with pytest.raises(bc.InputError, match=r"Raise it: \d+ m takes all"):
        attrs.evolve(simulation, raw=bc.RawEffects()).run()
