"""The posterior of the feeds' spectra in one band: the part of their gains that is constant.

    estimate = θ + c + noise        ½ ln(autocorrelation) = Re θ + b + noise

θ is ln g, c the error from the sky, and b what only the autocorrelation has. A reflection is
causal, so beyond the bandpass the amplitude of θ gives its phase, once the sign of delay is known.
"""

import attrs
import numpy as np

from bayescal.core.data import Boolean, Complex, Index, Real
from bayescal.gains.delay_spectrum import BANDPASS
from bayescal.gains.feed import ANY_SIZE, FeedModes, FeedPrior
from bayescal.smoothing.batches import Mapper, batches, joined, selected
from bayescal.smoothing.common import Common, Measured
from bayescal.smoothing.errors import SpectrumErrors, first_sky_powers
from bayescal.smoothing.learning import ODDS, Estimates, Learner
from bayescal.smoothing.linear import AMPLITUDE, AUTO, PHASE
from bayescal.smoothing.reflections import DelayTransform
from bayescal.smoothing.rows import any_of
from bayescal.smoothing.steps import step_candidates
from bayescal.smoothing.terms import Role, Terms

# Most of the evidence is gained in the first three rounds of each.
_FIRST_ROUNDS, _LATER_ROUNDS = 5, 7
# With four coefficients or more in a range, this many feeds give its RMS to 7%.
_PILOTS = 24
# With fewer channels, a round costs too little to be worth saving.
_CHANNELS_FOR_PILOTS = 128
# A feed needs these to find its own noise and reflections.
_FIRST_AFTER_PILOTS, _LATER_AFTER_PILOTS = 3, 2
# The pilots speak for all feeds if no more than this share of their evidence is on the other side.
_DISSENT = 0.1
# A step counts if the data determine this share of it, which puts it 5σ from zero.
_CLEAR_STEP = 0.96
# A reflection whose strength changes across the band needs this many resolution elements each way.
_REFLECTION_WIDTH = 2.5


