"""A gain model as a prior on each antenna's θ = ln g."""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Axes, Boolean, Complex, Inexact, Integer, Real
from bayescal.gains.basis import GainBasis
from bayescal.gains.feed import condensed
from bayescal.inference.antennas.modes import from_planes

# The standard deviation of a part that is not to be fitted. It is far below any error.
_FIXED = 1e-9
# exp(θ) is far from linear beyond this change in θ.
_LONGEST_STEP = 1.0


@attrs.frozen(kw_only=True, eq=False)
class AntennaPrior:
    """θ = level + Σ_k c_k shape_k, with complex c_k that are independent for each antenna.

    Attributes:
        shapes: Real, shape (time or 1, frequency, mode).
        level: The constant in ln |g|.
        stds: Shape (2, mode): of Re c and Im c. A free one is uniform over √(2π) times this, where
            it has the density that a Gaussian has at its peak.
        free: The same shape: marks those that are uniform.
    """

    shapes: Real
    level: float
    stds: Real
    free: Boolean

    @classmethod
    def of(cls, basis: GainBasis, axes: Axes, times: Integer, channels: Integer) -> "AntennaPrior":
        """Take some times and channels of a basis that has numbers for its priors.

        Since A = |g|², ln |g| gets half of each mode of ln A, and the phase gets the same modes.
        Whatever the model, each antenna has a free phase and a free delay.
        """
        rows = times if basis.slots > 1 else np.zeros(1, int)
        families = [*basis.amplitude, *basis.log_amplitude]
        ranges = np.array([np.log(basis.limits[1] / basis.limits[0]) / 2, 2 * np.pi])
        shapes: list[Real] = [np.empty((len(rows), len(channels), 0))]
        stds, free = [], []
        for modes in families:
            values = modes.shapes[rows if len(modes.shapes) > 1 else 0 * rows][:, channels]
            used = values.any(axis=(0, 1))
            sizes = np.ones((2, values.shape[2])) * (
                ranges[:, None] / np.sqrt(2 * np.pi)
                if modes.std is None
                else np.asarray(modes.std) / (2 * basis.mean if modes in basis.amplitude else 2)
            )
            shapes.append(values[..., used])
            stds += list(sizes.T[used])
            free += [(modes.std is None,) * 2] * used.sum()
        # A delay repeats when it turns the phase once from one channel to the next.
        steps = (axes.freqs - axes.freqs.mean()) / np.diff(axes.freqs).min(initial=np.inf)
        for phase in (np.ones(len(channels)), steps[channels]):
            column = np.broadcast_to(phase[:, None], (len(rows), len(channels), 1))
            if not _spans(np.dstack(shapes)[..., [each[1] for each in free]], column):
                shapes.append(column)
                stds.append((_FIXED, np.sqrt(2 * np.pi)))
                free.append((False, True))
        return cls(
            shapes=np.dstack(shapes),
            level=np.log(basis.mean) / 2,
            stds=np.transpose(stds),
            free=np.transpose(free),
        )

    @cached_property
    def courses(self) -> Real:
        """Orthogonal functions of time that span the shapes, shape (time or 1, course).

        The first is 1, and each has an RMS of 1.
        """
        slots = len(self.shapes)
        changes = condensed((self.shapes - self.shapes.mean(axis=0)).reshape(slots, -1))
        return np.c_[np.ones(slots), changes * np.sqrt(slots) / np.linalg.norm(changes, axis=0)]

    @cached_property
    def plain(self) -> bool:
        """Whether the coefficients are θ itself, channel by channel, as those of free gains are."""
        slots, channels, modes = self.shapes.shape
        return slots == 1 and channels == modes and np.array_equal(self.shapes[0], np.eye(modes))

    def in_modes(self, matrices: Real, courses: Real) -> Real:
        """Turn quadratic forms in course × frequency into those in the coefficients."""
        if self.plain and len(courses) == 1:
            return matrices
        shapes = self.along(courses)
        return shapes.T @ matrices @ shapes

    def along(self, courses: Real) -> Real:
        """Return the shapes in terms of some `courses`, shape (course × frequency, mode)."""
        parts = np.tensordot(courses.T / len(courses), self.shapes, axes=1)
        return parts.reshape(-1, self.shapes.shape[2])

    def change(self, coefficients: Complex) -> Complex:
        """Return Σ c shape, shape (..., time or 1, frequency), for c of shape (..., mode)."""
        if self.plain:
            return coefficients[..., None, :]
        flat = self.shapes.reshape(-1, self.shapes.shape[2]).T
        values = coefficients.real @ flat + 1j * (coefficients.imag @ flat)
        return values.reshape(*coefficients.shape[:-1], *self.shapes.shape[:2])

    def tempered(self, steps: Complex) -> Complex:
        """Turn the steps of a linear fit, shape (antenna, mode), into safe ones for exp(θ).

        If all modes are free, each scales its own cells, and the fit asks for a factor of 1 + step.
        """
        if self.free.all():
            sizes = np.abs(1 + steps).clip(np.exp(-_LONGEST_STEP), np.exp(_LONGEST_STEP))
            return np.log(sizes) + 1j * np.angle(1 + steps)
        largest = np.abs(self.change(steps)).max(axis=(1, 2))
        return steps / np.maximum(largest / _LONGEST_STEP, 1)[:, None]

    def project(self, values: Complex) -> Complex:
        """Apply the adjoint of `change` to values of shape (antenna, time or 1, frequency)."""
        flat = values.reshape(len(values), -1)
        return flat if self.plain else flat @ self.shapes.reshape(-1, self.shapes.shape[2])


def _spans(shapes: Real, column: Real) -> bool:
    flat, wanted = shapes.reshape(column.size, -1), column.ravel()
    rest = wanted - flat @ np.linalg.lstsq(flat, wanted)[0]
    return bool(np.linalg.norm(rest) <= 1e-6 * np.linalg.norm(wanted))


def as_real(values: Inexact) -> Real:
    """Put the imaginary parts after the real ones, along the last axis."""
    return np.concatenate([values.real, values.imag], axis=-1)


def as_complex(values: Real) -> Complex:
    """Undo `as_real`."""
    return from_planes(np.split(values, 2, axis=-1))
