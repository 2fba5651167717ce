"""ln L from the matrix Γ of a pass over the groups. Evaluating it never touches the data.

With a factor s² on the covariance, and the templates' coefficients c ~ N(0, S) integrated out,

    ln L = −min_c (pᵀ Γ p / s² + cᵀ S⁻¹ c / 2) − ½ ln det(1 + 2 S Γ_cc / s²) − N ln s² − constant
"""

import attrs
import numpy as np

from bayescal.core.data import Boolean, Real
from bayescal.inference.likelihood import States

# Each state needs a matrix of templates by templates. For 100 templates, that is 40 MB a batch.
_BATCH = 500


@attrs.frozen(kw_only=True, eq=False)
class QuadraticExpansion:
    """ln L about one state, in the variables (ln A, Φ) of each cell.

    Attributes:
        value: ln L.
        gradient: Shape (cell, variable).
        curvature: Of −ln L in the gains' part of p.
        rates: Shape (cell,): how fast each cell's δ grows with its own ln A.
        common: Shape (cell,): how fast each cell's δ grows with the mean of ln A.
        shares: Shape (cell,): the weight of each cell in the mean of ln A.
        projection: As `QuadraticLikelihood` has it.
    """

    value: float
    gradient: Real
    curvature: Real
    rates: Real
    common: Real
    shares: Real
    projection: Real

    def precision(self, jacobian: Real, *, exact: bool) -> Real:
        """Return −∂² ln L for parameters with a Jacobian of shape (cell, variable, parameter)."""
        changes = jacobian.copy()
        changes[:, 0] *= self.rates[:, None]
        changes[:, 0] += np.outer(self.common, self.shares @ jacobian[:, 0])
        rows = _project(self.projection, changes)
        return rows.T @ self.curvature @ rows


def _project(projection: Real, changes: Real) -> Real:
    """Take changes from shape (cell, variable, n) to the gains' part of p, shape (entry, n)."""
    channels, _, slots = projection.shape
    by_channel = changes.reshape(slots, channels, -1).swapaxes(0, 1)
    projected = (projection @ by_channel).reshape(channels, -1, *changes.shape[1:])
    return projected.transpose(2, 1, 0, 3).reshape(-1, changes.shape[2])


@attrs.frozen(kw_only=True, eq=False)
class QuadraticLikelihood:
    """ln L, normalised, for batches of states. Their `variance` is that of the templates.

    Attributes:
        gram: Γ.
        constant: ln det πC, in the data's units.
        count: N, the number of complex data.
        noise_scale: The factor on σ with which Γ was summed.
        log_amplitude: Shape (cell,): ln A₀.
        slopes: Shape (cell, direction): Φ₀, in rad/m.
        in_time: Shape (function, slot): the ways in which the gains may change. The first is 1.
        live: Shape (slot, frequency): the cells that have data.
        baselines: Shape (baseline, direction), in m.
        reciprocal: Rows are slopes that change no phase, if there are such.
        data_power: Σ |d|²/σ².
        projection: Shape (frequency, function, slot): fits `in_time` to a channel's live cells.
    """

    gram: Real
    constant: float
    count: float
    noise_scale: float
    log_amplitude: Real
    slopes: Real
    in_time: Real
    live: Boolean
    baselines: Real
    reciprocal: Real | None
    data_power: float
    projection: Real = attrs.field(init=False)

    @projection.default
    def _least_squares(self) -> Real:
        return np.linalg.pinv(self.live.T[:, :, None] * self.in_time.T, rcond=1e-9)

    @property
    def _shares(self) -> Real:
        return self.live.ravel() / self.live.sum()

    def _growth(self, states: States) -> tuple[Real, Real]:
        """Return A/A₀ as a mean of shape (point, 1), and as ripples on it, (point, cell)."""
        logs = np.where(self.live.ravel(), states.log_amplitude - self.log_amplitude, 0)
        mean = (logs @ self._shares)[:, None]
        return np.exp(mean), np.exp((logs - mean) * self.live.ravel())

    def changes(self, states: States) -> Real:
        """Return δ and Φ − Φ₀, shape (point, cell, variable).

        The fitted sky makes up for a change of the mean A, so the ripples do not grow with that.
        """
        turns = states.slopes - self.slopes
        if self.reciprocal is not None:
            turns = turns - np.round(turns @ np.linalg.inv(self.reciprocal)) @ self.reciprocal
        mean, ripples = self._growth(states)
        return np.dstack([mean + ripples - 2, turns]) * self.live.reshape(-1, 1)

    def _solve(self, states: States) -> tuple[Real, Real, Real]:
        """Return ln L, the best p, and the precision of c in units of its prior."""
        free, widths = slice(1, 1 + states.variance.shape[1]), np.sqrt(states.variance)
        gains = _project(self.projection, np.moveaxis(self.changes(states), 0, 2)).T
        p = np.hstack([np.ones((len(states), 1)), np.zeros(widths.shape), gains])
        scale = (states.noise_scale / self.noise_scale)[:, None] ** 2
        slope = p @ self.gram / scale
        precision = 2 * self.gram[free, free] * (widths / scale)[:, :, None] * widths[:, None]
        precision += np.eye(widths.shape[1])
        gradient = 2 * widths * slope[:, free]
        deviates = np.linalg.solve(precision, gradient[..., None])[..., 0]
        value = ((gradient * deviates).sum(axis=1) - np.linalg.slogdet(precision)[1]) / 2
        value -= (p * slope).sum(axis=1) + self.count * np.log(scale[:, 0]) + self.constant
        p[:, free] = -widths * deviates
        return value, p, precision

    def __call__(self, states: States) -> Real:
        """Return ln L, shape (point,)."""
        starts = range(0, len(states), _BATCH)
        return np.concatenate([self._solve(states[n : n + _BATCH])[0] for n in starts])

    def misfit(self, state: States) -> float:
        """Return pᵀ Γ p at one state, for the best c."""
        p = self._solve(state)[1][0]
        return float(p @ self.gram @ p)

    def coefficients(self, state: States, rng: np.random.Generator | None = None) -> Real:
        """Return the posterior mean of c given one state, or with `rng` a draw."""
        _, (p,), (precision,) = self._solve(state)
        mean = p[1 : 1 + len(precision)]
        if rng is None:
            return mean
        deviates = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(len(mean)))
        return mean + np.sqrt(state.variance[0]) * deviates

    def expand(self, state: States) -> QuadraticExpansion:
        """Return ln L and its derivatives at one state."""
        (value,), (p,), (precision,) = self._solve(state)
        edge, changes = 1 + state.variance.shape[1], self.changes(state)[0]
        rows = 2 * self.gram[edge:] * (self.noise_scale / state.noise_scale[0]) ** 2
        coupling = rows[:, 1:edge] * np.sqrt(state.variance[0])
        (mean,), (rates,) = self._growth(state)
        by_function = (rows @ p).reshape(changes.shape[1], len(self.in_time), -1)
        gradient = np.einsum("vkf,fks->sfv", -by_function, self.projection).reshape(changes.shape)
        gradient[:, 0] = rates * gradient[:, 0] + self._shares * ((mean - rates) @ gradient[:, 0])
        return QuadraticExpansion(
            value=float(value),
            gradient=gradient,
            curvature=rows[:, edge:] - coupling @ np.linalg.solve(precision, coupling.T),
            rates=rates,
            common=mean - rates,
            shares=self._shares,
            projection=self.projection,
        )
