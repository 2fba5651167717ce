"""The band means of A, tip and tilt, which a wrong beam or model biases far more than the rest.

Their posterior assumes that the errors of the known sky are random. So they are checked against
the plain solution, which leans on nothing but the brightest part of that sky.
"""

import copy
from collections.abc import Iterator

import attrs
import numpy as np

from bayescal.calibration.redundant.best_fit import BlockPeak
from bayescal.calibration.redundant.block.plain import PlainSolution, long_groups
from bayescal.calibration.redundant.gain_samples import moved
from bayescal.calibration.redundant.models.base import BlockModel
from bayescal.core.data import Boolean, Real
from bayescal.core.errors import in_megahertz
from bayescal.core.warning import CodedWarning
from bayescal.instrument.lattice import Lattice
from bayescal.results.solution import GainSamples, phase_terms

# The beam looks wrong if its fitted errors change the known sky by more than this fraction.
_WRONG_BEAM = 0.02
# The share of the beam's error that reaches ln A and the phase of a typical baseline: in the fit,
# and in the plain solution once that allows for the beam too. docs/method.md has their origin.
_IN_FIT, _IN_PLAIN = (0.3, 0.1), (0.15, 0.02)
# Round envelopes only resemble a beam, which adds this many posterior widths to the error.
_BY_PRIOR = 1.0
# In σ: a gap between the two fits beyond the first has a chance of 1 in 370, and widens the error.
# Beyond the second, at 1 in 2 million, it earns a warning.
_CHANCE = 3.0
_FAR_APART = 5.0
# An amplitude outside this range of multiples of the plain one has collapsed or run away.
_SOUND = (0.5, 3.0)
# The plain one has, if data and model correlate below this and it is uncertain by more than this.
_UNRELATED, _UNDETERMINED = 0.3, 0.1
# The beam's errors count as detected if they raise ln Z by this.
_DETECTED = 20.0


