"""Leaving out the data of a block that cannot be calibrated, and saying why."""

import attrs
import numpy as np

from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.core.errors import InputError, NoDataError, counted
from bayescal.core.warning import CodedWarning
from bayescal.inference.start import SlopeSearch, cross_products, rough_amplitude

# In σ. A channel of noise alone has this much power once in 30,000.
_DETECTION = 4.0
# Leaving out a larger share of the data would leave nothing to fit, so the user is warned instead.
_HOPELESS = 0.9


@attrs.define(kw_only=True, eq=False)
class Screening:
    """The weights that remain, shape (time, frequency, group), and the reasons for the rest."""

    weights: Real
    warnings: list[str]
    notes: list[str] = attrs.field(factory=list)

    def _lost(self, before: Real, axes: tuple[int, int]) -> int:
        return int(np.count_nonzero(before.any(axis=axes) & ~self.weights.any(axis=axes)))

    def drop_unmodelled(self, known: Complex, pol: str) -> None:
        """Drop data whose known sky is NaN, and channels, times and groups where it is all zero."""
        before, modelled = self.weights, np.isfinite(known)
        weights, sizes = before * modelled, np.abs(np.where(modelled, known, 0))
        for axes in ((0, 2), (1, 2), (0, 1)):
            weights = weights * (weights * sizes).any(axis=axes, keepdims=True)
        if not weights.any():
            raise NoDataError(
                f"The known sky is zero, flagged or absent wherever there are {pol} data."
            )
        self.weights = weights
        if lost := self._lost(before, (0, 2)):
            self.warnings.append(
                CodedWarning(
                    "no_model", f"{counted(lost, 'channel')} flagged for want of a known sky."
                )
            )
        if lost := self._lost(before, (1, 2)):
            self.warnings.append(
                CodedWarning(
                    "no_model", f"{counted(lost, 'integration')} left out for want of a known sky."
                )
            )

    def drop_coarsely_modelled(self, data: Complex, known: Complex, error: Real | float) -> None:
        """Drop data whose model's interpolation `error`, in Jy, exceeds their noise."""
        gain = rough_amplitude(data, known, self.weights)[:, None]
        coarse = self.weights * (gain * error) ** 2 > 1
        share = coarse[self.weights > 0].mean()
        if share < _HOPELESS:
            self.weights = self.weights * ~coarse
        if share > 0.1:
            outcome = "Those are left out" if share < _HOPELESS else "The gains are unreliable"
            self.warnings.append(
                CodedWarning(
                    "model_coarse",
                    f"The model is sampled too coarsely in LST or frequency: for {share:.0%} of "
                    f"the data, its interpolation errs by more than the noise. {outcome}.",
                )
            )

    def count_lost_groups(self, before: Real) -> None:
        """Note the groups that the model lacks. That is a warning only if they are the most."""
        if lost := self._lost(before, (0, 1)):
            most = lost > self.weights.any(axis=(0, 1)).sum()
            (self.warnings if most else self.notes).append(
                CodedWarning(
                    "no_model",
                    f"{counted(lost, 'baseline group')} left out for want of a known sky.",
                )
            )

    def drop_short_groups(self, baselines: Real, length: float) -> None:
        """Drop the groups that are shorter than `length` in m."""
        lengths = np.hypot(*baselines[:, :2].T)
        if (longest := lengths[self.weights.any(axis=(0, 1))].max()) < length - 1e-3:
            raise InputError(
                f"No baseline with data reaches min_baseline = {length:g} m. The longest in the "
                f"fit is {longest:.1f} m."
            )
        self.weights = self.weights * (lengths >= length - 1e-3)

    def drop_unsolvable(self, search: SlopeSearch, slots: int, tolerance: float) -> None:
        """Drop the cells, of `slots` in time, whose baselines do not fix every slope."""
        present = self.weights.reshape(slots, -1, *self.weights.shape[1:]).sum(axis=1) > 0
        spread = np.linalg.eigvalsh(
            np.einsum("sfb,bi,bj->sfij", present, search.baselines, search.baselines)
        )
        solvable = spread[..., 0] > tolerance**2
        if lost := np.count_nonzero(present.any(axis=2) & ~solvable):
            self.warnings.append(
                CodedWarning(
                    "one_direction",
                    f"{counted(lost, 'gain')} flagged for want of baselines in two directions.",
                )
            )
        self.weights = self.weights * solvable[..., None]

    def drop_faint_channels(self, data: Complex, known: Complex, search: SlopeSearch) -> None:
        """Drop the channels without signal, unless most are so."""
        live = self.weights.any(axis=(0, 2))
        faint = live & (_significance(data, known, self.weights, search) < _DETECTION)
        if 0 < faint.sum() < live.sum() / 2:
            self.warnings.append(
                CodedWarning(
                    "no_signal",
                    f"{counted(faint.sum(), 'channel')} flagged for want of any signal.",
                )
            )
            self.weights = self.weights * ~faint[:, None]


def _significance(data: Complex, known: Complex, weights: Real, search: SlopeSearch) -> Real:
    """Return for each channel the number of σ at which it holds any signal."""
    count = 2 * np.count_nonzero(weights, axis=(0, 2))
    result = divide_or_zero(
        (weights * np.abs(data) ** 2).sum(axis=(0, 2)) - count, np.sqrt(2 * count)
    )
    products, norms = (
        cross_products(data, known, weights),
        np.sqrt((weights * np.abs(known) ** 2).sum(axis=(0, 2))),
    )
    for channel in np.flatnonzero((result < 2 * _DETECTION) & (norms > 0)):
        result[channel] = max(
            result[channel], search.peaks(products[channel])[1][0] / norms[channel]
        )
    return result
