"""The paper's experiment: every method, at every level of incompleteness, for one seed."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from bayescal import metrics
from bayescal.calibration.calibrator import Calibrator
from bayescal.core.cache import Cache
from bayescal.core.data import Real
from bayescal.core.progress import Progress, prefixed
from bayescal.gains.spectral import FourierGains, FreeGains
from bayescal.instrument.beams import AiryBeam
from bayescal.results.solution import Solution
from bayescal.simulation.scenarios import LEVELS, scenario
from bayescal.simulation.simulator import MockObservation, Simulation
from bayescal.sky.known.maps import DiffuseSky
from bayescal.sky.known.sources import Catalogue
from bayescal.sky.missing.fitted import FittedPixels, isotropic_terms
from bayescal.sky.spectra import PowerLaw

METHODS = {
    "abscal_short": "absolute calibration, 9 groups",
    "abscal_prior_short": "absolute calibration + gain prior, 9 groups",
    "abscal_long": "absolute calibration, 630 groups",
    "abscal_prior_long": "absolute calibration + gain prior, 630 groups",
    "bayescal_paper": "BayesCal, the paper's prior",
    "bayescal_default": "BayesCal, default prior",
    "perfect": "perfect sky model",
}
# In m. This takes in all 630 groups of the paper's array, whose longest baseline is 292 m.
_LONG = 300.0


@attrs.frozen(kw_only=True)
class Score:
    """How one calibration compares with the truth.

    Attributes:
        amplitude_bias: The mean of |A_true/A − 1|.
        tip_bias: The mean absolute error of the east slope, in rad/m.
        tilt_bias: The mean absolute error of the north slope, in rad/m.
        mahalanobis: m²/n, the squared Mahalanobis distance of the true gains per parameter.
        ripple_power: P_A in MHz², from the largest spectral scale to the smallest.
    """

    amplitude_bias: float
    tip_bias: float
    tilt_bias: float
    mahalanobis: float
    ripple_power: list[float]

    @classmethod
    def of(cls, solution: Solution, amplitude: Real, tip: Real, tilt: Real) -> "Score":
        """Score a solution that is constant in time."""
        tip_bias, tilt_bias = metrics.slope_bias(solution, tip, tilt)
        return cls(
            amplitude_bias=metrics.amplitude_bias(solution, amplitude),
            tip_bias=tip_bias,
            tilt_bias=tilt_bias,
            mahalanobis=metrics.mahalanobis_per_parameter(solution, amplitude, tip, tilt),
            ripple_power=metrics.ripple_spectrum(
                (amplitude / solution.amplitude)[0], solution.axes.freqs
            )[1].tolist(),
        )

    @classmethod
    def median(cls, scores: list["Score"]) -> "Score":
        """Take the median of each figure."""
        names = attrs.fields_dict(cls)
        return cls(
            **{
                name: np.median([getattr(s, name) for s in scores], axis=0).tolist()
                for name in names
            }
        )

    def cells(self) -> list[str]:
        """Return the figures as text, in the order of `SCORE_HEADINGS`."""
        small = (self.tip_bias, self.tilt_bias, self.ripple_power[0], max(self.ripple_power))
        return [
            f"{self.amplitude_bias:.3%}",
            *(f"{value:.1e}" for value in small),
            f"{self.mahalanobis:.3g}",
        ]


SCORE_HEADINGS = [
    "A error",
    "tip error (rad/m)",
    "tilt error (rad/m)",
    "P_A, largest scale (MHz²)",
    "P_A, worst scale (MHz²)",
    "m²/n",
]


@attrs.frozen(kw_only=True)
class Experiment:
    """The choices that are not the paper's to make.

    Attributes:
        diffuse: The known diffuse sky, if not synthetic.
        catalogue: The sources, if not synthetic.
        field_of_view: The full angle in rad within which the sky is simulated and fitted.
    """

    diffuse: DiffuseSky | None = None
    catalogue: Catalogue | None = None
    field_of_view: float = np.radians(40)

    def simulation(self, level: str, seed: int) -> Simulation:
        """Return the paper's observation on its 9 short groups, with slopes of zero."""
        return attrs.evolve(
            scenario(level, seed=seed, diffuse=self.diffuse, catalogue=self.catalogue),
            beam=AiryBeam(diameter=14.5, field_of_view=self.field_of_view),
            tip=0.0,
            tilt=0.0,
        )

    def run(
        self, seed: int, progress: Progress
    ) -> Iterator[tuple[str, MockObservation, dict[str, Solution]]]:
        """Yield each level with its short-baseline observation, and each method's solution."""
        skies, fits = Cache(), Cache()
        for level in LEVELS:
            simulation, report = self.simulation(level, seed), prefixed(progress, level)
            # As in the paper, each data set samples the same sky at the resolution that it needs.
            short = simulation.run(seed=seed, cache=skies, progress=report)
            long = attrs.evolve(simulation, max_baseline=_LONG).run(
                seed=seed, cache=skies, progress=report
            )
            solutions = {
                name: calibrator.calibrate(
                    mock.visibilities, seed=seed, cache=fits, progress=prefixed(report, name)
                )
                for name, (calibrator, mock) in _compositions(simulation, short, long).items()
            }
            yield level, short, solutions


def _compositions(
    simulation: Simulation, short: MockObservation, long: MockObservation
) -> dict[str, tuple[Calibrator, MockObservation]]:
    """Compose each of `METHODS`. As in the paper, the noise is known, except to the default."""
    plain = Calibrator(
        sky=(short.known_sky,), beam=simulation.beam, gains=FreeGains(), noise_scale=1.0
    )
    prior = attrs.evolve(plain, gains=FourierGains())
    diffuse_error: Any = simulation.missing[0]
    pixels = FittedPixels(rms=diffuse_error.rms, spectrum=PowerLaw(-2.6, reference=164e6))
    default = Calibrator(sky=(*plain.sky, *isotropic_terms()), beam=plain.beam, gains=prior.gains)
    return {
        "abscal_short": (plain, short),
        "abscal_prior_short": (prior, short),
        "abscal_long": (attrs.evolve(plain, sky=(long.known_sky,)), long),
        "abscal_prior_long": (attrs.evolve(prior, sky=(long.known_sky,)), long),
        "bayescal_paper": (attrs.evolve(prior, sky=(*prior.sky, pixels)), short),
        "bayescal_default": (default, short),
        "perfect": (attrs.evolve(prior, sky=(short.true_sky,)), short),
    }
