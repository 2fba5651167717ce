"""The jumps that joining names, in a long night whose model is poor."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal.results.summary import jump_sentences
from bayescal.smoothing.data_steps import data_steps
from bayescal.smoothing.joining import Joint
from tests import mocks
from tests.calibration.test_all_groups import simulate

TIMES, SPAN = 96, 8


def jumps_in(missing_flux, **gains):
    mock = simulate(
        3,
        sky=[bc.SyntheticSources(seed=4, min_flux=4)],
        missing=[bc.SyntheticSources(seed=13, min_flux=3, max_flux=missing_flux)],
        integrations=TIMES,
        integration_time=60,
        channels=4,
        **{"amplitude": 1, "tip": 0.01, "tilt": 0.02, **gains},
    )
    data, solutions = mock.visibilities, []
    calibrator = bc.Calibrator(sky=mock.known_sky, sampler=mocks.HASTY, checks=[], refit=False)
    for rows in (slice(first, first + SPAN) for first in range(0, TIMES, SPAN)):
        block = attrs.evolve(
            data,
            axes=data.axes.select(rows, slice(None)),
            data=data.data[rows],
            nsamples=data.nsamples[rows],
        )
        solutions.append(calibrator.calibrate(block))
    return data.axes.times, Joint.of(solutions.__getitem__, len(solutions)).jumps


def test_a_poor_model_does_not_make_constant_gains_jump():
    assert jumps_in(300)[1] == []


def test_real_jumps_are_named_by_what_jumps():
    rows = np.arange(TIMES)[:, None]
    times, jumps = jumps_in(4, amplitude=1 + 0.3 * (rows >= 24), tip=0.01 + 0.02 * (rows >= 64))
    assert [each["time_jd"] for each in jumps] == [times[24], times[64]]
    assert jumps[0]["log_amplitude"] == pytest.approx(np.log(1.3), abs=0.02)
    level, slope = jump_sentences(SimpleNamespace(jumps=jumps))
    assert ("A by +" in level, "phase" in level) == (True, False)
    assert ("A by" in slope, "phase of a typical baseline" in slope) == (False, True)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_datas_steps_are_those_of_the_gains(seed):
    rng = np.random.default_rng(seed)
    arms, terms = rng.normal(0, 20, (7, 2)), rng.normal(0, [0.3, 0.003, 0.003], (4, 3, 3))
    sky = rng.standard_normal((3, 7, 2)) @ [1, 1j]
    data = sky * np.exp(terms[..., :1] - 1j * terms[..., 1:] @ arms.T)
    data[1, :, 2] = np.nan
    np.testing.assert_allclose(data_steps(data, arms), np.diff(terms, axis=0), atol=1e-10)
