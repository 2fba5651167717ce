"""From the residuals of some gains to the sizes of the missing sky and the noise."""

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock, bridged
from bayescal.calibration.antennas.fitted_sky import StatedSky
from bayescal.calibration.antennas.noisy_model import cleaned
from bayescal.calibration.specification import Specification, fitted_terms
from bayescal.calibration.unknowns import Unknowns
from bayescal.core import registry
from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.core.priors import Prior, at_medians, nested_priors
from bayescal.inference.antennas import measuring
from bayescal.inference.antennas.covariance import ClassCovariance
from bayescal.inference.antennas.hyperparameters import Hyperposterior
from bayescal.inference.antennas.likelihood import AntennaLikelihood
from bayescal.inference.antennas.modes import ModeBasis, measured_modes
from bayescal.inference.antennas.noise import SeparableNoise

SCAN = 17
"""The number of values at which a size is first tried: every half σ of its prior."""

# This many samples give the noise level to 0.3%.
_ENOUGH = 1_000_000


@attrs.frozen(kw_only=True, eq=False)
class Earlier:
    """What an earlier fit says of a block. Visibilities are in Jy.

    Attributes:
        known: The known sky, less whatever the data lack.
        residuals: The data less that sky and the templates, as predicted where flagged.
        templates: The sky that those add.
        noise_ratio: As `Misfit` has it.
    """

    known: Complex
    residuals: Complex
    templates: Complex
    noise_ratio: float


@attrs.frozen(kw_only=True, eq=False)
class Misfit:
    """A likelihood, and what was learned in making it.

    Attributes:
        likelihood: It has no templates yet.
        noise_ratio: The measured variance of the noise over the stated one.
        noise_freedom: The number of complex values on which that rests.
        noise_scale: The factor on σ that the likelihood has.
        priors: Those in the fitted skies that state their covariance, by name.
        hyperposterior: Their posterior.
    """

    likelihood: AntennaLikelihood
    noise_ratio: float
    noise_freedom: float
    noise_scale: float
    priors: dict[str, Prior]
    hyperposterior: Hyperposterior

    @classmethod
    def of(cls, block: AntennaBlock, reference: Complex, earlier: Earlier | None) -> "Misfit":
        """Calibrate by a `reference` ln g, and describe what the known sky then leaves."""
        return _Residuals(block, reference, earlier).described()


