"""Fixing the degeneracies, which redundancy leaves free, in the same way everywhere."""

import attrs
import numpy as np

from bayescal.core.data import Boolean, Complex, Integer, Real, divide_or_zero, usable
from bayescal.reduction.relative.antenna_fit import median
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.ties import Ties

# A delay from one band predicts the phase to well within a turn in one this many times as wide.
_GROWTH = 3
# Flips show only if the offsets keep this well to 0 and π.
_CLEAR_OFFSETS = 0.5
# An antenna has jumped if it misses by this many times the usual one, and by more than gains drift.
_ODD, _LEAST_MISS = 3.0, 0.1


@attrs.frozen(kw_only=True, eq=False)
class Gauge:
    """The gains a exp(i(φ + θ·n)) that change no redundant fit. `Ties` describes the attributes."""

    tied: Boolean
    opened: Integer
    change: Integer
    closed: int

    @classmethod
    def of(cls, ties: Ties) -> "Gauge":
        """Keep what is needed of some ties."""
        return cls(
            tied=ties.tied, opened=ties.opened, change=ties.change, closed=len(ties.closures)
        )

    @property
    def degeneracies(self) -> int:
        """How many phases are free, beyond the common one."""
        return len(self.change) - self.closed

    def nearest(self, ratios: Complex) -> Complex:
        """Return the degenerate gains nearest to ratios of shape (..., antenna). NaN is flagged."""
        good = usable(ratios) & self.tied
        logs = np.log(np.abs(np.where(good, ratios, 1))).sum(axis=-1, keepdims=True)
        scale = np.exp(logs / np.maximum(good.sum(axis=-1, keepdims=True), 1))
        return scale * np.exp(1j * self.phases(ratios))

    def nearest_to_most(self, ratios: Complex) -> Complex:
        """Do as `nearest` on (time, frequency, antenna), without antennas that have jumped."""
        misses = median(np.abs(ratios / (factors := self.nearest(ratios)) - 1), axis=1)
        odd = misses > np.maximum(_ODD * median(misses, axis=1)[:, None], _LEAST_MISS)
        if not odd.any():
            return factors
        return self.nearest(np.where(odd[:, None], np.nan, ratios))

    def phases(self, ratios: Complex) -> Real:
        """Return the phases φ + θ·n of `nearest`, without wrapping them."""
        phasors = unit(ratios).reshape(-1, len(self.tied)) * self.tied
        opened = self.opened - self.opened[self.tied].mean(axis=0)
        slopes, _ = _refined(phasors, opened, self._rough_slopes(phasors))
        # A closed dimension has no slope, but for whole turns and noise.
        changed = slopes @ np.linalg.inv(self.change).T
        changed[:, : self.closed] -= 2 * np.pi * np.round(changed[:, : self.closed] / (2 * np.pi))
        steps = (opened @ self.change)[:, self.closed :]
        onto_steps = np.linalg.pinv(steps[self.tied]) @ (opened @ self.change)[self.tied]
        slopes, common = _refined(phasors, steps, changed @ onto_steps.T)
        return (common[:, None] + slopes @ steps.T).reshape(ratios.shape)

    def _rough_slopes(self, phasors: Complex) -> Real:
        """Find θ one dimension after another, each from the phase across single steps."""
        slopes = np.zeros((len(phasors), len(self.change)))
        for dimension in range(len(self.change)):
            places, members = np.unique(self.opened[:, dimension:], axis=0, return_inverse=True)
            step = np.eye(places.shape[1], dtype=int)[0]
            behind, ahead = np.nonzero((places[:, None] + step == places).all(axis=2))
            sums = phasors @ np.eye(len(places))[members.ravel()]
            slopes[:, dimension] = np.angle((sums[:, ahead] * sums[:, behind].conj()).sum(axis=1))
            phasors = phasors * np.exp(
                -1j * np.outer(slopes[:, dimension], self.opened[:, dimension])
            )
        return slopes

    def fixed(self, gains: Complex, freqs: Real, first: slice) -> tuple[Complex, Delays]:
        """Return what to divide gains by, so that they follow one delay for each antenna.

        Args:
            gains: Shape (time, frequency, antenna), NaN where flagged.
            freqs: In Hz.
            first: Channels whose degeneracies are smooth already. The delays are found there, and
                then in ever wider bands.
        """
        phasors = unit(gains)
        model = self._smallest(
            Delays.fit(phasors[:, first].sum(axis=0).T, freqs[first]), freqs[first], freqs
        )
        centre, half_width = (first.start + first.stop) // 2, first.stop - first.start
        while True:
            band = slice(max(centre - half_width, 0), centre + half_width)
            turns = self.phases(phasors[:, band] * model.phasors(freqs[band]).T.conj())
            aligned = phasors[:, band] * np.exp(-1j * turns)
            model = Delays.fit(aligned.sum(axis=0).T, freqs[band])
            if aligned.shape == phasors.shape:
                break
            half_width *= _GROWTH
        known = phasors.any(axis=(0, 1))
        offsets = model.offsets - self.phases(np.exp(1j * model.offsets) * known)
        model = attrs.evolve(model, offsets=offsets)
        return self.nearest(gains * model.phasors(freqs).T.conj()), model

    def _smallest(self, model: Delays, band: Real, freqs: Real) -> Delays:
        """Take the degenerate part out of delays, which wrap at the inverse of the spacing."""
        if len(freqs) < 2:
            return model
        rate = 2 * np.pi * np.median(np.diff(freqs))
        turns = np.exp(1j * rate * model.delays)
        delays = np.angle(turns * np.exp(-1j * self.phases(turns))) / rate
        offsets = model.offsets + 2 * np.pi * band[len(band) // 2] * (model.delays - delays)
        return Delays(delays=delays, offsets=offsets)


def flipped(offsets: Real, good: Boolean) -> Boolean:
    """Mark the antennas whose sign is the opposite of most. None, if the offsets do not tell."""
    clear = good.any() and np.cos(2 * offsets[good]).mean() > _CLEAR_OFFSETS
    return good & (np.cos(offsets) < 0) & clear


def unit(values: Complex) -> Complex:
    """Return the values over their sizes, and zero where they are flagged."""
    values = np.where(usable(values), values, 0).astype(complex)
    return divide_or_zero(values, np.abs(values))


def _refined(phasors: Complex, steps: Real, slopes: Real) -> tuple[Real, Real]:
    """Climb Re Σ phasor × exp(−i(φ + θ·n)) for each row. Return θ and φ."""
    design, present = np.c_[steps, np.ones(len(steps))], phasors != 0
    outer = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    inverse = np.linalg.pinv((present @ outer).reshape(-1, *design.shape[1:] * 2), hermitian=True)
    best = np.c_[slopes, np.angle((phasors * np.exp(-1j * slopes @ steps.T)).sum(axis=1))]
    for _ in range(4):
        turned = phasors * np.exp(-1j * best @ design.T)
        agreement = np.maximum(divide_or_zero(turned.real.sum(axis=1), present.sum(axis=1)), 0.6)
        best += (inverse @ (turned.imag @ design)[..., None])[..., 0] / agreement[:, None]
    return best[:, :-1], best[:, -1]
