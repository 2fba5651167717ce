"""How well each antenna agrees with its redundant groups."""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.core.data import Real, divide_or_zero
from bayescal.reduction.relative.window import WindowFit

WEAK_GAIN = 0.3
"""An antenna is uncorrelated if its correlation is under this share of the median antenna's."""

# With this much information on a gain, noise takes a sound one below `WEAK_GAIN` only at 5σ, even
# through a median, which has π/2 times the variance of a mean.
_ENOUGH_TO_JUDGE = np.pi / 2 * (5 / (1 - WEAK_GAIN)) ** 2


def median(values: Real, axis: int | tuple[int, ...] | None = None) -> Real:
    """Return the median of what is not NaN, and NaN if all is."""
    axes = list(range(np.ndim(values))) if axis is None else np.atleast_1d(axis).tolist()
    moved = np.moveaxis(np.asarray(values), axes, range(-len(axes), 0))
    rest = moved.shape[: moved.ndim - len(axes)]
    if not moved.size:
        return np.full(rest, np.nan)
    # A sort puts NaN last, and is many times quicker than numpy's own routine for this.
    ordered = np.sort(moved.reshape(*rest, -1))
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([counts - 1, counts], axis=-1) // 2, -1)
    with np.errstate(invalid="ignore"):
        return np.asarray(middle.mean(axis=-1))


@attrs.frozen(kw_only=True, eq=False)
class AntennaFit:
    """How each antenna fits its groups, in the samples that are free of interference.

    Attributes:
        chi2: Shape (antenna,): per degree of freedom; NaN without data.
        strength: Its correlation over the median antenna's; NaN if the noise hides that.
    """

    chi2: Real
    strength: Real

    @classmethod
    def of(cls, fits: Sequence[WindowFit]) -> "AntennaFit":
        """Sum over the quiet samples of some windows."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(fit, name) for fit in fits], axis=1)

        quiet = joined("chi2") > 0
        for values in (joined("chi2"), joined("power")):
            quiet &= values < 3 * median(values[quiet])
        misfits, freedoms = (joined(name)[quiet].sum(axis=0) for name in ("misfits", "freedoms"))
        sizes = np.abs(joined("gains")[quiet])
        strength = median(sizes / median(sizes, axis=1)[:, None], axis=0)
        return cls(
            chi2=np.where(freedoms > 0, divide_or_zero(misfits, freedoms), np.nan),
            strength=np.where(joined("signal")[quiet].sum() > _ENOUGH_TO_JUDGE, strength, np.nan),
        )
