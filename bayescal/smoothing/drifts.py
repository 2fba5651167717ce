"""The posterior of how the gains change in time, for one spectrum after another.

Each series has the model that `spectra` gives, with time in the place of frequency.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.gains import shapes
from bayescal.gains.delay_spectrum import slow_courses
from bayescal.gains.feed import ANY_SIZE, FeedModes, FeedPrior
from bayescal.smoothing.batches import Mapper
from bayescal.smoothing.common import Common, Measured
from bayescal.smoothing.errors import series_errors
from bayescal.smoothing.learning import Estimates, Learner
from bayescal.smoothing.linear import AMPLITUDE, AUTO, PHASE
from bayescal.smoothing.terms import Role, Terms

# Every model has series for the polynomials up to this degree. The default lets only the first
# three drift, so the rest show the errors from the sky.
_DEGREE = 4
# A series has few variances to learn, so this only bounds a search that does not settle.
_ROUNDS = 8


def changing_spectra(freqs: Real, prior: FeedPrior) -> Real:
    """Return the polynomials, and whatever else a prior lets change: (frequency, spectrum)."""
    own = [drift.spectra for drift in prior.drifts]
    return shapes.orthonormal(np.hstack([shapes.polynomials(freqs, _DEGREE), *own]))


@attrs.frozen(kw_only=True, eq=False)
class Courses:
    """The posterior of one series of each of some feeds.

    Attributes:
        estimates: Each has zero mean over its feed's times.
        fastest: Shape (feed,): the highest rate in Hz at which its gain clearly changes, or zero.
        sky: The size of each mode of the error from the sky, or next to zero if that is unclear.
    """

    estimates: Estimates
    fastest: Real
    sky: Real

    @classmethod
    def of(
        cls,
        measured: Measured,
        seconds: Real,
        gains: Sequence[FeedModes],
        mapper: Mapper,
        *,
        common: Common | None = None,
        shared: bool = False,
        sky: Real | None = None,
    ) -> "Courses":
        """Fit some series.

        Args:
            measured: The series.
            seconds: Their times.
            gains: The modes of the gain.
            mapper: Runs the feeds.
            common: What is taken out of all of them.
            shared: Whether they are themselves what all feeds share.
            sky: The sizes to assume for the error from the sky, if there are no autocorrelations.
        """
        autos = measured.seen[:, AUTO].any()
        families = series_errors(seconds, None if autos else sky, common=shared)
        terms = Terms.of(families + [(Role.GAIN, modes) for modes in gains])
        learner = Learner(terms, measured, mapper, common)
        learner.run(_ROUNDS)
        shares = learner.determined / terms.counts
        clear = (terms.roles == Role.GAIN) & (learner.determined > 1)
        measured_sky = np.where(shares.mean(axis=0) > 0.25, learner.typical[terms.ranges], 0)
        sizes = np.sqrt(measured_sky[terms.families == 0]).clip(ANY_SIZE[0])
        return cls(
            estimates=learner.estimates(centred=True),
            fastest=np.nan_to_num(terms.delays * clear).max(axis=1),
            sky=sizes[slow_courses(seconds).ranges],
        )


@attrs.frozen(kw_only=True, eq=False)
class Drifts:
    """How the gains change about their spectra.

    Attributes:
        values: Shape (feed, time, spectrum): the coefficients of ln g.
        variances: The same shape.
        fastest: Shape (feed + 1,): as `Courses` has it. The last is of what all feeds share.
        dropped: Shape (time, spectrum): those of the phase that all feeds share.
        log_evidence: Of all series.
    """

    values: Complex
    variances: Real
    fastest: Real
    dropped: Real
    log_evidence: float

    @classmethod
    def of(
        cls, series: list[Measured], spectra: Real, seconds: Real, prior: FeedPrior, mapper: Mapper
    ) -> "Drifts":
        """Fit the series of all feeds, which are given for each of the `changing_spectra`."""
        seen = series[0].seen[:, AMPLITUDE]
        values, variances = (
            np.zeros((*seen.shape, len(series)), complex),
            np.zeros((*seen.shape, len(series))),
        )
        fastest, dropped, log_evidence = np.zeros(len(seen) + 1), np.zeros(values.shape[1:]), 0.0
        skies = np.full((2, slow_courses(seconds).shapes.shape[1]), ANY_SIZE[0])
        gains = [
            [modes for drift in prior.drifts if (modes := drift.along(each)).shapes.any()]
            for each in spectra.T
        ]
        # Where the gain does not drift, a series shows the errors from the sky, so those go first.
        for number in sorted(range(len(series) * seen.any()), key=lambda each: bool(gains[each])):
            # Those errors fall about as the inverse of the degree.
            fall = min(number, _DEGREE) + 0.5
            assumed = list(skies / fall) if gains[number] else [None, None]
            common, own, shared = _both(series[number], seconds, gains[number], mapper, assumed)
            if not gains[number]:
                skies = np.maximum(skies, fall * np.array([own.sky, shared.sky]))
            log_evidence += own.estimates.log_evidence + shared.estimates.log_evidence
            if number > _DEGREE:
                # Other models lack this series, so only what the gain adds to its evidence counts.
                _, *without = _both(series[number], seconds, [], mapper, [None, None])
                log_evidence -= sum(each.estimates.log_evidence for each in without)
            values[..., number] = own.estimates.values + shared.estimates.values.real
            variances[..., number] = own.estimates.variances.sum(axis=1)
            variances[..., number] += shared.estimates.variances[0, AMPLITUDE]
            fastest = np.maximum(
                fastest, np.r_[np.maximum(own.fastest, shared.fastest), shared.fastest]
            )
            dropped[:, number] = common.values[PHASE]
        return cls(
            values=values,
            variances=variances,
            fastest=fastest,
            dropped=dropped,
            log_evidence=log_evidence,
        )


def _both(
    measured: Measured,
    seconds: Real,
    gains: list[FeedModes],
    mapper: Mapper,
    skies: list[Real | None],
) -> tuple[Common, Courses, Courses]:
    """Fit the feeds' own series, and then what they share."""
    common = Common.of(measured)

    def shared() -> Courses:
        return Courses.of(common.as_feed(), seconds, gains, mapper, shared=True, sky=skies[1])

    sky = skies[0]
    if sky is not None and common.lone.any() and measured.seen[:, AUTO].any():
        # The only feed with an autocorrelation shows how large the others' errors are.
        sky = np.maximum(sky, np.sqrt(2) * shared().sky)
    return (
        common,
        Courses.of(common.own(), seconds, gains, mapper, common=common, sky=sky),
        shared(),
    )


