"""Raw data of any layout on their way to a solver that fits each antenna, and back."""

import shutil

import attrs
import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

import bayescal as bc
from tests.mocks import summary_of
from tests.raw_mocks import Placed, gain_error, simulate_raw, split_in_time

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


def test_damaged_files_cost_only_their_own_times(raw, tmp_path):
    parts = split_in_time(shutil.copyfile(raw[0] / "data.uvh5", tmp_path / "data.uvh5"), 4)
    parts[3].write_bytes(parts[3].read_bytes()[:2000])
    with h5py.File(parts[1], "a") as file:
        del file["Data/visdata"]
    results = bc.calibrate(parts, model=raw[0] / "model.uvh5", solver=Alternating(), report=False)
    assert sorted(results.inspection["lost_files"]) == [str(parts[1]), str(parts[3])]
    assert results.failures == 2
    assert np.isfinite(results[0].antenna_gains()).any(axis=(1, 2)).tolist() == [True, False, True]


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


def test_what_needs_redundancy_refuses_an_irregular_array_at_once(raw, tmp_path, run):
    data, out = raw[0] / "data.uvh5", ("--out", tmp_path / "out")
    for command in (
        ("calibrate", data, "--model", raw[0] / "model.uvh5", "--solver", "redundant"),
        ("relative", data),
    ):
        status, printed = run(*command, *out)
        assert (status, "tie none of the 12 antennas" in printed) == (2, True)
        assert not (tmp_path / "out").exists()


def test_a_solver_of_antennas_refuses_redundant_averages():
    sky = bc.PointSource(ra="165 deg", dec="-30 deg", flux=5)
    mock = bc.Simulation(sky=sky, array=bc.HexArray(side=3), integrations=1).run()
    with pytest.raises(bc.InputError, match="one baseline for each redundant group"):
        bc.Calibrator(sky=sky, solver=Alternating()).calibrate(mock.visibilities)


def test_relative_gains_of_a_partly_redundant_array_are_its_grids_with_their_noise(tmp_path):
    places = [each.antennas().positions[:, :2] for each in (bc.HexArray(side=3), ARRAY)]
    array = Placed(np.r_[places[0], places[1][:8] + np.array([120, 0])])
    mock = simulate_raw(tmp_path, array=array, channels=4, integration_time=1, missing=())
    found = bc.RelativeCalibrator().calibrate(tmp_path / "data.uvh5")
    assert found.flagged_antennas("ee") == dict.fromkeys(range(19, 27), "untied")
    sizes = np.log(abs(found.gains("ee") / mock.antenna_gains("ee"))[..., :19])
    stated = found._night.inspection["relative_gain_error"]["ee"]
    # Half of the variance is in the size. The fitted visibilities add a little in a small array.
    assert 0.8 < np.sqrt(2 * sizes.var(axis=2).mean()) / stated < 1.5


class NoNorth(bc.Flagger):
    def flag(self, data):
        yield bc.Flagged(reason="storm", where=np.full((1, 1, 1), data.pol == "nn"))


def test_the_mwa_hexagons_are_solved_and_a_lost_polarisation_is_a_failure(shared, tmp_path, run):
    command = ("relative", shared / "other/mwa_one_channel.uvh5", "--no-report")
    status, printed = run(*command, "--flagger", f"{__name__}:NoNorth", "--out", tmp_path)
    assert (status, "FAILED: No nn gain is left: every" in printed) == (1, True)
    assert "storm" in printed.split("FAILED")[1]
    assert "nn: " not in printed
    # The hexagons' tiles are numbered from 1001.
    antennas = [each for each in summary_of(tmp_path)["antennas"] if each["pol"] == "ee"]
    assert [each["number"] for each in antennas if not each["flags"]] == list(range(1001, 1073))


class Deaf(Alternating):
    def solve(self, problem):
        if problem.visibilities.axes.freqs[0] > 170e6:
            raise bc.NoDataError("Nothing correlates.")
        return super().solve(problem)


def test_a_block_that_has_data_but_no_solution_is_recorded_as_such(raw):
    record = calibrate(raw, solver=Deaf(), options=bc.DataOptions(block_channels=8)).inspection
    unsolved = [each["freq_hz"] for each in record["channels"] if "unsolved block" in each["flags"]]
    assert unsolved == raw[1].visibilities.axes.freqs[8:].tolist()


def test_plots_metrics_and_the_summary_show_antennas_in_place_of_slopes(raw, tmp_path):
    options = bc.DataOptions(block_duration="25 s")
    results = calibrate(raw, options=options, out=tmp_path, report=True)
    page, first = (tmp_path / "report.html").read_text("utf-8"), results[0]
    assert "Gain error" in page
    assert "slopes" not in page
    truth = raw[1].antenna_gains("ee")[:2]
    expected = gain_error(first.antenna_gains(), truth)
    assert bc.metrics.gain_error(first, truth) == pytest.approx(expected)
    stated = np.array(summary_of(tmp_path)["solutions"][0]["gain_errors"], dtype=float)
    assert np.flatnonzero(np.isnan(stated)).tolist() == [5, 8]
    assert 0.5 < expected / np.nanmedian(stated) < 2
    with pytest.raises(bc.InputError, match="no tip and tilt"):
        bc.metrics.slope_bias(first, 0, 0)

    axes = Figure().subplots(7)
    bc.plots.plot_gains(axes[:3], first)
    sizes = np.array([line.get_ydata() for line in axes[1].lines]).T
    np.testing.assert_allclose(sizes**2 * first.amplitude.T, abs(first.antenna_gains()[0]) ** 2)
    # Cable delays turn the phases many times. Reflections of 2% and the noise are what is left.
    assert np.nanmax(np.abs([line.get_ydata() for line in axes[2].lines])) < 0.1
    bc.plots.plot_waterfalls(axes[3:6], results)
    # The true gains are constant, so two blocks differ by their noise, of which half is in phase.
    assert 0.5 < axes[5].collections[0].get_array()[-1].mean() / expected < 2
    bc.plots.plot_delay_spectrum(axes[6], first)
    assert (axes[6].lines[0].get_ydata().mean() > axes[6].lines[1].get_ydata()).all()
