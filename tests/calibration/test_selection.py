import attrs
import numpy as np
import pytest

import bayescal as bc
from tests import mocks
from tests.mocks import small_mock


def test_evidence_picks_the_true_index():
    mock = mocks.simulate(amplitude=1, gains=bc.FourierGains(), array=bc.HexArray(), averaged=True)
    models = {
        str(index): mocks.calibrator(
            mock.known_sky,
            gains=bc.FourierGains(),
            sky=(mock.known_sky, bc.FittedDiffuse(spectrum=bc.PowerLaw(index, index_scatter=0.02))),
        )
        for index in (-0.6, -2.6, -4.6)
    }
    comparison = bc.compare(models, mock.visibilities)
    assert comparison.best == "-2.6"
    assert sum(rank.probability for rank in comparison.ranking) == pytest.approx(1)
    assert "ln Bayes factor" in repr(comparison)


@pytest.mark.parametrize(("drift", "expected"), [(0, "constant"), (0.02, "drift")])
def test_evidence_picks_the_temporal_model(drift, expected):
    mock = mocks.simulate(
        amplitude=[[1 + drift * n / 5] for n in range(6)], array=bc.HexArray(), averaged=True
    )
    base = mocks.calibrator(mock.known_sky)
    models = {
        "constant": base,
        "drift": attrs.evolve(base, gains=bc.DriftingGains()),
        "independent": attrs.evolve(base, gains=bc.IndependentGains()),
    }
    comparison = bc.compare(models, mock.visibilities)
    assert comparison.best == expected
    mocks.assert_near_truth(comparison.solutions[expected][0], mock)


def test_shared_work_is_done_once(monkeypatch):
    calls, original = [], bc.IsotropicSky.covariance
    monkeypatch.setattr(
        bc.IsotropicSky, "covariance", lambda *both: calls.append(1) or original(*both)
    )
    known = small_mock().known_sky
    models = {
        str(n): mocks.calibrator(known, sky=(known, bc.FittedDiffuse(spectrum=bc.PowerLaw(n))))
        for n in (-2, -3)
    }
    bc.compare(models, small_mock().visibilities)
    assert len(calls) == 1


def test_refusals():
    base, data = bc.Calibrator(sky=small_mock().known_sky), small_mock().visibilities
    with pytest.raises(bc.InputError, match="different data"):
        bc.compare({"all": base, "short": attrs.evolve(base, max_baseline=15)}, data)
    with pytest.raises(bc.InputError, match="different data"):
        bc.compare({"nn": base.calibrate(data), "ee": base.calibrate(small_mock().data["ee"])})
    with pytest.raises(bc.InputError, match="gives no evidence"):
        bc.compare({"a": base, "b": attrs.evolve(base, sampler=bc.Emcee())}, data)
    with pytest.raises(bc.InputError, match="at least two"):
        bc.compare({"a": base}, data)


def test_flags_leave_constant_and_drifting_gains_the_same_data():
    data, base = small_mock().visibilities, bc.Calibrator(sky=small_mock().true_sky)
    nsamples = data.nsamples.copy()
    nsamples[1, 2, np.abs(data.antennas.baselines(data.pairs)[:, 1]) > 1] = 0
    models = {"constant": base, "drift": attrs.evolve(base, gains=bc.DriftingGains())}
    assert bc.compare(models, attrs.evolve(data, nsamples=nsamples)).best == "constant"
