"""Contract checks for components. Call one from a plug-in's tests.

Each raises `AssertionError`, saying what is wrong, or returns None. None needs pytest or any data.
"""

import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import attrs
import numpy as np

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import RelativeCalibrator
from bayescal.calibration.solver import Solver
from bayescal.core.data import SECONDS_PER_DAY, SIDEREAL_RATE, Axes, Real, Site
from bayescal.core.errors import InputError
from bayescal.core.priors import with_values
from bayescal.core.problem import Problem
from bayescal.gains.base import GainModel
from bayescal.inference.parameters import GainParameters
from bayescal.instrument.arrays import Array, HexArray
from bayescal.instrument.beams import AiryBeam, Beam
from bayescal.instrument.coordinates import Directions, unit_vectors
from bayescal.reduction.flagging.base import Flagger
from bayescal.reduction.noise import Noise
from bayescal.samplers.base import Sampler
from bayescal.simulation.mock import MockObservation
from bayescal.simulation.raw import RawEffects
from bayescal.simulation.simulator import Simulation
from bayescal.sky.base import SkyComponent, known_visibilities
from bayescal.sky.known.synthetic import SyntheticSources
from bayescal.sky.missing.nodes import Nodes
from bayescal.sky.observation import Observation
from bayescal.sky.spectra import SpectralModel

__all__ = [
    "check_array",
    "check_beam",
    "check_flagger",
    "check_gains",
    "check_noise",
    "check_sampler",
    "check_sky",
    "check_solver",
    "check_spectrum",
    "small_observation",
]

_Value = TypeVar("_Value")


def _expect(condition: bool | np.bool_, component: object, complaint: str) -> None:
    if not condition:
        raise AssertionError(f"{type(component).__name__} {complaint}.")


def _call(component: object, function: Callable[..., object], *arguments: object) -> Any:
    """Call one of the framework's own checked wrappers, and report its complaint as a failure."""
    try:
        return function(*arguments)
    except InputError as error:
        raise AssertionError(f"{type(component).__name__}: {error}") from error


def _copied(component: _Value, base: type) -> _Value:
    _expect(isinstance(component, base), component, f"is not a {base.__name__}")
    try:
        return pickle.loads(pickle.dumps(component))
    except Exception as error:
        raise AssertionError(
            f"{type(component).__name__} cannot be pickled, which workers need: {error}"
        ) from error


def _expect_covariance(matrix: Real, component: object, what: str) -> None:
    size = np.abs(matrix).max()
    _expect(np.abs(matrix - matrix.T).max() <= 1e-9 * size, component, f"has an asymmetric {what}")
    _expect(
        np.linalg.eigvalsh(matrix)[0] >= -1e-8 * size,
        component,
        f"has a {what} with a negative eigenvalue",
    )


def small_observation() -> Observation:
    """Return three integrations, three channels and two baselines in the paper's field."""
    seconds = np.array([0.0, 30.0, 60.0])
    return Observation(
        site=Site(latitude=np.radians(-30.721), longitude=np.radians(21.411), height=1050.0),
        axes=Axes(
            times=2458849.619618 + seconds / SECONDS_PER_DAY,
            lsts=2.8747 + seconds * SIDEREAL_RATE,
            durations=np.full(3, 30.0),
            freqs=np.array([160e6, 161e6, 162e6]),
            widths=np.full(3, 1e6),
        ),
        baselines=np.array([[14.6, 0, 0], [7.3, 12.644, 0]]),
        pol="nn",
        beam=AiryBeam(diameter=14.5),
    )


def check_array(array: Array) -> None:
    """Check for two or more distinct antennas on Earth, the same at every call."""
    first, second = (_call(array, each.antennas) for each in (array, _copied(array, Array)))
    _expect(len(first.numbers) >= 2, array, "has fewer than two antennas")
    _expect(
        len(np.unique(first.positions, axis=0)) == len(first.numbers),
        array,
        "has antennas in one place",
    )
    _expect(abs(first.site.latitude) <= np.pi / 2, array, "has a latitude that is not in radians")
    _expect(np.array_equal(first.positions, second.positions), array, "is not repeatable")