def about_the_night(spectra: Measured, series: list[Measured], changing: Real) -> Measured:
    """Refer the spectra of feeds that lack some times to the whole night.

    What all feeds do in time has a mean over such a feed's times, which is no part of its own.
    `changing` are the `changing_spectra`.
    """
    seen = series[0].seen
    if (seen == seen.any(axis=0))[seen.any(axis=2)].all():
        return spectra
    courses = np.array([Common.of(each).values for each in series])
    times = seen.any(axis=0)
    weights = divide_or_zero(seen * 1.0, seen.sum(axis=2, keepdims=True))
    weights -= divide_or_zero(times * 1.0, times.sum(axis=1, keepdims=True))
    means = np.einsum("pmt,kmt->pmk", weights, courses) @ changing.T
    return attrs.evolve(spectra, values=spectra.values - means * spectra.seen)


def quadratures(both: Measured, sign: int) -> Measured:
    """Return the series of the real and the imaginary part of some reflections, as amplitudes.

    `both` has the series for cos 2πν|τ| and sin 2πν|τ| in turn. `sign` is that of τ, or zero.
    """
    others = np.arange(len(both.values)) ^ 1
    values, variances = both.values.copy(), both.relative.copy()
    values[1::2] *= -1
    if sign:
        values[:, AMPLITUDE] = (values[:, AMPLITUDE] + sign * both.values[others, PHASE]) / 2
        variances[:, AMPLITUDE] = (variances[:, AMPLITUDE] + variances[others, PHASE]) / 4
    variances[:, PHASE] = np.inf
    return Measured.of(values, variances)
