"""Steps in the antennas' gains: in their level, their phase or their delay."""

import attrs
import numpy as np

from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.reduction.events.changes import Changes, Series
from bayescal.reduction.relative.delays import Delays

# In χ²: the best of a thousand delays of a few hundred antennas gains under half of this by chance.
_CLEAR = 36.0
# Smaller changes of ln g are left to the gain model. Correlators step by 0.25 dB or more, which is
# 0.03, and a sky that drifts through the beam can mimic 0.01.
_LEAST_OWN, _LEAST_COMMON = 0.02, 0.01


@attrs.frozen(kw_only=True, eq=False)
class Step:
    """What multiplies the gains from one integration on.

    Attributes:
        row: That integration.
        level: The part of |g| that all antennas share.
        own: Shape (frequency, antenna): the rest, which is exactly 1 for most.
    """

    row: int
    level: float
    own: Complex

    @property
    def factors(self) -> Complex:
        """Shape (frequency, antenna)."""
        return self.level * self.own

    @property
    def changes_power(self) -> bool:
        """Whether it does more than turn some phases."""
        return bool(self.level != 1 or np.abs(np.abs(self.own) - 1).max() > 2 * _LEAST_OWN)

    @classmethod
    def fit(cls, series: Series, changes: Changes, row: int) -> "Step":
        """Explain a jump by as few antennas as will do, each time the one that helps most."""
        before, weights, freqs = changes.before[row], changes.weights[row], series.axes.freqs
        after, own = before + changes.jumps[row], np.ones((len(freqs), series.antennas), complex)
        earlier, level = (weights * np.abs(before) ** 2).sum(axis=0, keepdims=True), 1.0
        for _ in range(3 * series.antennas):
            rest = after / series.products(own)
            later = (weights * np.abs(rest) ** 2).sum(axis=0, keepdims=True)
            level = _common_level(series, earlier, later, own)
            spectra = series.by_antenna(weights * rest * before.conj()) / level**2
            old, new = (series.by_antenna(each)[:, 0] for each in (earlier, later / level**4))
            turns = Delays.fit(spectra, freqs).phasors(freqs)
            # Powers give the size without bias, for the noise steps with the signal.
            factors = np.sqrt(divide_or_zero(new, old))[:, None] * turns
            gains = (np.sqrt(new) - np.sqrt(old)) ** 2
            gains += 2 * (spectra * (turns.conj() - 1)).real.sum(axis=1)
            # One that has stepped is refined to the noise, since its neighbours' steps moved it.
            stepped, large = (own != 1).any(axis=0), np.abs(factors - 1).max(axis=1) > _LEAST_OWN
            gains *= np.where(stepped, gains > 1, large & (gains > _CLEAR))
            if not gains.any():
                break
            own[:, gains.argmax()] *= factors[gains.argmax()]
        own[:, np.abs(own - 1).max(axis=0) < _LEAST_OWN] = 1
        return cls(row=row, level=level, own=own)

    def undone(self, series: Series, changes: Changes, row: int) -> bool:
        """Tell whether the jump at another integration takes over half of it back."""
        expected = changes.before[row] * (1 / series.products(self.factors) - 1)
        weighted = changes.weights[row] * expected.conj()
        pull, power = ((weighted * each).real.sum() for each in (changes.jumps[row], expected))
        return bool(row != self.row and pull > power / 2)


def _common_level(series: Series, earlier: Real, later: Real, own: Complex) -> float:
    """Return the step that the baselines of the steady antennas share, or 1 if it is unclear."""
    steady = (own == 1).all(axis=0)[series.ends].all(axis=1) & (earlier[0] > 0)
    steady = steady if steady.any() else earlier[0] > 0
    logs = np.log(later[0, steady] / earlier[0, steady]) / 4
    if not abs(middle := np.median(logs)) > _LEAST_COMMON:
        return 1.0
    near = np.abs(logs - middle) <= 5 * np.median(np.abs(logs - middle))
    old, new = (each[0, steady][near].sum() for each in (earlier, later))
    return float((new / old) ** 0.25) if (np.sqrt(new) - np.sqrt(old)) ** 2 > _CLEAR else 1.0
