"""A block's posterior with the fast likelihood."""

import attrs
import numpy as np

from bayescal.calibration.redundant.block.beam_errors import BeamErrors
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.calibration.redundant.models.base import BlockModel, SkyAtPeak
from bayescal.calibration.redundant.models.fast_expansion import FastExpansion, Pass
from bayescal.calibration.redundant.models.starting_point import (
    StartingPoint,
    coherences,
    nearest_coefficients,
)
from bayescal.core.data import Complex, Real
from bayescal.core.priors import Prior
from bayescal.core.progress import Progress
from bayescal.inference.likelihood import States
from bayescal.inference.optimise import Peak, find_peak, fit_gains
from bayescal.inference.parameters import GainParameters
from bayescal.inference.posterior import Posterior, Values
from bayescal.results.solution import GainSamples, SkyFit, phase_terms

# Gains that drift further than this from the expansion's are followed, at most this many times.
_LARGE_DRIFT, _MOST_MOVES = 0.03, 10


class FastModel(BlockModel):
    """The envelopes' powers and the noise level are measured first, and then held."""

    def __init__(
        self,
        plain: PlainSolution,
        known: SplitSky,
        parameters: GainParameters,
        noise_scale: float | Prior,
        progress: Progress,
    ) -> None:
        self.block, self.known, self.plain, term = plain.block, known, plain, known.term
        self.beam_errors = beam_errors = BeamErrors(known)
        self._fit = FastExpansion(self.block, known, term, parameters.basis, noise_scale, progress)
        self._pass, self._settled = self._fit.settle(self.plain)
        self.errors = errors = term.errors("fitted_envelopes")
        templates = self.block.templates

        # It does not refer to `self`, for a cycle would keep the block's arrays once it is done.
        def variances(values: Values) -> tuple[Real, None]:
            beam = beam_errors.variances(*(values[name] for name in errors))
            return np.hstack([templates.variances(values, len(beam)), beam]), None

        self.posterior = Posterior(
            likelihood=self._pass.likelihood,
            parameters=parameters,
            hyperparameters={
                "noise_scale": noise_scale,
                **errors,
                **templates.hyperparameters,
                **parameters.spreads,
            },
            sky=variances,
        )

    def template_coefficients(self, state: States, rng: np.random.Generator | None = None) -> Real:
        return self._pass.likelihood.coefficients(state, rng)[: len(self.block.templates)]

    def climb(self, *, anneal: bool, seed: int, progress: Progress) -> tuple[StartingPoint, Peak]:
        estimate, theta = self._pass.estimate, np.zeros(len(self.posterior.fitted))
        slopes = estimate.slopes[
            self.block.live.argmax(axis=0), np.arange(self.block.live.shape[1])
        ]
        drift, live = self.block.search.wrap(estimate.slopes - slopes), self.block.live.any(axis=0)
        x = nearest_coefficients(
            self.block, self.posterior, estimate.amplitude, slopes[live], drift
        )
        first = fit_gains(self.posterior, x, theta)
        peak = find_peak(self.posterior, first, progress)
        for _ in range(_MOST_MOVES):
            if not (drifted := self._drifted(peak)):
                break
            self._pass, self._settled = drifted, True
            self.posterior = attrs.evolve(self.posterior, likelihood=drifted.likelihood)
            first = fit_gains(self.posterior, peak.fit.mean, peak.fit.theta)
            peak = find_peak(self.posterior, first, progress)
        else:
            self._settled = False
        direct, conjugate = coherences(
            self.block,
            self.plain.weights / self.plain.amplitude[..., None] ** 2,
            drift,
            slopes[live],
        )
        return (
            StartingPoint(fit=first, rival=None, coherence=direct, conjugate_coherence=conjugate),
            attrs.evolve(peak, converged=peak.converged and self._settled),
        )

    def _drifted(self, peak: Peak) -> Pass | None:
        """Expand again about the peak's gains, if they drift far from the expansion's."""
        state, last, live = self.posterior.state_at(peak.fit), self._pass, self.block.live
        changes = last.likelihood.changes(state).reshape(*live.shape, -1)
        mean = changes.sum(axis=0) / np.maximum(live.sum(axis=0), 1)[:, None]
        drift = (changes - mean) * live[..., None]
        turns = drift[..., 1:] @ self.block.search.baselines.T
        if max(np.abs(drift[..., 0]).max(), np.abs(turns).max()) < _LARGE_DRIFT:
            return None
        moved = attrs.evolve(
            last.estimate,
            amplitude=np.where(live, np.exp(state.log_amplitude).reshape(live.shape), 1),
            slopes=last.estimate.slopes + changes[..., 1:],
            coefficients=last.likelihood.coefficients(state),
            levels=last.levels,
        )
        return self._fit.expand(moved)

    def _missing(self, amplitude: Real, slopes: Real) -> tuple[Complex, Real]:
        """Return the fitted sky that leaves the last pass's residuals with other gains."""
        (sky, variance), estimate = self._fit.missing(self._pass), self._pass.estimate
        ratio = (estimate.amplitude / amplitude)[..., None] * self.block.search.turn(
            slopes - estimate.slopes
        )
        return ratio * (self.block.known + sky) - self.block.known, variance

    def sky_at(self, state: States) -> SkyAtPeak:
        last, shape = self._pass, self.block.live.shape
        amplitude = np.where(self.block.live, np.exp(state.log_amplitude).reshape(shape), 1)
        rise = last.likelihood.misfit(state) - last.sums.misfit
        return SkyAtPeak(
            missing=self._missing(amplitude, state.slopes.reshape(*shape, -1))[0],
            modes=round(2 * last.sums.sky_modes),
            freedom=2 * last.sums.sky_modes,
            misfit=2 * last.levels.noise * max(rise, 0),
            coefficients=last.likelihood.coefficients(state)[len(self.block.templates) :],
        )

    def sky_fit(self, samples: GainSamples, x: Real, theta: Real, seed: int) -> SkyFit:
        amplitude = np.nan_to_num(samples.mean(samples.amplitude), nan=1)
        slopes = self.posterior.parameters.gains(samples.mean(x)[None])[1]
        missing, variance = self._missing(amplitude, slopes.reshape(*amplitude.shape, -1))
        # What the gains leave uncertain in the calibrated data is uncertain in the sky too.
        spreads = np.nan_to_num(samples.std(phase_terms(samples))) ** 2
        relative = np.nan_to_num(samples.std(samples.amplitude / amplitude))[..., None] ** 2
        relative = relative + spreads @ np.c_[self.block.ideal_baselines, self.block.steps].T ** 2
        variance = variance + relative * np.abs(self.block.known + missing) ** 2
        state = self.posterior.states(
            samples.mean(x)[None], self.posterior.values(samples.mean(theta)[None])
        )
        terms = self.block.templates.visibilities(self.template_coefficients(state))
        return self.with_sky(missing, np.sqrt(variance / 2), {"fitted_envelopes": missing, **terms})
