"""A block's best fit: with the prior that suits it, and without the channels that spoil it."""

from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import numpy as np

from bayescal.calibration.redundant import fit_quality
from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.calibration.redundant.choices import budget_of, is_fast
from bayescal.calibration.redundant.models.base import BlockModel, SkyAtPeak
from bayescal.calibration.redundant.models.exact import ExactModel
from bayescal.calibration.redundant.models.fast import FastModel
from bayescal.calibration.settings import Settings
from bayescal.calibration.specification import fitted_terms
from bayescal.core.data import Boolean, Real
from bayescal.core.errors import PrecisionError, in_megahertz
from bayescal.core.progress import Progress
from bayescal.core.warning import CodedWarning, code_of
from bayescal.inference.optimise import Peak, fit_gains, lost_precision
from bayescal.inference.parameters import GainParameters
from bayescal.results import diagnostics
from bayescal.sky.missing.envelopes import FittedEnvelopes

# Each refit drops the channels within a factor of 2 of the worst, so these span a factor of 16.
_MOST_REFITS = 4
# The envelopes' powers are fitted and not integrated over, which flatters their ln Z by up to this.
_CLEAR_WIN = 30.0


@attrs.frozen(kw_only=True, eq=False)
class BlockPeak:
    """A block at the peak of its posterior.

    Attributes:
        model: The block and its posterior.
        peak: The maximum of the posterior.
        sky: The fitted sky at that maximum.
        diagnostics: Numbers that describe the fit.
        badness: Shape (frequency,): each channel's χ² over the limit for a good one.
        dropped: Shape (frequency,): the channels that were left out for spoiling the fit.
        doubt: How far the mean ln A moves with a prior of much higher evidence, if there is one.
        warnings: On the fit.
        notes: On the choices made.
    """

    model: BlockModel
    peak: Peak
    sky: SkyAtPeak
    diagnostics: dict[str, float]
    badness: Real
    dropped: Boolean | bool = False
    doubt: float = 0.0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def bad(self) -> Boolean:
        """The channels whose gains must not be used."""
        return self.dropped | (self.badness > 1)

    @property
    def converged(self) -> bool:
        """Whether the peak was reached, in the gains and in the known sky's parameters."""
        codes = {code_of(each) for each in self.warnings}
        return self.peak.converged and "parameters_unconverged" not in codes

    def stalling(self) -> Boolean:
        """Mark the nearly dead channels of a fit that has not converged, its likeliest cause."""
        live = self.model.block.live
        if self.peak.converged:
            return np.zeros(live.shape[1], dtype=bool)
        state = self.model.posterior.state_at(self.peak.fit)
        amplitude = (np.exp(state.log_amplitude[0]).reshape(live.shape) * live).max(axis=0)
        used = live.any(axis=0)
        # At the edge of a band, most channels may be dead. They do not count towards the median.
        alive = used & (amplitude >= diagnostics.FAINT * np.quantile(amplitude[used], 0.75))
        return used & (amplitude < diagnostics.FAINT * np.median(amplitude[alive]))

    def notes_on_stalling(self) -> Iterator[str]:
        """Name those channels, if they were not left out."""
        if (faint := self.stalling()).any():
            yield (
                f"A is under {diagnostics.FAINT:.0%} of the sub-band's median at "
                f"{in_megahertz(self.model.block.observation.axes.freqs[faint])}, which can keep "
                "the fit from converging. Try --flag-band there."
            )

    def evidence_of_errors(self) -> float:
        """Return how much ln Z falls if the known sky's beam is taken to be right."""
        posterior, top = self.model.posterior, self.peak.fit
        right = dict.fromkeys(self.model.errors, np.array([1e-9]))
        trusting = attrs.evolve(posterior, sky=lambda values: posterior.sky({**values, **right}))
        return top.log_marginal - fit_gains(trusting, top.mean, top.theta).log_marginal

    @property
    def log_amplitude(self) -> float:
        """The mean of ln A."""
        state = self.model.posterior.state_at(self.peak.fit)
        return float(state.log_amplitude[0, self.model.block.live.ravel()].mean())


def plain_solution(settings: Settings, known: SplitSky) -> PlainSolution:
    """Solve the block, as the fit will see it, without a fitted sky."""
    spec, block = settings.spec, known.denoised
    if spec.weights == "equal":
        block = block.equally_weighted()
    basis = spec.gains.checked_basis(block.observation.axes)
    return PlainSolution.of(block, each_integration=basis.free_in_time)


def assemble(
    settings: Settings, known: SplitSky, plain: PlainSolution, progress: Progress, *, fast: bool
) -> BlockModel:
    """Evaluate the components on a block, and build its posterior."""
    spec, block = settings.spec, plain.block
    basis = spec.gains.checked_basis(block.observation.axes)
    parameters = GainParameters(basis, block.live, block.lattice.reciprocal)
    if fast:
        return FastModel(plain, known, parameters, spec.noise_scale, progress)
    terms, budget = fitted_terms(spec), budget_of(spec, block.observation, 0)
    return ExactModel(plain, known, terms, parameters, spec.noise_scale, budget, progress)