@attrs.frozen(kw_only=True, eq=False)
class BandMeans:
    """How the means should move, and their further errors: of ln A, then of each slope in rad/m.

    Attributes:
        shift: To be added to the posterior's.
        errors: Beyond the posterior's.
        beam_error: The RMS of the fitted errors of the beam over that of the known sky.
        wrong_beam: Whether those are large, and beyond chance.
        amplitudes: The mean A of the fit, and of the plain solution.
        slopes: The mean tip and tilt of each.
        tension: How far the means lie from the plain solution's, in σ: of ln A, and of the slopes.
        collapsed: Shape (slot, frequency): where A is far from the plain solution's.
    """

    shift: Real
    errors: Real
    beam_error: float
    wrong_beam: bool
    amplitudes: tuple[float, float]
    slopes: tuple[Real, Real]
    tension: tuple[float, float]
    collapsed: Boolean

    @classmethod
    def of(cls, fit: BlockPeak, samples: GainSamples, plain: PlainSolution) -> "BandMeans":
        """Compare a posterior with a plain solution."""
        model, coefficients = copy.copy(fit.model), fit.sky.coefficients
        model.plain = plain
        block, live = model.block, model.block.live
        means, spread, gap = _means_and_gap(model, samples)
        scatter = plain.band_means()[1]

        beam_error, detected = 0.0, False
        if coefficients is not None:
            beam_error = model.beam_errors.relative_error(coefficients, plain.groups)
            detected = fit.evidence_of_errors() > _DETECTED
            shift, extra = _for_the_beam(model, gap, spread, beam_error, detected=detected)
        else:
            shift, extra = 0 * gap, _for_a_trusted_beam(fit, gap, spread, scatter)

        by_beam = beam_error * _sizes(model, (1, _IN_FIT[1]))
        tension = np.abs(gap - shift) / np.sqrt(scatter**2 + spread**2 + by_beam**2)
        # A model of another sky makes the plain amplitude collapse too.
        unrelated = fit.diagnostics["coherence"] < _UNRELATED and scatter[0] > _UNDETERMINED
        amplitude = np.exp(shift[0]) * samples.mean(samples.amplitude)
        collapsed = live & (_unsound(amplitude, plain) | unrelated)
        return cls(
            shift=shift,
            errors=extra,
            beam_error=beam_error,
            wrong_beam=detected and beam_error > _WRONG_BEAM,
            amplitudes=(float(np.exp(means[0] + shift[0])), float(np.exp(means[0] + gap[0]))),
            slopes=(
                block.lattice.to_gains((means + shift)[1:])[:2],
                block.lattice.to_gains((means + gap)[1:])[:2],
            ),
            tension=(float(tension[0]), float(tension[1:].max())),
            collapsed=collapsed,
        )

    def applied(self, samples: GainSamples, lattice: Lattice, seed: int) -> GainSamples:
        """Move the samples, and give the slopes their further errors, which all cells share."""
        deviates = np.random.default_rng([seed, 2]).standard_normal(
            (len(samples.weights), len(lattice.reciprocal))
        )
        deviates = (deviates - samples.mean(deviates)) / np.maximum(samples.std(deviates), 1e-300)
        changes = lattice.to_gains(self.shift[1:] + deviates * self.errors[1:])[:, None, None]
        return moved(samples, self.shift[0], changes)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The figures behind the warnings."""
        return {
            "flux_scale_error": float(self.errors[0]),
            "log_amplitude_shift": float(self.shift[0]),
            "beam_error": self.beam_error,
            "plain_amplitude": self.amplitudes[1],
            "plain_amplitude_distance": self.tension[0],
            "plain_slope_distance": self.tension[1],
        }

    def notes(self, freqs: Real) -> Iterator[str]:
        """Say what the check has changed. `freqs` are the block's."""
        if self.shift.any():
            yield (
                "The check band_means has moved the mean A and slopes towards those of plain "
                "absolute calibration, which a wrong beam biases less."
            )
        if (collapsed := self.collapsed.any(axis=0)).any():
            yield f"The amplitude has collapsed or run away at {in_megahertz(freqs[collapsed])}."

    def warnings(self) -> Iterator[str]:
        """Put into plain words whatever is amiss."""
        values = "The mean A is {:.4g}, but {:.4g} by plain absolute calibration.".format(
            *self.amplitudes
        )
        if self.collapsed.any():
            yield CodedWarning(
                "amplitude_collapsed",
                f"The amplitude has collapsed or run away, so {self.collapsed.sum()} of the "
                f"gains are flagged. {values} Check the model.",
            )
        elif self.tension[0] > _FAR_APART:
            yield CodedWarning(
                "amplitude_unlike_plain",
                f"{values} That is {self.tension[0]:.0f}σ apart, so the flux scale is in "
                "doubt. Check the beam and the model.",
            )
        if self.tension[1] > _FAR_APART:
            yield CodedWarning(
                "slopes_unlike_plain",
                "The mean tip and tilt are {:.4g} and {:.4g} rad/m, but {:.4g} and {:.4g} by plain "
                "absolute calibration. ".format(*self.slopes[0], *self.slopes[1])
                + f"That is {self.tension[1]:.0f}σ apart. Check the beam and the model.",
            )
        if self.wrong_beam:
            yield CodedWarning(
                "beam_wrong",
                f"The model's beam looks wrong: its fitted errors change the known sky by "
                f"{self.beam_error:.0%}. They are allowed for, but leave the flux scale "
                f"uncertain by {self.errors[0]:.1%}.",
            )


