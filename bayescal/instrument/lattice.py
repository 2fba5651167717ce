"""The grid that an array's baselines lie on, which decides how phase slopes wrap."""

import itertools

import attrs
import numpy as np

from bayescal.core.data import Integer, Real

# Any baselines fit a grid that is fine enough, so none is accepted below this fraction of the
# shortest baseline. At that limit, each slope must already be searched over six times the range.
_FINEST_FRACTION = 1 / 6


@attrs.frozen(kw_only=True, eq=False)
class Lattice:
    """A grid of baselines in the plane or along a line.

    Attributes:
        basis: Shape (rank, 2): its shortest independent vectors, east and north in m.
        exact: Whether all baselines lie on it. If not, it is spanned by the shortest ones and
            serves only to bound the slopes.
        offsets: Shape (subarray, 2), in m: how far a step to each subarray leads off the grid.
            Such a step has a phase of its own. In the fit, that is one more slope, along a further
            direction in which the step is as long as the shortest baseline.
    """

    basis: Real
    exact: bool
    offsets: Real = attrs.field(factory=lambda: np.empty((0, 2)))

    @classmethod
    def of(cls, baselines: Real, tolerance: float) -> "Lattice":
        """Find the coarsest grid that holds baselines of shape (baseline, 2 or 3), in m."""
        vectors = baselines[np.argsort(np.hypot(*baselines[:, :2].T), kind="stable"), :2]
        finest = max(_FINEST_FRACTION * np.hypot(*vectors[0]), 2 * tolerance)
        basis, shortest = vectors[:1], vectors[:1]
        along = vectors[-1] / np.hypot(*vectors[-1])
        if np.abs(vectors @ [-along[1], along[0]]).max() > tolerance:
            areas = np.abs(vectors @ [-vectors[0, 1], vectors[0, 0]])
            second = np.argmax(areas > min(tolerance * np.hypot(*vectors[0]), areas.max() / 2))
            basis = shortest = _reduce([vectors[0], vectors[second]], tolerance)
        for count, vector in enumerate(vectors, start=1):
            if np.hypot(*_remainder(vector, basis)) > tolerance:
                basis = _reduce([*basis, vector], tolerance)
                if len(basis) != len(shortest) or np.hypot(*basis[0]) < finest:
                    return cls(basis=shortest, exact=False)
            # Refitting as the baselines lengthen keeps errors in the basis from adding up.
            steps = np.round(vectors[:count] @ np.linalg.pinv(basis))
            basis = basis + np.linalg.lstsq(steps, vectors[:count] - steps @ basis)[0]
        if np.hypot(*_remainder(vectors, basis).T).max() > tolerance:
            return cls(basis=shortest, exact=False)
        return cls(basis=basis, exact=True)

    @classmethod
    def split(cls, baselines: Real, steps: Integer, rank: int, tolerance: float) -> "Lattice":
        """Find the grid from the baselines' whole steps: `rank` within it, then to subarrays."""
        vectors = np.linalg.lstsq(steps, baselines[:, :2])[0]
        basis = _reduce(list(vectors[:rank]), tolerance)
        return cls(basis=basis, exact=True, offsets=_remainder(vectors[rank:], basis))

    @property
    def directions(self) -> Real:
        """Orthonormal directions along which a slope is measurable, shape (rank, 2)."""
        if len(self.basis) == 2:
            return np.eye(2)
        along = self.basis / np.linalg.norm(self.basis)
        return along * np.sign(along.flat[np.abs(along).argmax()])

    @property
    def step_length(self) -> float:
        """The length in m that a step to a subarray has in the fit."""
        return float(np.hypot(*self.basis[0]))

    def along(self, vectors: Real, steps: Integer) -> Real:
        """Return the lengths in m on which the fit's slopes act, for vectors and their steps."""
        return np.c_[vectors @ self.directions.T, self.step_length * steps]

    @property
    def reciprocal(self) -> Real:
        """The fit's slopes that change no phase, in rad/m: the rows of a square matrix."""
        steps = np.eye(len(self.basis) + len(self.offsets), dtype=int)[:, len(self.basis) :]
        return 2 * np.pi * np.linalg.inv(self.along(np.r_[self.basis, self.offsets], steps)).T

    def to_gains(self, slopes: Real) -> Real:
        """Turn the fit's slopes, on the last axis, into tip, tilt and each subarray's phase."""
        within, between = np.split(slopes, [len(self.basis)], axis=-1)
        return np.concatenate([within @ self.directions, between * self.step_length], axis=-1)

    def to_slopes(self, gains: Real) -> Real:
        """Undo `to_gains`."""
        within, between = np.split(gains, [2], axis=-1)
        return np.concatenate([within @ self.directions.T, between / self.step_length], axis=-1)

    def snap(self, vectors: Real, tolerance: float, steps: Integer | None = None) -> Real:
        """Return the east and north parts of vectors, moved onto the grid where they are near it.

        Redundant calibration is blind to slopes across this ideal grid, not across the surveyed
        positions. `steps`, shape (vector, subarray), are needed if there are subarrays.
        """
        within = vectors[:, :2] if steps is None else vectors[:, :2] - steps @ self.offsets
        remainder = _remainder(within, self.basis)
        near = self.exact & (np.hypot(*remainder.T) <= 2 * tolerance)
        return vectors[:, :2] - remainder * near[:, None]


def _remainder(vectors: Real, basis: Real) -> Real:
    return vectors - np.round(vectors @ np.linalg.pinv(basis)) @ basis


def _reduce(generators: list[Real], tolerance: float) -> Real:
    """Euclid's algorithm for vectors: shorten each by the others until none can be."""
    vectors = sorted(generators, key=np.linalg.norm)
    while True:
        for short, long in itertools.combinations(range(len(vectors)), 2):
            choices = [np.array(vectors[short : short + 1])]
            if long == 2:
                choices.append(np.array(vectors[:2]))
            best = min((_remainder(vectors[long], basis) for basis in choices), key=np.linalg.norm)
            if np.linalg.norm(best) < np.linalg.norm(vectors[long]) * (1 - 1e-9):
                vectors[long] = best
                break
        else:
            return np.array(vectors)
        vectors = sorted((v for v in vectors if np.linalg.norm(v) > tolerance), key=np.linalg.norm)