def check_beam(beam: Beam, frequency: float = 160e6) -> None:
    """Check the shape, the normalisation, and that the first feed is the east one."""
    azimuth, altitude = np.meshgrid(np.linspace(0, 6, 13), np.linspace(0.001, np.pi / 2, 30))
    directions = Directions(unit_vectors(azimuth.ravel(), altitude.ravel()))
    jones, again = (
        _call(beam, each.checked_jones, directions, frequency)
        for each in (beam, _copied(beam, Beam))
    )
    _expect(np.allclose(jones, again), beam, "is not repeatable")
    power = (np.abs(jones) ** 2).sum(axis=1)
    _expect(0.3 < power.max() < 3, beam, f"peaks at a power of {power.max():.3g}, not near 1")
    _expect(
        np.allclose(beam.power(directions, frequency, "nn"), power[1]),
        beam,
        "has a power that disagrees with jones",
    )
    overlap = np.abs(np.einsum("fcd,gcd->fgd", jones, directions.crossed_dipoles)) ** 2
    _expect(
        np.trace(overlap).sum() >= 0.45 * overlap.sum(),
        beam,
        "has its feeds swapped: the order is east, north",
    )
    _expect(0 < beam.aperture(frequency) < np.inf, beam, "has no positive aperture")


def check_spectrum(spectrum: SpectralModel, band: tuple[float, float] = (140e6, 170e6)) -> None:
    """Check for a positive mean that is 1 at the reference, and a scatter that is a covariance."""
    fixed, freqs = (
        with_values(_copied(spectrum, SpectralModel), {}),
        np.r_[np.linspace(*band, 6), spectrum.reference],
    )
    mean, scatter = _call(spectrum, fixed.mean, freqs), fixed.scatter(freqs)
    _expect(
        np.shape(mean) == freqs.shape and (mean > 0).all(),
        spectrum,
        "has a mean that is not positive at each frequency",
    )
    _expect(np.isclose(mean[-1], 1), spectrum, "is not 1 at its reference frequency")
    _expect(
        np.shape(scatter) == 2 * freqs.shape,
        spectrum,
        "has a scatter that is not (frequency, frequency)",
    )
    _expect_covariance(scatter, spectrum, "scatter")


