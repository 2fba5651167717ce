"""What a solver is given: one block of data, and the components that describe it."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import NDArray

from bayescal.calibration.antenna_solution import Marginalised, antenna_solution
from bayescal.calibration.settings import Settings
from bayescal.core.cache import Cache
from bayescal.core.data import Complex, Integer, Number, Real, Visibilities, of_pairs
from bayescal.core.errors import NoDataError
from bayescal.core.priors import at_medians
from bayescal.core.progress import Progress
from bayescal.formats.file_header import pair_codes
from bayescal.formats.headers import match
from bayescal.gains.base import GainModel
from bayescal.reduction.runs import ModelledVisibilities, RunAverages
from bayescal.reduction.weighting import WeightedPairs, antennas_with
from bayescal.results.solution import Solution
from bayescal.samplers.base import Sampler
from bayescal.sky.base import SkyComponent, known_visibilities
from bayescal.sky.observation import Observation


@attrs.frozen(kw_only=True, eq=False)
class GainProblem:
    """One polarisation, band and time span to calibrate: data = g_p g_q* (known + missing) + noise.

    `data`, `weights` and `known` have shape (time, frequency, pair). They hold the
    cross-correlations within the calibrator's baseline cuts, and are made when first asked for.

    Attributes:
        visibilities: All that was read, autocorrelations included.
        settings: The calibrator's, with its defaults filled in.
        seed: For any random numbers.
        progress: To be called with the name of each stage and its finished fraction.
        cache: For work that other blocks or models may need too.
        checkpoint: A file in which a long solve may keep its work.
    """

    visibilities: Visibilities
    settings: Settings
    seed: int
    progress: Progress
    cache: Cache
    checkpoint: Path | None

    @property
    def sky(self) -> tuple[SkyComponent, ...]:
        """The known and the fitted components."""
        return self.settings.spec.sky

    @property
    def gain_model(self) -> GainModel:
        """How the gains may vary."""
        return self.settings.spec.gains

    @property
    def sampler(self) -> Sampler:
        """What the user has chosen to explore a posterior."""
        return self.settings.spec.sampler

    @cached_property
    def _pairs(self) -> WeightedPairs:
        spec = self.settings.spec
        cuts = spec.min_baseline or 0, self.settings.max_baseline
        level = None if self._recorded is self else self._recorded._pairs.level
        return WeightedPairs.of(self.visibilities, spec.noise, cuts, spec.tolerance, level)

    @cached_property
    def _recorded(self) -> "GainProblem":
        """As much of this problem as is at hand for each recorded integration."""
        data = self.visibilities
        return (
            attrs.evolve(self, visibilities=data.short) if isinstance(data, RunAverages) else self
        )

    @property
    def ends(self) -> tuple[Integer, Integer]:
        """p and q of each pair, as rows of `visibilities.antennas`."""
        first, second = self.visibilities.antennas.index(self._pairs.pairs).T
        return first, second

    @cached_property
    def observation(self) -> Observation:
        """What to ask a sky component about, with one baseline for each pair."""
        data = self.visibilities
        return Observation(
            site=data.antennas.site,
            axes=data.axes,
            baselines=data.antennas.baselines(self._pairs.pairs),
            pol=data.pol,
            beam=self.settings.beam,
            cache=self.cache,
            phase_paths=self._pairs.phase_paths,
            pointing=data.pointing,
            pairs=self._pairs.pairs,
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the data, which `solution` passes on."""
        return self._pairs.warnings

    @property
    def data(self) -> Complex:
        """In their own units, with any relative gains that the user gave divided out."""
        return self._pairs.data

    @cached_property
    def known(self) -> Complex:
        """The known sky's visibilities in Jy, at the medians of any priors; zero if unknown."""
        if isinstance(self.visibilities, ModelledVisibilities):
            return of_pairs(self.visibilities.known, self._pairs.rows)
        known = known_visibilities(at_medians(self.sky), self.observation)
        return known if np.isfinite(known).all() else np.nan_to_num(known)

    @cached_property
    def weights(self) -> Real:
        """1/σ² of each real or imaginary part. Zero means flagged, or without a known sky."""
        weights, modelled = self._pairs.weights, self.known != 0
        if not (weights := weights if modelled.all() else weights * modelled).any():
            raise NoDataError(
                f"The known sky is zero or absent wherever there are {self.visibilities.pol} data."
            )
        return weights

    def solution(
        self,
        gains: Complex,
        errors: Real,
        *,
        log_evidence: tuple[float, float] | None = None,
        warnings: Iterable[str] = (),
    ) -> Solution:
        """Make a solution of each antenna's gain, and measure how well that fits.

        Args:
            gains: Shape (time or 1, frequency, antenna). NaN or zero means flagged.
            errors: The RMS of each gain's complex fractional error. It broadcasts to that shape.
            log_evidence: ln Z and its error, if the solver knows them.
            warnings: Reasons not to trust the gains.
        """
        found = solution_for(self, gains, errors)
        return attrs.evolve(
            found,
            evidence=None if log_evidence is None else np.array(log_evidence, dtype=float),
            warnings=(*warnings, *found.warnings),
        )


def solution_for(
    problem: GainProblem, gains: Complex, errors: Real, fitted: Marginalised | None = None
) -> Solution:
    """Do as `GainProblem.solution` does. If the data were averaged, return to their own times."""
    data, recorded = problem.visibilities, problem._recorded
    pairs, known = recorded._pairs, recorded.known
    pairs = attrs.evolve(pairs, weights=pairs.weights * (known != 0))
    if isinstance(data, RunAverages):
        seen = data.seen
        gains, errors = _by_integration(gains, data.runs), _by_integration(errors, data.runs)
        fitted = fitted and _restored(fitted, data, problem._pairs.rows, pairs)
    else:
        seen = antennas_with(pairs.weights, np.transpose(problem.ends), len(data.antennas.numbers))
    tolerance = problem.settings.spec.tolerance
    found = antenna_solution(
        recorded.visibilities, pairs, known, seen, gains, errors, tolerance, fitted
    )
    return attrs.evolve(found, notes=problem.settings.notes)


def _by_integration(values: NDArray[Number], runs: Integer) -> NDArray[Number]:
    return values[runs] if np.ndim(values) == 3 and len(values) > 1 else values


def _restored(
    fitted: Marginalised, data: RunAverages, rows: Integer, short: WeightedPairs
) -> Marginalised:
    """Carry what was fitted to some `rows` of the averages over to the short baselines."""
    wanted, fitted_pairs = (
        pair_codes(each).astype(float) for each in (short.pairs, data.pairs[rows])
    )
    places = match(wanted, fitted_pairs, np.inf)

    def missing(chosen: Integer) -> tuple[Complex, Real]:
        values, variances = fitted.missing(places[chosen])
        return data.restored(values, data.antennas.baselines(short.pairs[chosen])), variances

    return attrs.evolve(
        fitted,
        missing=missing,
        chi2=np.where(data.seen.any(axis=2), fitted.chi2[data.runs], np.nan),
        antenna_chi2=np.where(data.seen, fitted.antenna_chi2[data.runs], np.nan),
    )
