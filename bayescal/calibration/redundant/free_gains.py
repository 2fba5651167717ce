"""The free gains that a block's likelihood prefers, against which any gain model is judged."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import linalg
from scipy.special import chdtrc, ndtri

from bayescal.calibration.redundant.best_fit import BlockPeak
from bayescal.core.data import Real
from bayescal.core.errors import PrecisionError
from bayescal.core.priors import Prior
from bayescal.core.warning import CodedWarning
from bayescal.gains.basis import GainBasis, Modes
from bayescal.gains.temporal import IndependentGains
from bayescal.inference.optimise import fit_gains
from bayescal.inference.parameters import GainParameters
from bayescal.inference.posterior import GainPeak, LocalExpansion, Posterior

# In σ. A right model is rejected in one block in 300,000, and a night has under 1,000 blocks.
_REJECTED = 4.5


def _freed(fit: BlockPeak) -> GainBasis:
    """Free each channel, and keep whatever the model says of time."""
    basis, axes = fit.model.posterior.parameters.basis, fit.model.block.observation.axes
    if basis.free_in_time:
        return IndependentGains().basis(axes)
    channels = Modes(shapes=np.eye(len(axes.freqs))[None])

    def changing(families: tuple[Modes, ...]) -> tuple[Modes, ...]:
        return tuple(modes for modes in families if len(modes.shapes) > 1 and modes.std is not None)

    return attrs.evolve(
        basis,
        amplitude=changing(basis.amplitude),
        log_amplitude=(channels, *changing(basis.log_amplitude)),
        slope=(channels, *changing(basis.slope)),
    )


def _gains(parameters: GainParameters, x: Real) -> Real:
    """Return ln A and the slopes, shape (cell, variable)."""
    log_amplitude, slopes = parameters.gains(x[None])
    return np.c_[log_amplitude[0], slopes[0]]


@attrs.frozen(kw_only=True, eq=False)
class FreeGainQuadratic:
    """A block's likelihood about its free gains, at the hyperparameters of another fit.

    Attributes:
        gains: ln A and the slopes, shape (cell, variable).
        local: ln L about those.
        values: The hyperparameters.
        sigmas: How strongly the data reject the other fit's gain model.
        departure: The RMS by which its ln A differs from the free one.
    """

    gains: Real
    local: LocalExpansion
    values: dict[str, Real]
    sigmas: float
    departure: float
    _like: GainParameters

    @classmethod
    def beside(cls, fit: BlockPeak) -> "FreeGainQuadratic | None":
        """Judge a fit's gain model, unless that is free already or free gains cannot be fitted."""
        parameters, block = fit.model.posterior.parameters, fit.model.block
        free = GainParameters(_freed(fit), block.live, block.lattice.reciprocal).free
        try:
            return cls.of(fit) if free.sum() > parameters.free.sum() else None
        except PrecisionError:
            return None

    @classmethod
    def of(cls, fit: BlockPeak) -> "FreeGainQuadratic":
        """Climb on from a fit."""
        stiff, top, block = fit.model.posterior, fit.peak.fit, fit.model.block
        parameters = GainParameters(_freed(fit), block.live, block.lattice.reciprocal)
        freedom = int(parameters.free.sum() - stiff.parameters.free.sum())
        values = stiff.values(top.theta[None])
        fixed = {name: float(value[0]) for name, value in values.items()}
        posterior = attrs.evolve(
            stiff, parameters=parameters, hyperparameters=_held(parameters, fixed)
        )
        before, values = _gains(stiff.parameters, top.mean), posterior.values(np.empty((1, 0)))
        x = parameters.nearest(before[:, 0], before[:, 1:], parameters.precision(values)[0])[0]
        free = fit_gains(posterior, x, np.empty(0))
        gains, rise = _gains(parameters, free.mean), _height(posterior, free) - _height(stiff, top)
        chance = chdtrc(max(freedom, 1), 2 * max(rise, 0))
        return cls(
            gains=gains,
            local=posterior.likelihood.expand(posterior.state_at(free)),
            values=values,
            sigmas=float(max(-ndtri(chance), 0) if chance > 1e-300 else np.sqrt(2 * rise))
            * (freedom > 0),
            departure=float(np.sqrt(np.mean((gains - before)[block.live.ravel(), 0] ** 2))),
            like=parameters,
        )

    def warnings(self) -> Iterator[str]:
        """Say so if the data reject the gain model."""
        if self.sigmas > _REJECTED:
            yield CodedWarning(
                "gain_model_rejected",
                f"The data reject the gain model, by {self.sigmas:.0f}σ against free gains, "
                f"whose amplitude differs by {self.departure:.2%} RMS. It is too stiff, so "
                "its gains and error bars are wrong. Add terms to it, or use free gains.",
            )

    def evidence_of(self, basis: GainBasis) -> tuple[float, Real]:
        """Return ln Z of a gain model less a constant, and its gains, as the quadratic has them."""
        like = self._like
        parameters = GainParameters(basis, like.live.reshape(basis.slots, -1), like.reciprocal)
        held = _held(parameters, {name: float(value[0]) for name, value in self.values.items()})
        prior = parameters.precision({name: np.array([value]) for name, value in held.items()})
        x = parameters.nearest(self.gains[:, 0], self.gains[:, 1:], prior[0])[0]
        offset = (_gains(parameters, x) - self.gains) * like.live[:, None]
        directions = np.dstack([offset, parameters.jacobian(x)])
        curvature = self.local.precision(directions, exact=False)
        rates = np.tensordot(self.local.gradient, directions, axes=2)
        factor = linalg.cho_factor(
            curvature[1:, 1:] + np.diag(prior[0] + parameters.flat_precision)
        )
        gradient = rates[1:] - curvature[1:, 0] - prior[0] * x
        step = linalg.cho_solve(factor, gradient)
        value = rates[0] + (gradient @ step - curvature[0, 0] + len(x) * np.log(2 * np.pi)) / 2
        value += parameters.log_prior(x[None], prior)[0] - np.log(np.diag(factor[0])).sum()
        return float(value), _gains(parameters, x + step)


def _held(parameters: GainParameters, known: dict[str, float]) -> dict[str, float]:
    """Give every hyperparameter a number: the known one for a prior, or else its median."""
    spreads = {
        name: known.get(name, spread.from_normal(0.0)) if isinstance(spread, Prior) else spread
        for name, spread in parameters.spreads.items()
    }
    return known | spreads


def _height(posterior: Posterior, fit: GainPeak) -> float:
    """Return ln L less half the χ² of the Gaussian modes. Twice its rise is a χ² variable."""
    precision = posterior.parameters.precision(posterior.values(fit.theta[None]))[0]
    return float(posterior.likelihood(posterior.state_at(fit))[0] - precision @ fit.mean**2 / 2)