class Spectra:
    """Fits some feeds that are alike, or else what all feeds share.

    The first rounds are made at once. They take the fast ripples for amplitudes of the gain, so
    they need no sign of delay. `finish` does the rest.

    Most rounds go to the variances that all feeds share. So in a large array, a few *pilots* make
    those rounds and vote, and all feeds then start from what the pilots have found.

    Args:
        measured: The spectra.
        changes: Shape (feed, frequency): as `Stretches` has them.
        prior: On the gains.
        errors: The rest of the model.
        mapper: Runs the feeds.
        common: What is taken out of the feeds. None means that `measured` is that part.
        least: For that part, what `mean_powers` gives for the feeds.
    """

    def __init__(
        self,
        measured: Measured,
        changes: Complex,
        prior: FeedPrior,
        errors: SpectrumErrors,
        mapper: Mapper,
        common: Common | None,
        least: Real | None = None,
    ) -> None:
        freqs, self._transform = errors.freqs, DelayTransform(errors.freqs)
        self._autos = bool(measured.seen[:, AUTO].any())
        rest = attrs.evolve(measured, values=measured.values - (common.values if common else 0))
        families = [(Role.GAIN, modes) for modes in prior.spectrum]
        self._cutoffs = np.array([modes.cutoff for modes in prior.spectrum])
        families += errors.families(rest, changes, common=common is None)
        proposed = _proposed_steps(rest, freqs, mapper) if prior.steps else np.zeros((1, 0), bool)
        self._places, self._first_step = np.flatnonzero(proposed.any(axis=0)), len(families)
        steps = FeedModes(
            shapes=(np.arange(len(freqs))[:, None] >= self._places).astype(float),
            std=0.05,
            limits=ANY_SIZE,
            stiffness=0.01,
            sparse=True,
        )
        families += [
            (role, steps) for role in (Role.GAIN, Role.SKY, Role.RECEIVER)[: 1 + 2 * self._autos]
        ]
        self._terms = terms = Terms.of(families, errors.harmonics)
        self._ripples = (terms.roles == Role.GAIN) & (np.abs(terms.delays) >= BANDPASS)
        # The gain model's families come first, so their ranges are the same in every such fit.
        self._ripple_ranges = np.unique(terms.ranges[self._ripples])
        if least is not None:
            terms.limits[0, self._ripple_ranges] = least.clip(*terms.limits[:, self._ripple_ranges])
        self._dirt = (terms.roles == Role.RECEIVER) & (terms.delays >= BANDPASS)
        # Estimates with a phase show for themselves on which side each ripple lies.
        self._causal = self._autos or common is None

        self._measured, self._mapper, self._common = measured, mapper, common
        self._sky = (terms.roles == Role.SKY) & ~terms.sparse
        self._sizes = np.ones((len(measured.values), len(terms.ranges)))
        if self._autos:
            powers = first_sky_powers(rest)[:, :1]
            self._sizes[:, self._sky] = np.nan_to_num(powers / np.nanmedian(powers), nan=1)
        self._allowed = allowed = np.ones(self._sizes.shape, dtype=bool)
        for family in range(self._first_step, len(families)):
            allowed[:, terms.families == family] = proposed[:, self._places]
        allowed &= ~(self._ripples & (terms.delays < 0) & self._causal)
        allowed &= ~(self._dirt & self._ripples.any())

        self._pilot = None
        references = np.arange(0) if common is None else common.references
        if common and len(references) > 2 * _PILOTS and len(freqs) > _CHANNELS_FOR_PILOTS:
            feeds = references[np.linspace(0, len(references) - 1, _PILOTS).astype(int)]
            self._pilot = common.among(feeds)
            self._begin(feeds, self._pilot, self._signed(0), _FIRST_ROUNDS)
        else:
            self._begin(slice(None), common, self._signed(0), _FIRST_ROUNDS)

    def _begin(self, feeds: Index, common: Common | None, terms: Terms, rounds: int) -> None:
        """Fit some feeds, with all ripples taken for the gain's."""
        self._learner = Learner(terms, selected(self._measured, feeds), self._mapper, common)
        self._learner.variances *= self._sizes[feeds]
        self._learner.allowed &= self._allowed[feeds]
        self._first_guess = self._learner.variances.copy()
        self._learner.run(rounds, ripples_pending=True)

    def _go_on(self, rounds: int) -> None:
        """Let the autocorrelations have ripples of their own."""
        self._learner.allowed[:, self._dirt] = True
        if self._autos:
            # Ripples that were not yet fitted raised the noise, under which the sky's errors faded.
            self._learner.restore(self._sky, self._first_guess)
        self._learner.run(rounds)

    def drop_pilots(self) -> bool:
        """Begin again with all feeds, so that each has a vote. Tell whether there were pilots."""
        if self._pilot is None:
            return False
        self._pilot = None
        self._begin(slice(None), self._common, self._signed(0), _FIRST_ROUNDS)
        return True

    def _signed(self, sign: int) -> Terms:
        return self._terms.with_phases(self._ripples, sign) if self._causal else self._terms

    def votes(self) -> Real:
        """Return each fitted feed's ln of the Bayes factor for positive delays against negative."""
        learner = self._learner
        if not (self._ripples & (learner.determined > 0.5)).any():
            return np.zeros(0)
        later, earlier = (
            learner.evidences(self._signed(sign), learner.allowed & ~(self._ripples & against))
            for sign in (1, -1)
            for against in [(sign * self._terms.delays < 0) & ~np.array(self._causal)]
        )
        return later - earlier

    def finish(self, sign: int) -> Estimates:
        """Return the posterior, given the sign of causal delays. Zero means that it is unknown."""
        self._learner.terms = terms = self._signed(sign)
        self._go_on(_LATER_ROUNDS)
        if self._pilot is not None and self._common is not None:
            self._common.values = self._pilot.values
            terms = attrs.evolve(terms, start=self._learner.typical)
            # Until a reflection is fitted it leaks to all delays, and must not raise their ranges.
            held = attrs.evolve(terms, limits=np.minimum(terms.limits, terms.start))
            self._begin(slice(None), self._common, held, 1)
            self._learner.terms = terms
            self._learner.run(_FIRST_AFTER_PILOTS - 1, ripples_pending=True)
            self._go_on(_LATER_AFTER_PILOTS)
        learner = self._learner
        found = learner.estimates()
        if np.isfinite(self._cutoffs).any():
            learner.allowed &= ~self._cut(found)
            learner.run(_LATER_ROUNDS)
            found = learner.estimates()
        if self._causal and not sign:
            unknown = np.mean(learner.part(self._ripples)[:, AMPLITUDE] ** 2, axis=1)
            found.variances[:, PHASE] += unknown[:, None]
        if not self._autos:
            # What is left out as an error from the sky may be the instrument's after all.
            doubtful = learner.part(self._terms.roles == Role.SKY)[:, :AUTO]
            found.variances[:] += np.mean(doubtful**2, axis=2, keepdims=True)
        return found

    def _cut(self, found: Estimates) -> Boolean:
        """Mark each feed's waves that are beyond their cutoff and belong to no reflection."""
        terms, delays = self._terms, np.abs(self._terms.delays)
        beyond = self._ripples & (
            delays > self._cutoffs[terms.families.clip(0, len(self._cutoffs) - 1)]
        )
        cut = np.tile(beyond, (len(found.values), 1))
        listed = self._transform.reflections(found.values, self.information)
        for marks, reflections in zip(cut, listed, strict=True):
            for each in reflections:
                marks &= (
                    np.abs(delays - abs(each.delay))
                    > _REFLECTION_WIDTH * self._transform.resolution
                )
        return cut

    def mean_powers(self, shares: Real) -> Real:
        """Return the variances of the fast ripples in a mean of the feeds, with these weights."""
        return self._learner.typical[self._ripple_ranges] * (shares**2).sum()

    @property
    def information(self) -> Real:
        """The sum of 1/variance over each feed's measurements."""
        return self._learner.noise.weights.sum(axis=(1, 2))

    def steps(self, feed: int) -> list[int]:
        """Index the channels at which a feed's gain has a clear step."""
        determined = self._learner.determined[feed, self._terms.families == self._first_step]
        seen = self._measured.seen[feed, :AUTO].any(axis=1).sum()
        return self._places[determined > _CLEAR_STEP * seen].tolist()

    def longest_delay(self, feed: int) -> float:
        """Return that of the fastest wave that a feed's gain keeps, in s."""
        terms = self._terms
        kept = (terms.roles == Role.GAIN) & (self._learner.determined[feed] > 0.5)
        return float(np.abs(np.nan_to_num(terms.delays[kept])).max(initial=0))

    def fine_powers(self) -> Real:
        """Return the power of the autocorrelations' fast ripples: the gain's, and the rest."""
        learner, seen = self._learner, self._measured.seen[:, AUTO].any(axis=1)
        gain = self._ripples if self._ripples.any() else self._terms.roles == Role.GAIN
        parts = (learner.part(groups)[seen, AUTO] for groups in (gain, self._dirt))
        return np.array([self._transform.fine_power(each) for each in parts])

    def sky_error(self) -> float:
        """Return the RMS error from the sky, for the median feed and channel."""
        terms, learner = self._terms, self._learner
        chosen = (learner.variances * learner.allowed * (terms.roles == Role.SKY))[:, terms.groups]
        return float(np.sqrt(np.median(terms.design.variances(chosen).sum(axis=1))))


def _proposed_steps(measured: Measured, freqs: Real, mapper: Mapper) -> Boolean:
    """Mark where any measurement of a feed seems to step, shape (feed, frequency)."""

    def marked(feeds: slice) -> Boolean:
        some = selected(measured, feeds)
        rows = -1, len(freqs)
        found = step_candidates(some.values.reshape(rows), some.seen.reshape(rows), freqs)
        return any_of(found.reshape(some.values.shape).swapaxes(1, 2))

    return joined(mapper(marked, batches(len(measured.values), measured.values[0].size)))


def unanimous(votes: Real) -> bool:
    """Tell whether some `votes` decide the sign so clearly that no more are needed."""
    sign = causal_sign(votes)
    return bool(sign and (-sign * votes).clip(0).sum() <= _DISSENT * np.abs(votes).sum())


def causal_sign(votes: Real) -> int:
    """Decide on the feeds' `votes`. Zero means that they are too weak, or disagree too much."""
    total = votes.sum()
    scatter = np.sqrt(len(votes) * votes.var()) if len(votes) else 0
    return int(np.sign(total)) if abs(total) > max(np.log(ODDS), 2 * scatter) else 0