def check_sky(component: SkyComponent, observation: Observation | None = None) -> None:
    """Check shapes, that a reversed baseline sees the conjugate, and any fitted covariance.

    Args:
        component: Known or fitted.
        observation: One that the component covers. By default, `small_observation()`.
    """
    observation = observation or small_observation()
    paths, pairs = observation.phase_paths, observation.pairs
    reverse = attrs.evolve(
        observation,
        baselines=-observation.baselines,
        phase_paths=None if paths is None else -paths,
        pairs=None if pairs is None else pairs[:, ::-1],
    )
    values = _call(component, known_visibilities, (component,), observation)
    mirrored = _call(component, known_visibilities, (_copied(component, SkyComponent),), reverse)
    _expect(np.isfinite(values).any(), component, "predicts nothing")
    tolerance = 1e-6 * np.nanmax(np.abs(values))
    _expect(
        np.allclose(mirrored, values.conj(), 0, tolerance, True),
        component,
        "is not a real sky: V(−b) must be V(b)*",
    )
    for term in component.fitted_terms():
        check_spectrum(term.spectrum, (observation.axes.freqs[0], observation.axes.freqs[-1]))
        covariance, mirror = (
            _call(term, Nodes.of(each, [term]).covariance, term) for each in (observation, reverse)
        )
        _expect(covariance.any(), term, "has no power")
        _expect_covariance(covariance, term, "covariance")
        signs = np.repeat([1, -1], len(covariance) // 2)
        same = np.allclose(mirror, signs * covariance * signs[:, None], 0, 1e-6 * covariance.max())
        _expect(same, term, "is not a real sky, or does not put real parts before imaginary ones")


def check_gains(model: GainModel) -> None:
    """Check that the modes fit the axes, start from a positive amplitude, and are determined."""
    whole = small_observation().axes
    for axes in (whole, whole.select(times=slice(1)), whole.select(freqs=slice(1))):
        basis = _call(model, _copied(model, GainModel).checked_basis, axes)
        _expect(basis.mean > 0, model, "has a mean amplitude that is not positive")
        parameters = _call(
            model,
            GainParameters,
            basis,
            np.ones((basis.slots, len(axes.freqs)), dtype=bool),
            np.eye(2),
        )
        free = parameters.jacobian(np.zeros(parameters.size)).reshape(-1, parameters.size)[
            :, parameters.free
        ]
        _expect(
            not free.size or np.linalg.matrix_rank(free) == free.shape[1],
            model,
            "has free modes that repeat one another",
        )


def check_sampler(sampler: Sampler) -> None:
    """Check the moments, the evidence and the seeding on a Gaussian with a closed form."""
    centre, width = np.array([0.6, -0.4, 0.2]), np.array([0.8, 1.5, 1.0])
    problem = Problem(
        ndim=3, log_likelihood=lambda points: 7 - (((points - centre) / width) ** 2).sum(axis=1) / 2
    )
    variance = width**2 / (1 + width**2)
    mean, log_evidence = (
        centre / (1 + width**2),
        7 + (np.log(variance) - centre**2 / (1 + width**2)).sum() / 2,
    )

    samples, again = (
        _call(sampler, each.run, problem) for each in (sampler, _copied(sampler, Sampler))
    )
    _expect(
        np.array_equal(samples.points, again.points),
        sampler,
        "gives other points for the same seed",
    )
    found, allowed = samples.weights @ samples.points, 6 / np.sqrt(samples.effective_size)
    _expect(
        (np.abs(found - mean) < allowed * np.sqrt(variance)).all(),
        sampler,
        f"gives the means {found}, not {mean}",
    )
    widths = np.sqrt(samples.weights @ (samples.points - found) ** 2 / variance)
    _expect(
        (np.abs(widths - 1) < allowed).all(),
        sampler,
        f"gives widths that are off by factors of {widths}",
    )
    if sampler.gives_evidence:
        stated = samples.log_evidence is not None and samples.log_evidence_error is not None
        _expect(stated, sampler, "claims to give the evidence, but lacks ln Z or its error")
        close = abs(samples.log_evidence - log_evidence) <= 4 * samples.log_evidence_error
        _expect(
            close,
            sampler,
            f"gives ln Z = {samples.log_evidence:.3f} ± {samples.log_evidence_error:.3f}, not "
            f"{log_evidence:.3f}",
        )


@cache
def _healthy(*, raw: bool) -> MockObservation:
    """Return 19 antennas that see a sky which is wholly known. If `raw`, each has its own gain."""
    return Simulation(
        array=HexArray(side=3),
        sky=(SyntheticSources(seed=1, min_flux=5),),
        integrations=6,
        channels=16,
        channel_width=2e5,
        max_baseline=100,
        averaged=False,
        amplitude=0.8,
        tip=0.05,
        tilt=-0.03,
        raw=RawEffects(seed=1) if raw else None,
    ).run(seed=1)


def check_flagger(flagger: Flagger) -> None:
    """Check that its flags fit a healthy raw file, spare most of it, and are the same each time."""
    with TemporaryDirectory() as folder:
        _healthy(raw=True).write(folder)
        first, second = (
            _call(
                flagger,
                RelativeCalibrator(
                    flag_antennas=False, flag_interference=False, flaggers=(each,)
                ).calibrate,
                Path(folder, "data.uvh5"),
            ).gains("nn")
            for each in (flagger, _copied(flagger, Flagger))
        )
    _expect(np.array_equal(np.isnan(first), np.isnan(second)), flagger, "is not repeatable")
    _expect(np.isnan(first).mean() < 0.5, flagger, "flags most of a healthy file")


def check_noise(noise: Noise) -> None:
    """Check for a positive variance in the data's shape, which does not count `nsamples` twice."""
    data = _healthy(raw=False).visibilities
    first, second = (
        _call(noise, each.checked_variance, data) for each in (noise, _copied(noise, Noise))
    )
    _expect((first[..., np.not_equal(*data.pairs.T)] > 0).any(), noise, "gives no variance")
    _expect(np.array_equal(first, second, equal_nan=True), noise, "is not repeatable")
    averaged = _call(noise, noise.checked_variance, attrs.evolve(data, nsamples=4 * data.nsamples))
    _expect(np.nanmedian(averaged) > np.nanmedian(first) / 2, noise, "divides by nsamples itself")


def check_solver(solver: Solver) -> None:
    """Check that it finds known gains, in bayescal's convention, and the same ones for a seed."""
    mock = _healthy(raw=not solver.uses_redundancy)
    first, second = (
        _call(solver, Calibrator(sky=(mock.known_sky,), solver=each).calibrate, mock.visibilities)
        for each in (solver, _copied(solver, Solver))
    )
    gains, truth = first.antenna_gains(), mock.antenna_gains("nn")
    _expect(np.isfinite(gains).mean() > 0.5, solver, "flags most gains of healthy data")
    same = np.allclose(gains, second.antenna_gains(), equal_nan=True)
    _expect(same, solver, "gives other gains for the same seed")
    ratios = np.where(np.isfinite(gains), gains / truth, 0)
    misses = np.abs(ratios * np.exp(-1j * np.angle(ratios.sum(axis=2, keepdims=True))) - 1)
    error = np.sqrt(np.mean(misses[ratios != 0] ** 2))
    # The noise alone leaves under 1%.
    _expect(error < 0.1, solver, f"errs by {error:.0%}. The data are g_p g_q* times the sky")
    if first.gain_errors is not None:
        stated = np.sqrt(np.nanmean(first.gain_errors**2))
        _expect(error < 3 * stated, solver, f"errs by {error:.2%}, but states {stated:.2%}")
