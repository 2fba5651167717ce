"""Any gain model as the smoother's prior, and the settings of the default one."""

import attrs
import numpy as np
import pytest

import bayescal as bc
from bayescal.config.configuration import Configuration
from tests.mocks import summary_of
from tests.smoothing.nights import PLAIN, Night, errors_of, ripples


class Notch(bc.GainModel):
    """A user's own: a dip of unknown depth at a known frequency."""

    def basis(self, axes):
        shape = np.exp(-(((axes.freqs - 153e6) / 3e5) ** 2))
        return bc.GainBasis(log_amplitude=(bc.Modes(shapes=shape[None, :, None], std=0.05),))


def reflection(axes):
    return 0.01 * np.exp(2j * np.pi * (900e-9 * axes.freqs[:, None] + np.arange(8) / 5))


def notch(axes):
    return Notch().basis(axes).log_amplitude[0].shapes[0] * np.linspace(-0.03, 0.03, 8) * (1 + 1j)


def drift(axes):
    return np.linspace(-1, 1, len(axes.times))[:, None, None] * np.linspace(-0.01, 0.01, 8)


FLAT = bc.PolynomialGains(degree=1, std=0.01)


@pytest.mark.parametrize(
    ("change", "model"),
    [
        (reflection, bc.ReflectionGains(delay="900 ns")),
        (reflection, bc.ReflectionGains(delay=bc.Uniform(low="800 ns", high="1 us"))),
        (reflection, bc.ReflectionGains(delay="900 ns", std=bc.LogNormal(median=0.01, sigma=1))),
        (notch, Notch()),
        (drift, bc.DriftingGains(base=FLAT, amplitude_std=0.02)),
    ],
)
def test_the_evidence_prefers_a_term_only_if_it_is_there(change, model, tmp_path):
    without = Night.of(PLAIN, antennas=8, times=8, channels=48, sky=0)
    having = without.times(np.exp(change(without.axes)))
    for night, needed in ((having, True), (without, False)):
        plain = night.smoothed(tmp_path, gains=FLAT).log_evidence
        found = night.smoothed(tmp_path, gains=FLAT + model)
        assert (found.log_evidence > plain + 10) if needed else (found.log_evidence < plain + 3)
        assert errors_of(found, night.truth)[0] < 0.0015


def test_the_default_pays_for_its_freedom(tmp_path):
    night = Night.of(PLAIN, antennas=8, channels=48, sky=0)
    night = night.times(np.exp(reflection(night.axes)))
    exact = night.smoothed(tmp_path, gains=bc.ReflectionGains(delay="900 ns")).log_evidence
    wrong = night.smoothed(tmp_path, gains=bc.ReflectionGains(delay="1500 ns")).log_evidence
    assert wrong < night.smoothed(tmp_path).log_evidence
    assert wrong < exact


@pytest.mark.parametrize(
    "model",
    [
        bc.FreeGains(),
        bc.FourierGains(mean=900, std=9),
        bc.DelayGains(),
        bc.BandLimitedGains(min_period="10 min"),
        bc.IndependentGains(base=FLAT),
        bc.DelaySpectrumGains(reflections=False) + Notch(),
    ],
)
def test_every_built_in_model_will_do(model, tmp_path):
    night = Night.of(PLAIN, antennas=4, times=3, channels=16, sky=0)
    error, pull = errors_of(night.smoothed(tmp_path, gains=model), night.truth)
    assert error < 0.005
    assert pull < 2


def test_a_cutoff_keeps_only_reflections_and_max_delay_nothing(tmp_path):
    night = Night.of(PLAIN, antennas=8, channels=256, sky=0)
    wanted = night.times(np.exp(reflection(night.axes)))
    clutter = sum(ripples(night.axes.freqs, 8, 1e-3, (200e-9, 1500e-9), seed) for seed in range(9))
    cluttered = wanted.times(np.exp(clutter))
    found = cluttered.smoothed(tmp_path, cutoff="100 ns")
    assert wanted.ripple_error(found.gains("ee"), 300e-9) < 0.6 * clutter.std()
    assert {round(each["delay_s"], 7) for each in found.reflections[:8]} == {9e-7}
    found = cluttered.smoothed(tmp_path, max_delay="100 ns")
    assert night.ripple_error(found.gains("ee"), 300e-9) < 1e-4
    assert not cluttered.smoothed(tmp_path, reflections=False).reflections


def test_bands_beside_a_wide_gap_are_fitted_apart(tmp_path):
    night = Night.of(PLAIN, antennas=6, channels=256, sky=0)
    # The upper band has another receiver, with another level, phase and delay.
    other = 1.5 * np.exp(2j * np.pi * night.axes.freqs[:, None] * np.arange(6) * 40e-9)
    night = night.times(np.where(np.arange(256)[:, None] < 128, 1, other))
    night.gains[:, 60:200] = np.nan
    found = night.smoothed(tmp_path)
    assert len(found.decisions["bands"]) == 2
    assert np.isnan(found.gains("ee")[:, 70:190]).all()
    assert errors_of(found, night.truth)[0] < 0.001
    assert not any(each["jumps_hz"] for each in summary_of(tmp_path / "out")["smoothing"])


def test_the_settings_of_the_default_do_not_go_with_another_model(tmp_path):
    path = tmp_path / "smooth.toml"
    path.write_text('[smooth]\ngains = ["polynomial", {kind = "reflection", delay = "1 us"}]\n')
    smoother = Configuration.read(path).smoother()
    assert smoother.gains == bc.PolynomialGains() + bc.ReflectionGains(delay=1e-6)
    with pytest.raises(bc.InputError, match="do not go with gains"):
        attrs.evolve(smoother, cutoff="100 ns")