def _means_and_gap(model: BlockModel, samples: GainSamples) -> tuple[Real, Real, Real]:
    """Return the posterior's band means, their widths, and the plain solution's less them."""
    block, plain, live = model.block, model.plain, model.block.live
    slopes = block.lattice.to_slopes(phase_terms(samples)[:, live])
    draws = np.dstack([np.log(samples.amplitude[:, live]), slopes])
    by_cell, spread = samples.mean(draws), samples.std(draws.mean(axis=1))
    cells = np.broadcast_to(
        np.dstack([np.log(plain.amplitude), plain.slopes]), (*live.shape, by_cell.shape[1])
    )
    apart = cells[live] - by_cell
    if block.lattice.exact:
        apart[:, 1:] = block.search.wrap(apart[:, 1:])
    information = np.broadcast_to(plain.information, live.shape)[live]
    return by_cell.mean(axis=0), spread, np.average(apart, axis=0, weights=information)


def _for_the_beam(
    model: BlockModel, gap: Real, spread: Real, beam_error: float, *, detected: bool
) -> tuple[Real, Real]:
    """Return the shift and the further errors of a fit that allowed for a wrong beam."""
    shift, extra = 0 * gap, beam_error * _sizes(model, _IN_FIT)
    if long_groups(model.block) is None:
        return shift, extra
    if detected:
        shift, extra = _weighed(model, gap, spread, beam_error)
    return shift, np.hypot(extra, _BY_PRIOR * spread)


def _for_a_trusted_beam(fit: BlockPeak, gap: Real, spread: Real, scatter: Real) -> Real:
    """Return the further errors of a fit that took the beam to be right."""
    if not fit.sky.modes:
        # This fit is a plain one too, and takes the missing sky for noise.
        return np.where(np.isfinite(scatter), _beyond(scatter, 2 * spread), 0)
    extra = _beyond(gap, _CHANCE * np.hypot(scatter, spread))
    extra[0] = max(extra[0], fit.doubt)
    return extra


def _unsound(amplitude: Real, plain: PlainSolution) -> Boolean:
    """Mark the A, shape (slot, frequency), that are far from the plain ones beyond their errors.

    A weak model throws the plain ones off, and that must not count against the fit.
    """
    doubt = 1 + _CHANCE * plain.amplitude_scatter / plain.amplitude
    low, high = (
        factor * (plain.amplitude + sign * _FAR_APART * plain.amplitude_noise) * doubt**sign
        for factor, sign in zip(_SOUND, (-1, 1), strict=True)
    )
    if len(amplitude) == len(plain.amplitude):
        return (amplitude < low) | (amplitude > high)
    # Slopes that drift lower the plain amplitude, which is constant, so it is no upper bound.
    return np.nan_to_num(amplitude).max(axis=0) < low


def _beyond(value: Real, allowance: Real) -> Real:
    return np.sqrt(np.maximum(value**2 - allowance**2, 0))


def _sizes(model: BlockModel, shares: tuple[float, float]) -> Real:
    """Turn errors of ln A and of a typical baseline's phase into those of ln A and each slope."""
    lattice = model.block.lattice
    baselines = model.block.search.baselines[model.plain.groups, : len(lattice.basis)]
    length = np.sqrt((baselines**2).sum(axis=1).mean())
    lengths = np.repeat([length, lattice.step_length], [len(lattice.basis), len(lattice.offsets)])
    return np.r_[shares[0], shares[1] / lengths]


def _weighed(model: BlockModel, gap: Real, spread: Real, beam_error: float) -> tuple[Real, Real]:
    """Weigh the fit's means against the plain ones. Return the shift and its error."""
    doubt = beam_error * _sizes(model, _IN_FIT)
    correction, scatter = model.plain.band_means(model.beam_errors.leading_errors)
    gap, plain = gap + correction, np.hypot(scatter, beam_error * _sizes(model, _IN_PLAIN))
    # Where the two differ by more than chance, it is the fit that is taken to be off.
    doubt = np.hypot(doubt, _beyond(gap, _CHANCE * np.hypot(plain, spread)))
    share = doubt**2 / (doubt**2 + plain**2)
    return share * gap, np.sqrt(share) * plain