@contextmanager
def _in_double_precision() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise lost_precision() from error


def _climb(
    settings: Settings,
    known: SplitSky,
    plain: PlainSolution,
    seed: int,
    progress: Progress,
    *,
    fast: bool,
) -> BlockPeak:
    anneal = settings.spec.optimiser == "dual_annealing"
    with _in_double_precision():
        model = assemble(settings, known, plain, progress, fast=fast)
        first, peak = model.climb(anneal=anneal, seed=seed, progress=progress)
    sky = model.sky_at(model.posterior.state_at(peak.fit))
    found, badness = fit_quality.measure(model, first, peak, sky)
    kind = "fast" if fast else "exact"
    note = f"The {kind} likelihood is used, on {len(known.sampling.groups)} baseline groups."
    return BlockPeak(
        model=model,
        peak=peak,
        sky=sky,
        diagnostics=found,
        badness=badness,
        warnings=tuple(diagnostics.warnings(found)),
        notes=(note,) if fitted_terms(settings.spec) else (),
    )


def climb(settings: Settings, block: Block, seed: int, progress: Progress) -> BlockPeak:
    """Find the peak, with the prior and the channels as they are given."""
    envelopes = (term.envelopes() for term in fitted_terms(settings.spec))
    known = SplitSky(block, next(filter(None, envelopes), FittedEnvelopes()), progress)
    with _in_double_precision():
        plain = plain_solution(settings, known)
    return _climb(settings, known, plain, seed, progress, fast=is_fast(settings.spec))


def challenged(settings: Settings, block: Block, seed: int, progress: Progress) -> BlockPeak:
    """Do as `climb` does, and make the check rival_prior.

    A prior that trusts the beam is tried against the envelopes, which do not.
    """
    fit, terms = climb(settings, block, seed, progress), fitted_terms(settings.spec)
    trusting = terms and not any(term.envelopes() for term in terms)
    if not (trusting and "rival_prior" in settings.spec.checks):
        return fit
    known, plain = fit.model.known, fit.model.plain
    try:
        rival = _climb(settings, known, plain, seed, progress, fast=True)
    except PrecisionError:
        return fit
    margin = rival.peak.log_evidence - fit.peak.log_evidence
    if margin < _CLEAR_WIN:
        return fit
    verdict = f"fitted_envelopes, which assumes no beam, has a ln Z higher by {margin:.0f}"
    if settings.automatic:
        return attrs.evolve(
            rival,
            notes=(
                f"The prior {verdict}, so the check rival_prior has put it in the place of the "
                "usual one.",
                *rival.notes,
            ),
        )
    warning = CodedWarning(
        "prior_wrong",
        f"The beam or the fitted sky's prior looks wrong: {verdict}. It gives a mean A of "
        f"{np.exp(rival.log_amplitude):.4g} in place of {np.exp(fit.log_amplitude):.4g}.",
    )
    doubt = abs(rival.log_amplitude - fit.log_amplitude)
    return attrs.evolve(fit, doubt=doubt, warnings=(*fit.warnings, warning))


def best_fit(settings: Settings, block: Block, seed: int, progress: Progress) -> BlockPeak:
    """Find the peak, and find it again without any channels that stall it or fit badly."""
    freqs = block.observation.axes.freqs
    fit = challenged(settings, block, seed, progress)
    faint, misfit = np.zeros((2, len(freqs)), dtype=bool)
    worst = 0.0
    for _ in range(_MOST_REFITS * settings.spec.refit):
        # A stalled fit cannot tell which channels fit badly, so its cause goes first.
        if (stalling := fit.stalling()).any():
            faint |= stalling
        elif fit.badness.max() > 1:
            worst = worst or fit.diagnostics["worst_channel_chi2_ratio"]
            # A bad channel spoils its neighbours' fit too, so the worst go first.
            misfit |= fit.badness > max(1, fit.badness.max() / 2)
        else:
            break
        fit = challenged(settings, block.without_channels(faint | misfit), seed, progress)
    warnings = list(fit.warnings)
    if faint.any():
        warnings.append(diagnostics.faint_channel_warning(freqs[faint]))
    if (bad := misfit | (fit.badness > 1)).any():
        worst = worst or fit.diagnostics["worst_channel_chi2_ratio"]
        warnings.append(
            diagnostics.bad_channel_warning(freqs[bad], worst, refitted=fit.badness.max() <= 1)
        )
    return attrs.evolve(fit, dropped=faint | misfit, warnings=tuple(warnings))
