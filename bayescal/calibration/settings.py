"""Filling in those of a calibrator's settings that depend on the data."""

import bisect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from bayescal.calibration.memory import MemoryBudget
from bayescal.core.data import Antennas, Axes, Integer, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import at_medians, priors_of
from bayescal.core.remarks import remarks_on
from bayescal.instrument.beams import AiryBeam, Beam
from bayescal.instrument.redundancy import Groups
from bayescal.reduction import grouping
from bayescal.sky.base import FittedSky, Observation, SkyComponent
from bayescal.sky.missing.automatic import AutomaticSky
from bayescal.sky.missing.envelopes import FittedEnvelopes

if TYPE_CHECKING:
    from bayescal.calibration.calibrator import Calibrator


# The exact likelihood is cheap on this many groups, up to this many times its usual cut.
_FEW_GROUPS, _CHEAP = 12, 1.5
# Thinning keeps or drops together the groups whose lengths differ by less than this, in m.
_SAME_LENGTH = 0.05


@attrs.frozen(kw_only=True, eq=False)
class Settings:
    """A calibrator with nothing left to choose.

    Attributes:
        calibrator: With its defaults filled in, and `AutomaticSky` replaced.
        automatic: Whether `FittedEnvelopes` may take the place of its fitted sky.
        beam: Its beam, at the medians of any priors.
        max_baseline: Its cut, in m.
        memory: The bytes that its largest block needs.
        notes: What was chosen.
    """

    calibrator: "Calibrator"
    automatic: bool
    beam: Beam
    max_baseline: float
    memory: float
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, calibrator: "Calibrator", antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
    ) -> "Settings":
        """Choose the beam, the baselines, the prior and the likelihood, from headers alone."""
        beam, notes = beam_for(calibrator, antennas)
        notes += remarks_on(calibrator)
        calibrator, beam = attrs.evolve(calibrator, beam=beam), at_medians(beam)
        layout = _Layout.of(
            antennas, pairs, blocks, beam, calibrator.max_baseline, calibrator.tolerance
        )
        automatic = (
            calibrator.likelihood == "automatic"
            and len(fitted_terms(calibrator)) == 1
            and any(isinstance(component, AutomaticSky) for component in calibrator.sky)
        )
        cut = layout.cut
        settled = _with_prior(calibrator, few_groups=layout.few)
        if automatic and not layout.budget(settled, cut).fits:
            # This also keeps a block that is thinned to a few groups from the larger, exact fit.
            fast = attrs.evolve(calibrator, likelihood="fast")
            settled = _with_prior(fast, few_groups=layout.few)
        exact = fitted_terms(settled) and not is_fast(settled)
        if exact and not automatic and calibrator.max_baseline is None:
            cut, notes = layout.short, notes + layout.notes_on_the_short_cut()
        cut, needs, thinning = layout.thinned(settled, cut)
        if (calibrator.min_baseline or 0) > cut:
            raise InputError(
                f"min_baseline is {calibrator.min_baseline:g} m, but the fit has no baseline "
                f"beyond {cut:.1f} m."
            )
        return cls(
            calibrator=attrs.evolve(settled, max_baseline=cut),
            automatic=automatic,
            beam=beam,
            max_baseline=cut,
            memory=needs.estimate(),
            notes=(*notes, *thinning),
        )

    def changed(self, **arguments: Any) -> "Settings":
        """Replace some arguments of the calibrator."""
        return attrs.evolve(self, calibrator=attrs.evolve(self.calibrator, **arguments))