class _Residuals:
    """A block at some gains. Visibilities are in Jy, and whitened."""

    def __init__(self, block: AntennaBlock, reference: Complex, earlier: Earlier | None) -> None:
        self._block, self._reference = block, reference
        self._spec: Specification = block.problem.settings.spec
        terms, self._classes = fitted_terms(self._spec), block.baselines.classes
        self._measured = [each.rms for term in terms if (each := term.envelopes())]
        self._stated = tuple(term for term in terms if not term.envelopes())
        data, weights = block.calibrated(reference)
        with np.errstate(divide="ignore"):
            self._variances = np.reciprocal(weights, out=weights)
        if self._spec.weights == "equal":
            self._variances[self._seen] = self._variances[self._seen].mean(dtype=float)
        self._noise = SeparableNoise.of(self._variances)
        if not terms:
            self._noise = self._noise.flags_only()
        self._whitening = whitening = self._noise.whitening.astype(weights.dtype)
        earlier, places = earlier or self._first_guess(data), self._noise.places
        self._known, self._data = earlier.known * whitening, np.multiply(data, whitening, out=data)
        self._residuals = self._data - self._known
        if earlier.templates.size > 1:
            self._residuals -= earlier.templates * whitening
        guess = earlier.residuals.ravel()[places] * whitening.ravel()[places % whitening.size]
        flagged = np.isinf(self._noise.excess)
        self._data.ravel()[places[flagged]] += (guess - self._residuals.ravel()[places])[flagged]
        # A filled sample needs its share of noise, or the gaps would pass for a smooth sky.
        rng = np.random.default_rng(block.problem.seed)
        levels = self._noise.by_baseline[places // whitening.size] * earlier.noise_ratio
        draws = rng.standard_normal((len(places), 2)) @ [1, 1j]
        self._residuals.ravel()[places] = guess + np.sqrt(levels / 2) * draws

    @property
    def _seen(self) -> Boolean:
        return np.isfinite(self._variances)

    def _first_guess(self, data: Complex) -> Earlier:
        """Interpolate each baseline's residuals, as far as they stand above the noise."""
        block, known, usual = self._block, self._block.known, np.ones(data.shape, bool)
        usual.ravel()[self._noise.places] = False
        if self._measured:
            points = block.seconds, block.freqs
            known = cleaned(known, data, usual, block.baselines, self._noise, points)
        guess, rows = np.zeros_like(data), np.unique(self._noise.places // data[0].size)
        rest, usual = data[rows] - known[rows], usual[rows]
        squares = (np.abs(rest * self._whitening) ** 2).sum(axis=(1, 2), where=usual)
        shares = 1 - divide_or_zero(usual.sum(axis=(1, 2)) * self._noise.by_baseline[rows], squares)
        guess[rows] = bridged(rest, usual) * shares.clip(0)[:, None, None]
        return Earlier(
            known=known, residuals=guess, templates=np.zeros(1, guess.dtype), noise_ratio=1
        )

    @cached_property
    def _skies(self) -> list[StatedSky]:
        return [StatedSky(self._block, each, self._whitening) for each in self._classes]

    def _modes(self, number: int) -> ModeBasis:
        block, rows = self._block, self._classes[number].rows
        if self._measured:
            noise, points = self._noise.by_baseline[rows], (block.seconds, block.freqs)
            return measured_modes(self._residuals[rows], noise, points, self._whitening)
        if self._stated:
            return self._skies[number].modes(at_medians(self._stated))
        times, channels = (
            np.eye(each, dtype=block.weights.dtype) for each in self._whitening.shape
        )
        return ModeBasis(times=times, channels=channels)

    def _noise_ratio(self, coefficients: list[Complex]) -> tuple[float, float]:
        """Return the residuals' power over the stated noise where no sky is, and its freedom."""
        baselines, times, channels = self._data.shape
        fitted = (len(self._reference) - 0.5) / baselines / times
        if not (self._measured or self._stated):
            squares = np.abs(self._residuals) ** 2 / self._whitening**2 / self._variances
            freedom = max(self._seen.sum() - fitted * squares.size, 1)
            return float(squares.sum() / freedom), freedom
        if times * channels == 1:
            return 1.0, 0.0
        step = -(-self._data.size // _ENOUGH)
        squares = np.concatenate(
            [
                np.abs(values[::step]) ** 2 / self._noise.by_baseline[each.rows][::step, None, None]
                for each, values in zip(self._classes, coefficients, strict=True)
            ]
        )
        # Medians are blind to the sky on a few baselines, and half as precise as means.
        levels = np.median(squares, axis=0) / np.log(2) / (1 - fitted * (times == 1))
        quiet = levels[times // 2 :, channels // 2 :]
        # The last modes may be low only because the gains, or a smoothing of the channels, have
        # emptied them. So the noise counts as overstated only if most modes say so.
        ratio = max(np.median(quiet), min(np.median(levels), 1))
        return float(ratio), len(squares) * quiet.size / 2

    def _white(
        self, bases: list[ModeBasis], noise: SeparableNoise, scale: float
    ) -> Iterator[ClassCovariance]:
        """Give each sample its own weight, which costs nothing if there are no modes to spoil."""
        exact = self._variances * self._whitening**2 * scale**2
        exact = np.where(self._seen, exact, noise.by_baseline[:, None, None])
        for members, modes in zip(self._classes, bases, strict=True):
            yield ClassCovariance(
                members=members,
                modes=modes,
                noise=np.zeros(len(members.groups)),
                own=exact[members.rows],
                shared=np.zeros((1, 1, 1)),
            )

    def described(self) -> Misfit:
        """Do what `Misfit.of` describes."""
        bases = [self._modes(number) for number in range(len(self._classes))]
        coefficients = [
            modes.forward(self._residuals[each.rows])
            for each, modes in zip(self._classes, bases, strict=True)
        ]
        ratio, freedom = self._noise_ratio(coefficients)
        scale = _noise_scale(self._spec.noise_scale, ratio, freedom)
        noise = self._noise.scaled(scale**2)
        if self._measured or self._stated:
            found = measuring.measured_covariances(
                self._block.baselines, bases, coefficients, noise.by_baseline, self._measured
            )
        else:
            found = list(self._white(bases, noise, scale))
        unknowns = Unknowns(self._stated, nested_priors(self._stated))

        def with_stated(deviates: Real) -> list[ClassCovariance]:
            terms = unknowns.at(deviates)
            return [
                attrs.evolve(each, shared=np.maximum(each.shared, sky.powers(terms, each.modes)))
                for each, sky in zip(found, self._skies, strict=True)
            ]

        def log_likelihood(deviates: Real) -> float:
            return sum(map(ClassCovariance.log_likelihood, with_stated(deviates), coefficients))

        hyperposterior = Hyperposterior.of(log_likelihood, [SCAN] * len(unknowns))
        likelihood = AntennaLikelihood(
            baselines=self._block.baselines,
            reference=self._reference,
            data=self._data,
            known=self._known,
            noise=noise,
            covariances=with_stated(hyperposterior.best) if self._stated else found,
        )
        return Misfit(
            likelihood=likelihood,
            noise_ratio=ratio,
            noise_freedom=float(freedom),
            noise_scale=scale,
            priors={
                f"{name}.{place[-1]}": prior
                for name, term in registry.named(self._stated).items()
                for place, prior in nested_priors(term).items()
            },
            hyperposterior=hyperposterior,
        )


def _noise_scale(scale: float | Prior, ratio: float, freedom: float) -> float:
    """Return the likeliest factor on σ, given a ratio of variances from so many complex numbers."""
    if not isinstance(scale, Prior):
        return scale

    def log_likelihood(deviates: Real) -> float:
        variance = float(scale.from_normal(deviates[0])) ** 2
        return -freedom * (ratio / variance + np.log(variance))

    return float(scale.from_normal(Hyperposterior.of(log_likelihood, [SCAN]).best[0]))
