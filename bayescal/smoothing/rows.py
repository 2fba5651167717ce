"""Medians, means and interpolation along the last axis, for many rows that have different gaps."""

from collections.abc import Iterator

import attrs
import numpy as np

from bayescal.core.compiled import kernel
from bayescal.core.data import Boolean, Integer, Real, divide_or_zero


def quantile_of(values: Real, seen: Boolean, share: float = 0.5, empty: float = 0.0) -> Real:
    """Return the median, or another quantile, of what is seen. A row with nothing gets `empty`."""
    ordered, last = np.where(seen, values, np.inf), np.count_nonzero(seen, axis=-1) - 1
    ordered.sort()
    place = share * np.maximum(last, 0)[..., None]
    ends = np.concatenate([np.floor(place), np.ceil(place)], axis=-1).astype(int)
    pairs = np.where(last[..., None] < 0, 0, np.take_along_axis(ordered, ends, -1))
    low, high = np.moveaxis(pairs, -1, 0)
    return np.where(last < 0, empty, low + (high - low) * (place[..., 0] % 1))


def any_of(marks: Boolean) -> Boolean:
    """Mark the rows that have a mark."""
    return np.asarray(marks.any(axis=-1))


def mean_of(values: Real, seen: Boolean) -> Real:
    """Return the mean of what is seen, or zero."""
    return divide_or_zero(np.where(seen, values, 0).sum(axis=-1), seen.sum(axis=-1))


def variance_of(values: Real, seen: Boolean) -> Real:
    """Return the variance of what is seen, or zero."""
    return mean_of((values - mean_of(values, seen)[..., None]) ** 2, seen)


def alike(keys: np.ndarray) -> Iterator[Integer]:
    """Index each set of rows that have the same key, which may be an array."""
    sets: dict[bytes, list[int]] = {}
    for row, key in enumerate(keys):
        sets.setdefault(key.tobytes(), []).append(row)
    return map(np.array, sets.values())


def blurred(values: Real, widths: Real | float) -> Real:
    """Convolve each row with a Gaussian whose σ is its width, in points. The ends are mirrors."""
    rows = np.ascontiguousarray(values, dtype=float).reshape(-1, values.shape[-1])
    out = np.zeros(rows.shape)
    _blur(rows, np.full(values.shape[:-1], widths, dtype=float).ravel(), out)
    return out.reshape(values.shape)


@kernel
def _blur(rows: Real, widths: Real, out: Real) -> None:
    count, taps = rows.shape[1], np.empty(0)
    for row in range(len(rows)):
        # Beyond 4σ lies less than one part in 10,000.
        half = int(4 * widths[row] + 0.5)
        if row == 0 or widths[row] != widths[row - 1]:
            taps, total = np.empty(2 * half + 1), 0.0
            for tap in range(len(taps)):
                taps[tap] = np.exp(-0.5 * ((tap - half) / widths[row]) ** 2)
                total += taps[tap]
            for tap in range(len(taps)):
                taps[tap] /= total
        padded, target = np.empty(count + 2 * half), out[row]
        for point in range(len(padded)):
            place = point - half
            while not 0 <= place < count:
                place = -1 - place if place < 0 else 2 * count - 1 - place
            padded[point] = rows[row, place]
        for tap in range(len(taps)):
            weight, source = taps[tap], padded[tap:]
            for point in range(count):
                target[point] += weight * source[point]


@attrs.frozen(kw_only=True, eq=False)
class Gaps:
    """The points that some rows lack. Each attribute has one entry for each, as a flat index.

    Attributes:
        places: The points themselves.
        before: The nearest that is seen on the left, or else on the right. An empty row has none,
            and is left as it is.
        after: The nearest on the right, or else on the left.
    """

    places: Integer
    before: Integer
    after: Integer

    @classmethod
    def of(cls, seen: Boolean) -> "Gaps":
        """Find those of some marks."""
        known, count = np.flatnonzero(seen), seen.shape[-1]
        places = np.flatnonzero(~seen & seen.any(axis=-1, keepdims=True))
        following = np.searchsorted(known, places)
        before, after = (known.take(following + step, mode="clip") for step in (-1, 0))
        before = np.where(before // count == places // count, before, after)
        after = np.where(after // count == places // count, after, before)
        return cls(places=places, before=before, after=after)

    def filled(self, values: Real) -> Real:
        """Return a copy with straight lines across the gaps, and level ones at the ends."""
        flat, shares = values.flatten(), self.places - self.before
        rises = flat[self.after] - flat[self.before]
        flat[self.places] = flat[self.before] + divide_or_zero(
            rises * shares, (self.after - self.before).astype(float)
        )
        return flat.reshape(values.shape)

    def unwrapped(self, angles: Real) -> Real:
        """Unwrap the angles that are seen, and fill the gaps."""
        flat = angles.flatten()
        flat[self.places] = flat[self.before]
        return self.filled(np.unwrap(flat.reshape(angles.shape)))
