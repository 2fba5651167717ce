"""Things that happen within a block: each is put into a small night whose true gains are known."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.reduction.events.blocks import events_in
from tests.antenna_mocks import observe
from tests.mocks import read_uvcal, read_uvdata, write_uvdata
from tests.raw_mocks import gain_ratios, simulate_raw

TIMES, CHANNELS, ANTENNAS = 10, 24, 19
SOLVERS = {"sky": bc.SkySolver(), "redundant": bc.RedundantSolver()}


@attrs.frozen
class Night:
    uvdata: object
    model: object
    gains: np.ndarray

    def calibrate(self, folder, solver, factors=1, losses=1, added=0):
        """Multiply the gains by `factors`, and the data by `losses`, and add to the data in Jy."""
        uvdata, gains = self.uvdata.copy(), self.gains * factors
        p, q = (each[: uvdata.Nbls] for each in (uvdata.ant_1_array, uvdata.ant_2_array))
        data = uvdata.data_array[..., 0].reshape(TIMES, -1, CHANNELS).swapaxes(1, 2)
        ratios = gains / self.gains
        data = data * ratios[..., p] * ratios[..., q].conj() * (losses(p, q) if losses != 1 else 1)
        data = data + gains[..., p] * gains[..., q].conj() * (added(p, q) if added else 0)
        data[..., p == q] = data[..., p == q].real
        uvdata.data_array[..., 0] = data.swapaxes(1, 2).reshape(-1, CHANNELS)
        # Files of two integrations, as HERA writes them, hold no event whole.
        paths = []
        for number, times in enumerate(np.unique(uvdata.time_array).reshape(-1, 2)):
            with offline():
                part = uvdata.select(times=times, inplace=False, run_check=False)
            paths.append(write_uvdata(part, folder / f"zen.{number}.uvh5"))
        options = {"model": self.model, "solver": SOLVERS[solver], "workers": 1, "report": False}
        (found,) = bc.calibrate(paths, **options)
        return found, np.abs(gain_ratios(found.antenna_gains(), gains) - 1)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    mock = simulate_raw(
        folder,
        effects={"max_reflection": 0},
        array=bc.HexArray(side=3),
        integrations=TIMES,
        channels=CHANNELS,
        channel_width=5e5,
    )
    gains = mock.antenna_gains("ee") * np.ones((TIMES, 1, 1))
    return Night(read_uvdata(folder / "data.uvh5"), folder / "model.uvh5", gains)


@pytest.fixture(scope="module")
def quiet(night, tmp_path_factory):
    """The errors of each solver when nothing happens."""
    found = {name: night.calibrate(tmp_path_factory.mktemp(name), name) for name in SOLVERS}
    for solution, errors in found.values():
        assert not {"gain_step", "transient"} & set(solution.warning_codes)
        assert np.isfinite(errors).all()
    return {name: errors for name, (_, errors) in found.items()}


def event(kind, start, length, low, width, antenna):
    """Return the arguments of `Night.calibrate`, and the samples that are hit."""
    later, hit = np.arange(TIMES)[:, None, None] >= start, np.zeros((TIMES, CHANNELS, 1), bool)
    one, freqs = later & (np.arange(ANTENNAS) == antenna), 5e5 * np.arange(CHANNELS)[:, None]
    steps = {
        "sign": np.where(one, -1, 1),
        "delay": np.where(one, np.exp(2j * np.pi * (freqs + 160e6) * 32e-9), 1),
        "level": np.where(later, 10**-0.05, 1),
        "attenuator": np.where(one, 0.7, 1),
    }
    if kind in steps:
        return {"factors": steps[kind]}, hit
    hit[start : start + length, low : low + width] = True
    board = np.arange(antenna, antenna + 3)
    phases = np.exp(1j * freqs / 3e7 * np.random.default_rng(antenna).uniform(-20, 20, ANTENNAS))
    return {
        "lost": {"losses": lambda p, q: np.where(hit, 0.5, 1)},
        "stale": {"losses": lambda p, q: 1 - 0.2 * hit * (np.isin(p, board) ^ np.isin(q, board))},
        "television": {"added": lambda p, q: 5 * hit * phases[:, p] * phases[:, q].conj()},
    }[kind], hit


NAMES = {
    "sign": "antenna 7 flips its sign",
    "delay": "antenna 7 jumps in delay by +3",
    "level": "every antenna's power steps by -",
    "lost": "all baselines lose power",
    "stale": "lose power",
    "television": "as from RFI",
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", NAMES)
def test_an_event_is_named_and_costs_only_what_it_hit(kind, solver, night, quiet, tmp_path):
    arguments, hit = event(kind, start=5, length=2, low=8, width=9, antenna=7)
    found, errors = night.calibrate(tmp_path, solver, **arguments)
    assert any(NAMES[kind] in each for each in found.warnings), found.warnings
    assert not (np.isnan(errors) & ~hit).any()
    assert np.isnan(errors[..., 7:10][hit[..., 0]]).all()
    assert np.sqrt(np.nanmean(errors**2)) < 1.25 * np.sqrt(np.mean(quiet[solver] ** 2))


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1))
def test_no_event_leaves_an_unflagged_gain_far_beyond_its_error(night, tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    kind, solver = rng.choice([*NAMES, "attenuator"]), rng.choice(list(SOLVERS))
    highest = TIMES, 4, CHANNELS, CHANNELS + 1, ANTENNAS - 2
    arguments, _ = event(kind, *rng.integers([1, 1, 0, 1, 0], highest))
    folder = tmp_path_factory.mktemp("event")
    found, errors = night.calibrate(folder, solver, **arguments)
    stated = found.gain_errors
    if stated is None:
        # The noise of one sample's relative gains is not in the posterior of A and the slopes.
        with np.errstate(invalid="ignore"):
            draws = found.draw_gains(200) / found.antenna_gains()
        noise = np.sqrt(ANTENNAS / (found.sky.weights * np.abs(found.sky.data) ** 2).sum(2).clip(1))
        stated = np.sqrt(draws.var(axis=0) + noise[..., None] ** 2 + found.flux_scale_error**2 / 4)
    assert np.nanmax(errors / stated) < 6
    assert np.isnan(errors).mean() < 0.35


@settings(max_examples=15)
@given(seed=st.integers(0, 999), noise=st.sampled_from([0.001, 0.3, 30.0]), share=st.floats(0, 0.5))
def test_a_drifting_sky_with_any_noise_and_flags_is_no_event(seed, noise, share):
    data = observe(seed, 8, times=8, channels=12, noise=noise).visibilities
    flags = np.random.default_rng(seed).random(data.data.shape) < share
    assert events_in(attrs.evolve(data, nsamples=1.0 * ~flags)).warnings == ()


@pytest.mark.parametrize(
    ("name", "words", "lost"),
    [
        ("sign_flip", "antenna 7 flips its sign", 0),
        ("delay_jump", "antenna 7 jumps in delay by +3", 0),
        ("level_step", "every antenna's power steps by -", 0),
        ("lost_packets", "all baselines lose power", 1 / 24),
        ("stale_packets", "lose power", 1 / 18),
        ("faint_television", "as from RFI", 0.15),
    ],
)
def test_events_that_other_code_has_made(name, words, lost, shared):
    folder, source = shared / "events" / name, shared / "events/source"
    truth = read_uvcal(
        next(each for each in (folder, source) if (each / "truth.calh5").exists()) / "truth.calh5"
    )
    paths = sorted(folder.glob("*.uvh5"))
    (found,) = bc.calibrate(paths, model=source / "model.uvh5", workers=1, report=False)
    errors = np.abs(gain_ratios(found.antenna_gains(), truth.gain_array[..., 1].T) - 1)
    assert any(words in each for each in found.warnings)
    # Without an event, one channel is flagged and the gains err by 2.15%.
    assert np.isnan(errors).mean() < lost + 1 / 48 + 0.005
    assert np.sqrt(np.nanmean(errors**2)) < 0.025