@attrs.frozen(kw_only=True, eq=False)
class _Layout:
    """The baselines that a fit may use, and what they would cost. Lengths are in m.

    Attributes:
        blocks: The largest ones, with all groups within `cut`.
        spans: The lengths of those groups.
        pair_lengths: Of all antenna pairs, less the margin with which they are read.
        cut: The user's, or else one beyond all baselines.
        short: The usual cut of the exact likelihood.
    """

    blocks: list[Observation]
    spans: Real
    pair_lengths: Real
    cut: float
    short: float

    @classmethod
    def of(
        cls,
        antennas: Antennas,
        pairs: Integer,
        blocks: Sequence[Axes],
        beam: Beam,
        cut: float | None,
        tolerance: float,
    ) -> "_Layout":
        baselines = antennas.baselines(pairs)
        lengths = np.hypot(*baselines[:, :2].T)
        short = round(grouping.short_baseline_cut(baselines, tolerance), 2)
        cut = cut or round(float(lengths.max()) + tolerance, 2)
        kept = baselines[grouping.within_cut(baselines, cut, tolerance)]
        groups = Groups.of(kept, tolerance).vectors(kept)
        return cls(
            blocks=[
                Observation(site=antennas.site, axes=axes, baselines=groups, pol="nn", beam=beam)
                for axes in blocks
            ],
            spans=np.hypot(*groups[:, :2].T),
            pair_lengths=lengths - 2 * tolerance,
            cut=cut,
            short=short,
        )

    @property
    def few(self) -> bool:
        """Whether the exact likelihood is cheap on all groups."""
        allowance = _CHEAP if len(self.spans) <= _FEW_GROUPS else 1
        return bool(self.spans.max() <= allowance * self.short)

    def budget(self, calibrator: "Calibrator", cut: float) -> MemoryBudget:
        """Return the memory of the largest block, with the groups within a cut."""
        kept, pairs = self.spans <= cut + 1e-3, int((self.pair_lengths <= cut).sum())
        blocks = (attrs.evolve(each, baselines=each.baselines[kept]) for each in self.blocks)
        return max(
            (budget_of(calibrator, each, pairs) for each in blocks), key=MemoryBudget.estimate
        )

    def notes_on_the_short_cut(self) -> list[str]:
        """Say so if the exact likelihood's usual cut leaves groups out."""
        if self.spans.max() <= self.short:
            return []
        return [
            f"Baselines over {self.short:.1f} m are left out of the fit, to bound the cost of the "
            "exact likelihood; all antennas still get gains. --max-baseline changes this."
        ]

    def thinned(
        self, calibrator: "Calibrator", cut: float
    ) -> tuple[float, MemoryBudget, list[str]]:
        """Shorten a cut until it fits in memory. Return it, its needs, and a note if it moved."""
        if (wanted := self.budget(calibrator, cut)).fits:
            return cut, wanted, []
        cut = self._longest_that_fits(calibrator, cut)
        (needs := self.budget(calibrator, cut)).check()
        note = (
            f"To stay within the memory_limit, the {wanted.shape[2]} baseline groups are thinned "
            f"to the {needs.shape[2]} within {cut:.1f} m. Shorter blocks or a higher limit keep "
            "more."
        )
        return cut, needs, [note]

    def _longest_that_fits(self, calibrator: "Calibrator", cut: float) -> float:
        """Return the longest cut that fits in memory, or else the shortest that allows a fit."""
        lengths = np.sort(self.spans[self.spans <= cut + 1e-3])
        cuts = lengths[np.diff(lengths, append=np.inf) > _SAME_LENGTH].round(2) + 0.01
        cuts = cuts[cuts >= lengths[lengths <= self.short].max(initial=0)]
        too_long = bisect.bisect_left(
            cuts, True, key=lambda each: not self.budget(calibrator, each).fits
        )
        return round(float(cuts[max(too_long - 1, 0)]), 2)


def beam_for(calibrator: "Calibrator", antennas: Antennas) -> tuple[Beam, list[str]]:
    """Return the calibrator's beam or else an Airy one, with a note if its size is a guess."""
    if calibrator.beam is not None:
        return calibrator.beam, []
    if antennas.diameter:
        return AiryBeam(diameter=antennas.diameter), []
    beam = AiryBeam()
    return beam, [f"The data give no dish diameter, so the beam is that of {beam.diameter:g} m."]


def _with_prior(calibrator: "Calibrator", *, few_groups: bool) -> "Calibrator":
    """Replace `AutomaticSky`, and check that the likelihood can serve the result."""
    exact = calibrator.likelihood == "exact"
    if calibrator.likelihood == "automatic":
        exact = few_groups or len(fitted_terms(calibrator)) > 1
    sky: list[SkyComponent] = []
    for component in calibrator.sky:
        sky += component.chosen(exact=exact) if isinstance(component, AutomaticSky) else [component]
    settled = attrs.evolve(calibrator, sky=tuple(sky))
    if settled.likelihood == "fast" and fitted_terms(settled) and not is_fast(settled):
        raise InputError(
            "The fast likelihood needs fitted_envelopes as the only fitted sky, with no prior in "
            'its spectrum. Set likelihood to "automatic" or "exact".'
        )
    return settled


def fitted_terms(calibrator: "Calibrator") -> list[FittedSky]:
    """Return the unknown parts of a calibrator's sky."""
    return [term for component in calibrator.sky for term in component.fitted_terms()]


def is_fast(calibrator: "Calibrator") -> bool:
    """Tell whether a calibrator's sky gets the fast likelihood."""
    terms = fitted_terms(calibrator)
    return (
        calibrator.likelihood != "exact"
        and [type(term) for term in terms] == [FittedEnvelopes]
        and not priors_of(terms[0].spectrum)
    )


def budget_of(calibrator: "Calibrator", observation: Observation, pairs: int) -> MemoryBudget:
    """Return the sizes that decide a block's memory. `pairs` is how many are read."""
    return MemoryBudget.of(
        calibrator.memory_limit,
        observation,
        fitted_terms(calibrator),
        at_medians(calibrator.gains).checked_basis(observation.axes),
        pairs,
        fast=is_fast(calibrator),
    )
