"""Filling in those of a calibrator's settings that depend on the data."""

import bisect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.assembly.memory import MemoryBudget
from bayescal.data import Antennas, Axes, Integer, Real, wrap_angle
from bayescal.errors import InputError
from bayescal.instrument import reduction
from bayescal.instrument.beams import AiryBeam, Beam
from bayescal.instrument.redundancy import Groups
from bayescal.priors import priors_of
from bayescal.sky.automatic import AutomaticSky
from bayescal.sky.base import FittedSky, Observation, SkyComponent
from bayescal.sky.envelopes import FittedEnvelopes

if TYPE_CHECKING:
    from bayescal.calibrator import Calibrator


# The exact likelihood is cheap on this many groups, up to this many times its usual cut.
_FEW_GROUPS, _CHEAP = 12, 1.5


@attrs.frozen(kw_only=True, eq=False)
class Settings:
    """A calibrator with nothing left to choose.

    Attributes:
        calibrator: With its defaults filled in, and `AutomaticSky` replaced.
        automatic: Whether `FittedEnvelopes` may take the place of its fitted sky.
        beam: Its beam.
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
        notes, beam, tolerance = [], calibrator.beam, calibrator.tolerance
        if beam is None:
            beam = AiryBeam(diameter=antennas.diameter) if antennas.diameter else AiryBeam()
            if not antennas.diameter:
                notes.append(
                    f"The data give no dish diameter, so the beam is that of {beam.diameter:g} m."
                )
        baselines = antennas.baselines(pairs)
        lengths = np.hypot(*baselines[:, :2].T)
        short = round(reduction.short_baseline_cut(baselines, tolerance), 2)
        cut = calibrator.max_baseline or round(float(lengths.max()) + tolerance, 2)
        kept = baselines[reduction.within_cut(baselines, cut, tolerance)]
        groups = Groups.of(kept, tolerance).vectors(kept)
        spans = np.hypot(*groups[:, :2].T)

        few = spans.max() <= short or (len(spans) <= _FEW_GROUPS and spans.max() <= _CHEAP * short)
        own = _with_prior(attrs.evolve(calibrator, beam=beam), few_groups=few)
        limited = fitted_terms(own) and not is_fast(own) and not (few and own.sky != calibrator.sky)
        if calibrator.max_baseline is None and limited:
            cut = short
            if spans.max() > short:
                notes.append(
                    f"Baselines over {cut:.1f} m are left out of the fit, to bound the cost of the "
                    "exact likelihood; all antennas still get gains. --max-baseline changes this."
                )

        def budget(length: float) -> MemoryBudget:
            observations = (
                Observation(
                    site=antennas.site,
                    axes=axes,
                    baselines=groups[spans <= length + 1e-3],
                    pol="nn",
                    beam=beam,
                )
                for axes in blocks
            )
            read = int((lengths <= length + 2 * tolerance).sum())
            return max(
                (budget_of(own, each, read) for each in observations), key=MemoryBudget.estimate
            )

        if not (needs := budget(cut)).fits:
            wanted = np.count_nonzero(spans <= cut + 1e-3)
            cut = _longest_that_fits(
                spans[spans <= cut], short, tolerance, lambda length: budget(length).fits
            )
            (needs := budget(cut)).check()
            # So few groups may be left that a block would turn to the larger, exact likelihood.
            own = attrs.evolve(own, likelihood="fast") if is_fast(own) else own
            notes.append(
                f"To stay within the memory_limit, the {wanted} baseline groups are thinned to the "
                f"{needs.shape[2]} within {cut:.1f} m. Shorter blocks or a higher limit keep more."
            )
        if (calibrator.min_baseline or 0) > cut:
            raise InputError(
                f"min_baseline is {calibrator.min_baseline:g} m, but the fit has no baseline "
                f"beyond {cut:.1f} m."
            )
        return cls(
            calibrator=attrs.evolve(own, max_baseline=cut),
            automatic=calibrator.likelihood == "automatic"
            and len(fitted_terms(calibrator)) == 1
            and any(isinstance(component, AutomaticSky) for component in calibrator.sky),
            beam=beam,
            max_baseline=cut,
            memory=needs.estimate(),
            notes=tuple(notes),
        )


def _longest_that_fits(
    spans: Real, short: float, tolerance: float, fits: Callable[[float], bool]
) -> float:
    """Return the longest cut in m that fits, or else the shortest that leaves a fit possible."""
    lengths = np.sort(spans)
    cuts = lengths[np.diff(lengths, append=np.inf) > tolerance / 10].round(2) + 0.01
    cuts = cuts[cuts >= lengths[lengths <= short].max(initial=0)]
    first_misfit = bisect.bisect_left(cuts, True, key=lambda cut: not fits(cut))
    return round(float(cuts[max(first_misfit - 1, 0)]), 2)


def _with_prior(calibrator: "Calibrator", *, few_groups: bool) -> "Calibrator":
    """Replace `AutomaticSky`, and check that the likelihood can serve the result."""
    alone = len(fitted_terms(calibrator)) == 1
    exact = {"automatic": few_groups or not alone, "exact": True, "fast": False}[
        calibrator.likelihood
    ]
    sky: list[SkyComponent] = []
    for component in calibrator.sky:
        sky += component.chosen(exact=exact) if isinstance(component, AutomaticSky) else [component]
    own = attrs.evolve(calibrator, sky=tuple(sky))
    if own.likelihood == "fast" and fitted_terms(own) and not is_fast(own):
        raise InputError(
            "The fast likelihood needs fitted_envelopes as the only fitted sky, with no prior in "
            'its spectrum. Set likelihood to "automatic" or "exact".'
        )
    return own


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
        calibrator.gains.checked_basis(observation.axes),
        pairs,
        fast=is_fast(calibrator),
    )


def placed(calibrator: "Calibrator", antennas: Antennas) -> Antennas:
    """Return the data's antennas at the positions of the calibrator's array, if it has one."""
    if calibrator.array is None:
        return antennas
    own = calibrator.array.antennas().select(antennas.numbers)
    apart = np.abs(
        wrap_angle(
            np.array(
                [
                    own.site.latitude - antennas.site.latitude,
                    own.site.longitude - antennas.site.longitude,
                ]
            )
        )
    )
    if apart.max() > np.radians(0.1):
        raise InputError(
            f"The array stands at latitude {np.degrees(own.site.latitude):.3f}°, longitude "
            f"{np.degrees(own.site.longitude):.3f}°, but the data were taken at "
            f"{np.degrees(antennas.site.latitude):.3f}°, "
            f"{np.degrees(antennas.site.longitude):.3f}°."
        )
    return attrs.evolve(
        antennas, positions=own.positions, diameter=own.diameter or antennas.diameter
    )
