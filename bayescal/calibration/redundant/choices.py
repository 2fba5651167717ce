"""The baselines, the prior and the likelihood that suit some data and the memory at hand."""

import bisect
from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.calibration.redundant.memory import MemoryBudget
from bayescal.calibration.settings import Settings
from bayescal.calibration.specification import Specification, adapts, fitted_terms
from bayescal.core.data import Antennas, Axes, Integer, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import at_medians, priors_of
from bayescal.instrument.beams import Beam
from bayescal.instrument.redundancy import Groups
from bayescal.reduction import grouping
from bayescal.reduction.weighting import within_cut
from bayescal.sky.observation import Observation

# The exact likelihood is cheap on this many groups, up to this many times its usual cut.
_FEW_GROUPS, _CHEAP = 12, 1.5
# Thinning keeps or drops together the groups whose lengths differ by less than this, in m.
_SAME_LENGTH = 0.05


def redundant_settings(
    spec: Specification, antennas: Antennas, pairs: Integer, blocks: Sequence[Axes]
) -> Settings:
    """Choose the baselines, the prior and the likelihood, from headers alone."""
    general = Settings.of(spec, antennas, pairs, blocks)
    stated, spec, notes = spec.max_baseline, general.spec, list(general.notes)
    layout = _Layout.of(antennas, pairs, blocks, general.beam, general.max_baseline, spec.tolerance)
    automatic = spec.likelihood == "automatic" and len(fitted_terms(spec)) == 1 and adapts(spec)
    cut = layout.cut
    settled = _with_prior(spec, few_groups=layout.few)
    if automatic and not layout.budget(settled, cut).fits:
        # This also keeps a block that is thinned to a few groups from the larger, exact fit.
        fast = attrs.evolve(spec, likelihood="fast")
        settled = _with_prior(fast, few_groups=layout.few)
    exact = fitted_terms(settled) and not is_fast(settled)
    if exact and not automatic and stated is None:
        cut, notes = layout.short, notes + layout.notes_on_the_short_cut()
    cut, needs, thinning = layout.thinned(settled, cut)
    if (spec.min_baseline or 0) > cut:
        raise InputError(
            f"min_baseline is {spec.min_baseline:g} m, but the fit has no baseline "
            f"beyond {cut:.1f} m."
        )
    return attrs.evolve(
        general,
        spec=attrs.evolve(settled, max_baseline=cut),
        automatic=automatic,
        max_baseline=cut,
        memory=needs.estimate(),
        notes=(*notes, *thinning),
    )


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
        cut: float,
        tolerance: float,
    ) -> "_Layout":
        baselines = antennas.baselines(pairs)
        lengths = np.hypot(*baselines[:, :2].T)
        short = round(grouping.short_baseline_cut(baselines, tolerance), 2)
        kept = baselines[within_cut(baselines, cut, tolerance)]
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

    def budget(self, spec: Specification, cut: float) -> MemoryBudget:
        """Return the memory of the largest block, with the groups within a cut."""
        kept, pairs = self.spans <= cut + 1e-3, int((self.pair_lengths <= cut).sum())
        blocks = (attrs.evolve(each, baselines=each.baselines[kept]) for each in self.blocks)
        return max((budget_of(spec, each, pairs) for each in blocks), key=MemoryBudget.estimate)

    def notes_on_the_short_cut(self) -> list[str]:
        """Say so if the exact likelihood's usual cut leaves groups out."""
        if self.spans.max() <= self.short:
            return []
        return [
            f"Baselines over {self.short:.1f} m are left out of the fit, to bound the cost of the "
            "exact likelihood; all antennas still get gains. --max-baseline changes this."
        ]

    def thinned(self, spec: Specification, cut: float) -> tuple[float, MemoryBudget, list[str]]:
        """Shorten a cut until it fits in memory. Return it, its needs, and a note if it moved."""
        if (wanted := self.budget(spec, cut)).fits:
            return cut, wanted, []
        cut = self._longest_that_fits(spec, cut)
        (needs := self.budget(spec, cut)).check()
        note = (
            f"To stay within the memory_limit, the {wanted.shape[2]} baseline groups are thinned "
            f"to the {needs.shape[2]} within {cut:.1f} m. Shorter blocks or a higher limit keep "
            "more."
        )
        return cut, needs, [note]

    def _longest_that_fits(self, spec: Specification, cut: float) -> float:
        """Return the longest cut that fits in memory, or else the shortest that allows a fit."""
        lengths = np.sort(self.spans[self.spans <= cut + 1e-3])
        cuts = lengths[np.diff(lengths, append=np.inf) > _SAME_LENGTH].round(2) + 0.01
        cuts = cuts[cuts >= lengths[lengths <= self.short].max(initial=0)]
        too_long = bisect.bisect_left(cuts, True, key=lambda each: not self.budget(spec, each).fits)
        return round(float(cuts[max(too_long - 1, 0)]), 2)


def _with_prior(spec: Specification, *, few_groups: bool) -> Specification:
    """Let each component choose its form, and check that the likelihood can serve the result."""
    exact = spec.likelihood == "exact"
    if spec.likelihood == "automatic":
        exact = few_groups or len(fitted_terms(spec)) > 1
    sky = [chosen for part in spec.sky for chosen in part.chosen(exact=exact)]
    settled = attrs.evolve(spec, sky=tuple(sky))
    if settled.likelihood == "fast" and fitted_terms(settled) and not is_fast(settled):
        raise InputError(
            "The fast likelihood needs fitted_envelopes as the only fitted sky, with no prior in "
            'its spectrum. Set likelihood to "automatic" or "exact".'
        )
    return settled


def is_fast(spec: Specification) -> bool:
    """Tell whether a sky gets the fast likelihood."""
    terms = fitted_terms(spec)
    return (
        spec.likelihood != "exact"
        and len(terms) == 1
        and terms[0].envelopes() is not None
        and not priors_of(terms[0].spectrum)
    )


def budget_of(spec: Specification, observation: Observation, pairs: int) -> MemoryBudget:
    """Return the sizes that decide a block's memory. `pairs` is how many are read."""
    return MemoryBudget.of(
        spec.memory_limit,
        observation,
        fitted_terms(spec),
        at_medians(spec.gains).checked_basis(observation.axes),
        pairs,
        fast=is_fast(spec),
    )
