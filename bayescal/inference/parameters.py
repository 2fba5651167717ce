"""The gains' coefficients as one vector, with their prior."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from bayescal.core.data import Boolean, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior, split_std
from bayescal.gains.basis import GainBasis, Modes


class GainParameters:
    """Maps coefficients x to ln A and the slopes of each cell.

    x holds the additive modes of A, the modes of ln A, and then the slope modes of each direction.
    Modes that touch no data are left out, since their priors integrate to one.

    Args:
        basis: The modes.
        live: Shape (slot, frequency): the cells that have data.
        reciprocal: Rows are the slopes, in rad/m, that change no phase.
    """

    def __init__(self, basis: GainBasis, live: Boolean, reciprocal: Real) -> None:
        self.basis, self.live, self.reciprocal = basis, live.ravel(), reciprocal
        self.spreads: dict[str, float | Prior] = {}
        self._shape = live.shape
        self._labels: list[tuple[str, Real]] = []
        self._additive, additive = self._columns(basis.amplitude, "amplitude")
        self._logarithmic, logarithmic = self._columns(basis.log_amplitude, "log_amplitude")
        self._slope, slope = self._columns(basis.slope, "slope")
        owners = np.array(additive + logarithmic + slope * len(reciprocal), dtype=str)
        self.size, self.free = len(owners), owners == ""
        if not self.size:
            raise InputError("The gain model has no modes on these data.")
        self._owned = {name: owners == name for name in self.spreads}
        self._cuts = (len(additive), len(additive) + len(logarithmic))

        positions = np.arange(self.size)
        _, self._free_logs, free_slopes = (
            part[self.free[part]] for part in np.split(positions, self._cuts)
        )
        self._free_slopes = free_slopes.reshape(len(reciprocal), -1).T
        log_range, cell = np.ptp(np.log(basis.limits)), abs(np.linalg.det(reciprocal))
        self._log_volume = len(self._free_logs) * np.log(log_range) + len(
            self._free_slopes
        ) * np.log(cell)
        self.flat_precision = np.zeros(self.size)
        """1/variance of the uniform priors. It keeps the Laplace fit proper where data are weak."""
        self.flat_precision[self._free_logs] = 12 / log_range**2
        self.flat_precision[free_slopes] = 12 / cell ** (2 / len(reciprocal))

    def _columns(self, families: tuple[Modes, ...], kind: str) -> tuple[Real, list[str]]:
        """Return the modes as columns over cells, and the name of each one's std ("" if free)."""
        columns: list[Real] = [np.empty((self.live.size, 0))]
        owners = []
        for modes in families:
            std, sizes = (None, 1.0) if modes.std is None else split_std(modes.std)
            flat = np.broadcast_to(modes.shapes * sizes, (*self._shape, modes.shapes.shape[-1]))
            flat = flat.reshape(self.live.size, -1)
            used = flat[self.live].any(axis=0)
            columns.append(flat[:, used])
            name = "" if std is None else f"gains.{modes.name}"
            # A fitted std is shared by name. Fixed ones that happen to share a name stay apart.
            while std is not None and self.spreads.setdefault(name, std) != std:
                name += "'"
            owners += [name] * columns[-1].shape[1]
            stem = "free" if std is None else modes.name.removesuffix("std").rstrip("_")
            self._labels.append((f"{kind}.{stem or 'modes'}", np.where(used, sizes, np.nan)))
        return np.hstack(columns), owners

    def by_family(self, x: Real) -> dict[str, Real]:
        """Split x, shape (point, size), into each family's coefficients, NaN for unused modes.

        A slope's have a further axis before the last, of its directions.
        """
        directions, found, start = len(self.reciprocal), dict[str, Real](), 0
        rest = x[:, self._cuts[1] :].reshape(len(x), directions, -1)
        for label, sizes in self._labels:
            used, slope = np.isfinite(sizes), label.startswith("slope")
            source, first = (rest, start - self._cuts[1]) if slope else (x, start)
            values = np.zeros((*source.shape[:-1], len(sizes)))
            values[..., used] = source[..., first : first + used.sum()]
            while label in found:
                label += "'"
            found[label], start = values * sizes, start + int(used.sum())
        return found

    @property
    def free_slope_modes(self) -> Real:
        """The cells that each free slope moves together, shape (mode, cell)."""
        return self._slope[:, self._free_slopes[:, 0] - self._cuts[1]].T

    def _amplitude(self, x: Real) -> Real:
        return self.basis.mean + x[..., : self._cuts[0]] @ self._additive.T

    def gains(self, x: Real) -> tuple[Real, Real]:
        """Return ln A, (point, cell), and slopes, (point, cell, direction), for x, (point, size).

        ln A is NaN where A is not positive.
        """
        first, second = self._cuts
        amplitude = np.where(self.live, self._amplitude(x), 1)
        log_amplitude = np.log(np.where(amplitude > 0, amplitude, np.nan))
        log_amplitude += x[:, first:second] @ self._logarithmic.T
        slopes = x[:, second:].reshape(len(x) * len(self.reciprocal), -1) @ self._slope.T
        return log_amplitude, slopes.reshape(len(x), len(self.reciprocal), -1).swapaxes(1, 2)

    def jacobian(self, x: Real) -> Real:
        """Return ∂(ln A, slopes)/∂x at one x, shape (cell, variable, size)."""
        (first, second), width = self._cuts, self._slope.shape[1]
        result = np.zeros((self.live.size, 1 + len(self.reciprocal), self.size))
        result[:, 0, :first] = (
            self._additive / np.where(self.live, self._amplitude(x), np.inf)[:, None]
        )
        result[:, 0, first:second] = self._logarithmic
        for direction in range(len(self.reciprocal)):
            start = second + direction * width
            result[:, 1 + direction, start : start + width] = self._slope
        return result

    def precision(self, values: Mapping[str, Real]) -> Real:
        """Return 1/std² of the Gaussian priors, zero for free modes, shape (point, size)."""
        result = np.zeros((len(next(iter(values.values()))), self.size))
        for name, owned in self._owned.items():
            result[:, owned] = values[name][:, None] ** -2.0
        return result

    def log_prior(self, x: Real, precision: Real) -> Real:
        """Return the normalised log prior within the bounds, shape (point,)."""
        normalisation = np.log(precision[:, ~self.free] / (2 * np.pi)).sum(axis=1)
        return (normalisation - (precision * x**2).sum(axis=1)) / 2 - self._log_volume

    def within_bounds(self, x: Real, centre: Real) -> Boolean:
        """Mark the points within the uniform priors. Slopes repeat, so their range is centred."""
        low, high = np.log(self.basis.limits)
        logs = x[:, self._free_logs] + np.log(self.basis.mean)
        turns = (x - centre)[:, self._free_slopes] @ np.linalg.inv(self.reciprocal)
        return ((logs >= low) & (logs <= high)).all(axis=1) & (np.abs(turns) <= 0.5).all(
            axis=(1, 2)
        )

    def from_cube(self, shares: Real, precision: Real, centre: Real) -> Real:
        """Map the unit cube onto the prior, with the ranges that `within_bounds` has."""
        x = ndtri(shares) / np.sqrt(np.where(self.free, 1, precision))
        low, high = np.log(self.basis.limits) - np.log(self.basis.mean)
        x[:, self._free_logs] = low + (high - low) * shares[:, self._free_logs]
        turns = shares[:, self._free_slopes] - 0.5
        x[:, self._free_slopes] = centre[self._free_slopes] + turns @ self.reciprocal
        return x

    def nearest(self, log_amplitude: Real, slopes: Real, precision: Real) -> tuple[Real, float]:
        """Fit x to rough gains of each cell. Return it with its misfit, prior included."""
        errors = np.r_[0.05, np.full(len(self.reciprocal), 0.01 * np.abs(self.reciprocal).max())]
        weights = self.live[:, None] / errors

        def misfit(x: Real) -> tuple[Real, float]:
            fitted = self.gains(x[None])
            residual = (
                np.c_[log_amplitude - fitted[0][0], slopes - fitted[1][0]] * weights
            ).ravel()
            return residual, float(residual @ residual + precision @ x**2)

        x = np.zeros(self.size)
        for _ in range(6 if self._cuts[0] else 1):
            residual, before = misfit(x)
            design = (self.jacobian(x) * weights[..., None]).reshape(-1, self.size)
            normal = design.T @ design + np.diag(precision + 1e-9 * self.flat_precision)
            step = np.linalg.solve(normal, design.T @ residual - precision * x)
            x = next(
                (x + step / 2**n for n in range(30) if misfit(x + step / 2**n)[1] <= before), x
            )
        return x, misfit(x)[1]
