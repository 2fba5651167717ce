"""A block's posterior with the exact likelihood."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np
from scipy import linalg

from bayescal.calibration.redundant.block.beam_errors import BeamErrors
from bayescal.calibration.redundant.block.fitted_sky import FittedModes
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.block.prediction import BlockTemplates
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.calibration.redundant.memory import MemoryBudget
from bayescal.calibration.redundant.models.base import BlockModel, SkyAtPeak
from bayescal.calibration.redundant.models.fast_expansion import FastExpansion
from bayescal.calibration.redundant.models.starting_point import StartingPoint, starting_point
from bayescal.core.data import Complex, Real
from bayescal.core.priors import Prior
from bayescal.core.progress import Progress
from bayescal.core.registry import named
from bayescal.inference.fixed_power import FixedPowerLikelihood
from bayescal.inference.likelihood import MarginalLikelihood, States, from_cells, to_cells
from bayescal.inference.modes import best_filtered
from bayescal.inference.near_peak import NearPeakLikelihood
from bayescal.inference.optimise import Peak, find_peak
from bayescal.inference.parameters import GainParameters
from bayescal.inference.posterior import Posterior, Values
from bayescal.results.solution import GainSamples, SkyFit
from bayescal.sky.base import Envelopes, FittedSky

# The shortcut's tables may take a fortieth of the default memory limit.
_NEAR_PEAK_BYTES = 200e6
# These give the sky's standard deviation to 5%. They are made a few at a time, to bound memory.
_SKY_DRAWS = 100
_DRAWS_AT_ONCE = 10


@attrs.frozen(eq=False)
class _ModePrior:
    """Gives all modes' variances and spectral factors.

    It stands apart from the model, for a cycle would keep the block's arrays once it is done.
    """

    fitted: FittedModes
    templates: BlockTemplates
    beam_errors: BeamErrors
    errors: tuple[str, ...]
    extra: int

    def __call__(self, values: Values) -> tuple[Real, Real | None]:
        variance, spectral_factors = self.fitted.prior(values)
        extra = np.ones((len(variance), self.extra))
        extra[:, : len(self.templates)] = self.templates.variances(values, len(extra))
        if self.errors:
            beam = self.beam_errors.variances(*(values[name] for name in self.errors))
            extra[:, -beam.shape[1] :] = beam
        if spectral_factors is not None:
            spectral_factors = np.dstack([spectral_factors, np.ones(spectral_factors.shape[:2])])
        return np.hstack([variance, extra]), spectral_factors


class ExactModel(BlockModel):
    """The modes are the fitted terms', the block's templates, and then the known sky's errors."""

    def __init__(
        self,
        plain: PlainSolution,
        known: SplitSky,
        terms: Sequence[FittedSky],
        parameters: GainParameters,
        noise_scale: float | Prior,
        budget: MemoryBudget,
        progress: Progress,
    ) -> None:
        self.block, self.known, self.plain, self.errors = plain.block, known, plain, {}
        self.beam_errors = BeamErrors(known)
        by_name, pivot = named(terms), None
        for name, term in by_name.items():
            if envelopes := term.envelopes():
                fit = FastExpansion(
                    self.block, known, envelopes, parameters.basis, noise_scale, progress
                )
                by_name[name], pivot = self._measured(envelopes, fit)
                self.errors = envelopes.errors(name)
        self._fitted = fitted = FittedModes(by_name, self.block, budget, progress)
        templates, first = self.block.templates, fitted.modes.shape[3]
        self._templates = slice(first, first + len(templates))
        extra = templates.shapes() + (self._known_sky_modes() if terms else [])
        self._extra = sum(each.shape[3] for each in extra)
        self._likelihood = self._likelihood_with(extra, pivot if len(terms) == 1 else None)
        self.posterior = Posterior(
            likelihood=self._likelihood,
            parameters=parameters,
            hyperparameters={
                "noise_scale": noise_scale,
                **fitted.hyperparameters,
                **self.errors,
                **templates.hyperparameters,
                **parameters.spreads,
            },
            sky=_ModePrior(fitted, templates, self.beam_errors, tuple(self.errors), self._extra),
        )

    def _measured(self, term: Envelopes, fit: FastExpansion) -> tuple[FittedSky, float]:
        """Fix the envelopes' powers. Also return the mean ln A at which they were measured."""
        last, _ = fit.settle(self.plain)
        return (
            term.measured(last.levels.powers, self.block.observation.axes.freqs),
            float(np.log(last.estimate.amplitude[self.block.live]).mean()),
        )

    def _known_sky_modes(self) -> list[Complex]:
        """Return the ways in which the known sky may be wrong: (time, frequency, group, mode)."""
        known, modes = self.known, []
        if known.noise.level and not self.errors:
            modes.append(self._beyond_the_prior())
        if known.noise.level:
            modes.append(known.uncertainty_modes())
        if known.noise.level or self.errors:
            modes.append(self.beam_errors.rough_mode())
        if self.errors:
            modes.append(self.beam_errors.template_modes())
        return modes

    def _likelihood_with(self, extra: list[Complex], pivot: float | None) -> MarginalLikelihood:
        """Join the fitted modes and the extra ones. With a `pivot`, their power is fixed."""
        block, modes, families = self.block, self._fitted.modes, self._fitted.families
        if extra:
            modes = np.concatenate(
                [modes, *(to_cells(each, block.slots) for each in extra)], axis=3
            )
            families = families and [*families, self._extra]
        build = MarginalLikelihood if pivot is None else partial(FixedPowerLikelihood, pivot=pivot)
        return build(
            data=to_cells(block.data, block.slots),
            known=to_cells(block.known, block.slots),
            weights=to_cells(block.weights, block.slots),
            baselines=block.search.baselines,
            modes=modes,
            families=families,
        )

    def _beyond_the_prior(self) -> Complex:
        """Return what the filtered model has that a bright sky of the fitted kind cannot.

        The envelopes pass more of the model's noise than a known beam would. The fit takes just
        those modes for quiet, so they get a factor of their own, and cannot pull A down.
        """
        fitted, slots = self._fitted, self.block.slots
        medians = {
            name: np.array([value.from_normal(0.0) if isinstance(value, Prior) else value])
            for name, value in {"noise_scale": 1.0, **fitted.hyperparameters}.items()
        }
        (values, weights), variances = self.known.noise.as_data(), fitted.prior(medians)[0][0]
        smooth = best_filtered(
            to_cells(values, slots), to_cells(weights, slots), fitted.modes, variances
        )
        return (self.block.known - from_cells(smooth, slots))[..., None]

    def climb(self, *, anneal: bool, seed: int, progress: Progress) -> tuple[StartingPoint, Peak]:
        progress("Searching for the slopes", None)
        medians = self.posterior.values(np.zeros((1, len(self.posterior.fitted))))
        variance = self.posterior.sky(medians)[0][0]
        power = np.array([np.abs(modes) ** 2 @ variance for modes in self._likelihood.modes])
        first = starting_point(
            self.block,
            self.posterior,
            from_cells(power, self.block.slots),
            anneal=anneal,
            seed=seed,
        )
        return first, find_peak(self.posterior, first.fit, progress)

    def shortcut(self, peak: States) -> Callable[[States], Real] | None:
        rank = self._likelihood.rank
        single = self._fitted.single_amplitude and not self._extra
        if single and 0 < 8 * self.block.live.size * rank**2 < _NEAR_PEAK_BYTES:
            return NearPeakLikelihood(self._likelihood, peak)
        return None

    def _visibilities(self, state: States, sky: Real) -> Complex:
        return self._likelihood.fitted_visibilities(state, sky[None])[..., 0]

    def sky_at(self, state: States) -> SkyAtPeak:
        sky, factor = self._likelihood.sky_posterior(state)
        freedom, excess = _freedom_and_excess(sky, factor, self._likelihood.variances(state)[0])
        return SkyAtPeak(
            missing=from_cells(self._visibilities(state, sky), self.block.slots),
            modes=self._likelihood.rank - len(self.block.templates),
            freedom=freedom,
            excess=excess,
            coefficients=sky[-1 - self.beam_errors.templates(0).shape[1] :]
            if self.errors
            else None,
        )

    def template_coefficients(self, state: States, rng: np.random.Generator | None = None) -> Real:
        return self._sky_modes(state, rng)[self._templates]

    def _sky_modes(self, state: States, rng: np.random.Generator | None) -> Real:
        """Return the posterior mean of all coefficients, or with `rng` a draw."""
        mean, factor = self._likelihood.sky_posterior(state)
        if rng is None:
            return mean
        deviates = rng.standard_normal(len(mean))
        return mean + linalg.solve_triangular(factor, deviates, lower=True, trans="T")

    def _by_term(self, state: States, values: Values, sky: Real) -> dict[str, Complex]:
        """Split the fitted sky. Terms that share a mode take it as their variances do."""
        terms = {
            name: from_cells(
                self._visibilities(state, sky * np.pad(own, (0, self._extra))), self.block.slots
            )
            for name, own in self._fitted.shares(values).items()
        }
        return terms | self.block.templates.visibilities(sky[self._templates])

    def sky_fit(self, samples: GainSamples, x: Real, theta: Real, seed: int) -> SkyFit:
        posterior, likelihood, slots = self.posterior, self._likelihood, self.block.slots
        values = posterior.values(samples.mean(theta)[None])
        mean_amplitude = np.nan_to_num(samples.mean(samples.amplitude), nan=1).reshape(1, -1)
        state = attrs.evolve(
            posterior.states(samples.mean(x)[None], values), log_amplitude=np.log(mean_amplitude)
        )
        missing = self._visibilities(state, sky := self._sky_modes(state, None))
        gains = likelihood.gains(state)[0][..., None]
        residual = likelihood.data - gains * (likelihood.known + missing)
        weighted_residual = gains.conj() * likelihood.weights * residual / state.noise_scale**2

        variance, rng = np.zeros(likelihood.data.shape), np.random.default_rng([seed, 1])
        picked = samples.resample(_SKY_DRAWS if likelihood.rank else 0, seed)
        for rows in picked.reshape(-1, _DRAWS_AT_ONCE):
            states = posterior.states(x[rows], posterior.values(theta[rows]))
            draws = [self._sky_modes(states[n : n + 1], rng) for n in range(len(rows))]
            drawn = likelihood.fitted_visibilities(states, np.array(draws))
            variance += (np.abs(drawn - missing[..., None]) ** 2).sum(axis=3)
        return self.with_sky(
            from_cells(missing, slots),
            from_cells(np.sqrt(variance / (2 * _SKY_DRAWS)), slots),
            self._by_term(state, values, sky),
            self._fitted.sky_map(
                {name: float(value[0]) for name, value in values.items()},
                from_cells(weighted_residual, slots),
            ),
        )


def _freedom_and_excess(sky: Real, factor: Real, variance: Real) -> tuple[float, float]:
    """Return the degrees of freedom that the sky takes, and how far it strays from its prior.

    In the eigenbasis of the sky's posterior, a mode of signal-to-noise power λ has a mean whose
    variance is λ/(1 + λ) if the prior is right. A bright source that the prior does not expect
    puts too much into the modes of one range of λ. The worst range's excess is given in σ.
    """
    if not len(sky):
        return 0.0, 0.0
    root = np.sqrt(variance)[:, None] * factor
    strengths, axes = linalg.eigh(root @ root.T)
    measured = strengths > 2
    deviates = ((sky / np.sqrt(variance)) @ axes)[measured] ** 2 / (1 - 1 / strengths[measured])
    excess = 0.0
    for part in np.array_split(deviates, min(4, len(deviates))) if len(deviates) else ():
        # Wilson and Hilferty's cube root makes a χ² nearly normal.
        spread = 2 / (9 * len(part))
        excess = max(excess, (np.cbrt(part.mean()) - 1 + spread) / np.sqrt(spread))
    return float((1 - 1 / np.maximum(strengths, 1)).sum()), float(excess)
