"""A user's own flagger, solver and noise, and components that say what they can do."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import bayescal as bc
from bayescal import testing
from bayescal.calibration.unknowns import of_gains
from bayescal.core import registry
from bayescal.reduction.inspection import sentences
from tests import mocks
from tests.calibration.test_all_groups import simulate, solve
from tests.mocks import summary_of
from tests.raw_mocks import Placed, gain_error, simulate_raw

SHAPE = (3, 16, 19)


@attrs.frozen(eq=False)
class Marks(bc.Flagger):
    where: np.ndarray
    reviewing: bool = False
    reason: str = "mine"

    def flag(self, data):
        return [] if self.reviewing else self.review(data, None)

    def review(self, data, fit):
        return [bc.Flagged(reason=self.reason, where=self.where)]


class Newton(bc.Solver):
    """scipy's least squares in each channel, from the leading eigenvector's phases."""

    def solve(self, problem):
        (p, q), count = problem.ends, len(problem.visibilities.antennas.numbers)
        roots, gains = (
            np.sqrt(problem.weights),
            np.zeros((1, problem.data.shape[1], count), complex),
        )
        for channel in np.flatnonzero(roots.any(axis=(0, 2))):
            data, known = (
                roots[:, channel] * each[:, channel] for each in (problem.data, problem.known)
            )
            matrix = np.zeros((count, count), complex)
            matrix[q, p] = (data.conj() * known).sum(axis=0)
            phases = np.exp(1j * np.angle(np.linalg.eigh(matrix)[1][:, -1]))
            start = phases * np.sqrt(np.linalg.norm(data) / np.linalg.norm(known))

            def residuals(x, data=data, known=known):
                g = x.view(complex)
                return (data - g[p] * g[q].conj() * known).ravel().view(float)

            gains[0, channel] = least_squares(residuals, start.view(float), max_nfev=20).x.view(
                complex
            )
        return problem.solution(gains, 0.02, log_evidence=(-3.0, 0.1))


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    mock = simulate_raw(folder, array=bc.HexArray(side=3), integrations=3, channels=16, missing=())
    return folder, mock


@pytest.mark.parametrize("kind", ["flaggers", "noise", "solvers"])
def test_the_built_in_stages_keep_their_contracts(kind):
    check = getattr(testing, f"check_{kind.removesuffix('s')}")
    assert registry.installed(kind)
    for name in registry.installed(kind):
        check(registry.lookup(kind, name)())


def test_the_checks_catch_broken_stages():
    class Local(bc.Noise):
        def variance(self, visibilities):
            return np.ones(1)

    for check, broken, words in [
        (testing.check_flagger, Marks(np.ones(19, bool) > (np.arange(19) > 11)), "most of"),
        (testing.check_flagger, Marks(np.zeros(5, bool)), "does not broadcast"),
        (testing.check_flagger, Marks(np.zeros(19)), "must be booleans"),
        (testing.check_noise, Local(), "pickled"),
        (testing.check_noise, Halved(), "divides by nsamples"),
        (testing.check_solver, Conjugated(), "errs by"),
    ]:
        with pytest.raises(AssertionError, match=words):
            check(broken)


class Halved(bc.Noise):
    def variance(self, visibilities):
        return visibilities.radiometer_variance() / visibilities.nsamples


class Conjugated(Newton):
    def solve(self, problem):
        return problem.solution(super().solve(problem).antenna_gains().conj(), 1.0)


@settings(max_examples=6)
@given(
    time=st.integers(0, 2),
    channel=st.integers(0, 15),
    antenna=st.integers(1, 18),
    after=st.booleans(),
)
def test_exactly_what_is_marked_is_lost_and_its_reason_is_kept(time, channel, antenna, after, raw):
    where = np.zeros(SHAPE, dtype=bool)
    where[time, channel] = where[..., antenna] = where[:2, 3:9, 0] = True
    flaggers = [Marks(where, after)]
    found = bc.RelativeCalibrator(flaggers=flaggers).calibrate(raw[0] / "data.uvh5")
    assert np.array_equal(np.isnan(found.gains("ee")), where)
    assert found.flagged_antennas("ee") == {0: "mine", antenna: "mine"}
    assert np.argwhere(found.flagged_samples("ee") == "mine").tolist() == [[time, channel]]


@pytest.mark.parametrize("reviewing", [False, True])
def test_flagged_data_do_not_reach_the_other_gains(reviewing, raw, tmp_path):
    folder, mock = raw
    where, block = np.zeros(SHAPE, dtype=bool), mock.visibilities
    where[1, :, 4] = True
    spoilt = block.data.copy()
    spoilt[1][
        :,
        np.not_equal(*block.pairs.T)
        & (block.pairs == 4).any(axis=1)
        & (block.pairs.sum(1) % 2 == 0),
    ] *= -3
    attrs.evolve(mock, data={"ee": attrs.evolve(block, data=spoilt)}).write(tmp_path)
    calibrator = bc.RelativeCalibrator(
        flag_antennas=False, flag_interference=False, flaggers=Marks(where, reviewing)
    )
    clean, found = (calibrator.calibrate(each / "data.uvh5") for each in (folder, tmp_path))
    np.testing.assert_allclose(found.chi2("ee"), clean.chi2("ee"), rtol=1e-4)


class Worst(bc.Flagger):
    """Finds the worst antenna in its review, or with `always` in every one."""

    def __init__(self, always=False):
        self.always = always

    def flag(self, data):
        return []

    def review(self, data, fit):
        if self.always or not fit.number:
            chi2 = np.nan_to_num(fit.antenna_chi2).sum(axis=(0, 1))
            yield bc.Flagged(reason="worst", where=chi2 == chi2.max())


def test_samples_are_judged_by_the_last_solution_and_reviews_must_end(raw, tmp_path):
    block = (mock := raw[1]).visibilities
    spoilt = block.data.copy()
    spoilt[:, 7, (block.pairs[:, 0] == 4) & (block.pairs[:, 1] % 2 == 1)] *= -5
    attrs.evolve(mock, data={"ee": attrs.evolve(block, data=spoilt)}).write(tmp_path)

    def solved(*flaggers):
        calibrator = bc.RelativeCalibrator(flag_antennas=False, flaggers=flaggers)
        return calibrator.calibrate(tmp_path / "data.uvh5")

    assert (solved().flagged_samples("ee")[:, 7] != "").all()
    found = solved(Worst())
    assert found.flagged_antennas("ee") == {4: "worst"}
    assert (found.flagged_samples("ee") == "").all()
    with pytest.raises(bc.InputError, match=r"Worst\.review still flags"):
        solved(Worst(always=True))


def test_no_flagger_is_lost_and_a_mask_need_not_cover_dead_antennas(raw, tmp_path):
    where = np.zeros(SHAPE, dtype=bool)
    where[1, 2, 1:] = True
    (tmp_path / "own.toml").write_text(f'flaggers = ["{__name__}:Worst"]')
    found = bc.calibrate_relative(
        raw[0] / "data.uvh5",
        config=tmp_path / "own.toml",
        flags=bc.Flags(antennas=[0]),
        flaggers=Marks(where),
        report=False,
    ).inspection
    assert [each["flags"] for each in found["channels"]] == [{"mine": 1 / 3}]
    assert [name for each in found["antennas"] for name in each["flags"]] == ["user", "worst"]


def test_a_flagger_serves_data_that_are_not_raw(files):
    plain = bc.Calibrator(sky=bc.ModelFiles(files=files / "model.uvh5"), sampler=mocks.HASTY)
    given = {"config": plain, "options": bc.DataOptions(pols="nn"), "report": False}
    flaggers = [Marks(np.arange(19) == 7), bc.InterferenceFlagger(), bc.AntennaFlagger()]
    results = bc.calibrate(files / "data.uvh5", flaggers=flaggers, **given)
    (expected,) = bc.calibrate(files / "data.uvh5", flags=bc.Flags(antennas=[7]), **given)
    np.testing.assert_allclose(results[0].antenna_gains(), expected.antenna_gains())
    assert "Flagged antennas (mine): 7." in (*results[0].notes, *sentences(results.inspection))


def test_stages_are_chosen_in_toml_and_a_solver_gets_the_flags(tmp_path, run):
    effects = {"dead": (5,), "interference": (161e6,)}
    mock = simulate_raw(
        tmp_path, effects=effects, array=bc.HexArray(side=3), channels=16, missing=()
    )
    (tmp_path / "own.toml").write_text(
        f'solver = "{__name__}:Newton"\nnoise = "autocorrelations"\nflaggers = ["antennas"]\n'
    )
    command = ("calibrate", tmp_path / "data.uvh5", "--model", tmp_path / "model.uvh5")
    status, printed = run(*command, "--config", tmp_path / "own.toml", "--out", tmp_path / "out")
    assert (status, "Newton" in printed) == (0, True)
    (solution,) = bc.load(tmp_path / "out")
    gains = solution.antenna_gains()
    assert np.isnan(gains[..., 5]).all()
    assert np.isnan(gains[:, 5]).all()
    assert np.isfinite(gains).mean() == pytest.approx(18 / 19 * 15 / 16)
    assert solution.reduced_chi2 < 1.2
    assert gain_error(gains, mock.antenna_gains("ee")) < 0.1
    assert np.nanmax(solution.gain_errors) == 0.02
    assert summary_of(tmp_path / "out")["solutions"][0]["log_evidence"] == -3


def test_a_solver_of_its_own_needs_no_redundancy(tmp_path):
    array = Placed(np.random.default_rng(1).uniform(-40, 40, (9, 2)))
    mock = simulate_raw(tmp_path, array=array, integrations=4, channels=8, missing=())
    results = bc.calibrate(
        tmp_path / "data.uvh5", model=tmp_path / "model.uvh5", solver=Newton(), smooth=True
    )
    assert 0.8 < results[0].reduced_chi2 < 2
    assert np.nanmean(abs(results[0].residuals()) ** 2) < 4
    assert gain_error(results.smooth.gains("ee"), mock.antenna_gains("ee")) < 0.05


def test_models_with_a_solver_of_its_own_can_be_compared(raw):
    mock, extra = raw[1], bc.PointSource(ra="165 deg", dec="-30 deg", flux=5)
    right = bc.Calibrator(sky=mock.known_sky, solver=Newton(), max_baseline=30)
    models = {"right": right, "wrong": attrs.evolve(right, sky=(mock.known_sky, extra))}
    assert len(bc.compare(models, mock.visibilities).ranking) == 2
    with pytest.raises(bc.InputError, match="different data"):
        bc.compare(models | {"short": attrs.evolve(right, max_baseline=26)}, mock.visibilities)


class Inherited(bc.FittedEnvelopes):
    pass


class Doubled(bc.FittedEnvelopes):
    def covariance(self, observation):
        return 2 * super().covariance(observation)


def test_a_subclass_keeps_the_fast_likelihood_unless_it_has_its_own_covariance():
    mock = simulate(3)
    usual, found = (
        solve(mock, sky=(mock.known_sky, cls())) for cls in (bc.FittedEnvelopes, Inherited)
    )
    assert any("The fast likelihood" in note for note in found.notes)
    np.testing.assert_array_equal(found.amplitude, usual.amplitude)
    with pytest.raises(bc.InputError, match="fast likelihood needs"):
        solve(mock, sky=(mock.known_sky, Doubled()), likelihood="fast")


def test_each_check_can_be_seen_and_turned_off(files, tmp_path, run, monkeypatch):
    command = ("calibrate", files / "data.uvh5", "--model", files / "model.uvh5", "--pol", "nn")
    command += ("--method", "abscal", "--no-report", "--skip-check", "band_means")
    assert "[rival_prior, free_gains, swapped_feeds]" in run(*command, "--out", tmp_path)[1]
    assert "plain_amplitude" not in bc.load(tmp_path)[0].diagnostics
    checked = mocks.small_solution()
    # Only the rival fit asks for these.
    monkeypatch.setattr(bc.FittedEnvelopes, "errors", None)
    unchecked = mocks.solve(mocks.small_mock(), checks=["band_means"])
    np.testing.assert_allclose(unchecked.amplitude, checked.amplitude)
    with pytest.raises(bc.InputError, match="Did you mean 'band_means'"):
        mocks.calibrator(mocks.small_mock().known_sky, checks=["band_mean"])


@attrs.frozen(kw_only=True)
class Ripple(bc.GainModel):
    std: float = bc.fields.quantity(default=0.01, fittable=True)
    broken: bool = False

    def basis(self, axes):
        assert not self.broken, "a fault of my own"
        shapes = np.cos(np.arange(len(axes.freqs)))[None, :, None]
        return bc.GainBasis(log_amplitude=(bc.Modes(shapes=shapes, std=self.std, name="size"),))


def test_a_prior_is_sampled_only_if_it_is_handed_on_as_a_scale_and_nothing_else():
    class Squared(Ripple):
        def basis(self, axes):
            return Ripple(std=self.std**2).basis(axes)

    class Both(Ripple):
        def basis(self, axes):
            (modes,) = super().basis(axes).log_amplitude
            return bc.GainBasis(
                log_amplitude=(attrs.evolve(modes, shapes=modes.shapes + self.std),)
            )

    prior, axes = bc.LogNormal(median=0.1, sigma=1), testing.small_observation().axes
    counts = [len(of_gains(cls(std=prior), axes)) for cls in (Ripple, Squared, Both)]
    assert counts == [0, 1, 1]
    with pytest.raises(AssertionError, match="of my own"):
        of_gains(Ripple(std=prior, broken=True), axes)
