"""The likelihood of the gains, with the fitted sky integrated out.

With data d and known visibilities v divided by σ, sky modes U of prior variance S, a noise scale n
and g = A exp(−iΦ·b):

    r = d − g v        y = Re (gU)ᴴ r        Υ = n² S⁻¹ + Re (gU)ᴴ (gU)
    ln L = −(|r|² − yᵀ Υ⁻¹ y) / 2n² − ½ ln det(Υ S / n²) − Σ ln 2πn²σ²

A *cell* is a channel, or a channel of one integration if the gains change in time. All baselines of
a cell share A, so Υ = n² S⁻¹ + Σ A² G with G fixed for each cell, and |r|² and y need only sums
that are taken once. Evaluating ln L never touches the data.
"""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.linalg import lapack

from bayescal.core.data import Complex, Index, Integer, Number, Real

# This bounds the working arrays of one batch of states, however many a sampler asks for at once.
_BATCH_BYTES = 100e6
# A matrix product gains nothing from more rows than this, and fewer may stay in the cache.
_MOST_STATES = 64


@attrs.frozen(kw_only=True, eq=False)
class States:
    """A batch of trial gains and hyperparameters.

    Attributes:
        log_amplitude: Shape (point, cell).
        slopes: Shape (point, cell, direction), in rad/m.
        noise_scale: Shape (point,).
        variance: Shape (point, mode).
        spectral_factors: Shape (point, cell, family): a factor on each family of modes, which
            carries a trial spectrum. None means 1.
    """

    log_amplitude: Real
    slopes: Real
    noise_scale: Real
    variance: Real
    spectral_factors: Real | None = None

    def __len__(self) -> int:
        return len(self.noise_scale)

    def __getitem__(self, points: Index) -> "States":
        values = attrs.asdict(self, recurse=False)
        return States(**{name: part[points] for name, part in values.items() if part is not None})


@attrs.frozen(kw_only=True, eq=False)
class Expansion:
    """ln L about one state, in the variables (ln A, Φ) of each cell.

    Attributes:
        value: ln L.
        gradient: Shape (cell, variable).
        curvature: Shape (2, cell, variable, variable): of −ln L with the sky held fixed. The first
            is Gauss–Newton's and the second keeps the terms in the residual.
        coupling: Shape (2, cell, variable, mode): likewise, between the gains and the sky.
        factor: The lower Cholesky factor of Υ / n², the precision of the sky.
        sky: The posterior mean of the modes' coefficients.
    """

    value: float
    gradient: Real
    curvature: Real
    coupling: Real
    factor: Real
    sky: Real

    def precision(self, jacobian: Real, *, exact: bool) -> Real:
        """Return −∂² ln L for parameters with a Jacobian of shape (cell, variable, parameter).

        The sky is eliminated by a Schur complement. The slight curvature of ln det Υ is left out.
        """
        flat = jacobian.reshape(-1, jacobian.shape[-1])
        result = flat.T @ (self.curvature[int(exact)] @ jacobian).reshape(flat.shape)
        if len(self.sky):
            mixed = self.coupling[int(exact)].reshape(len(flat), -1).T @ flat
            absorbed = linalg.solve_triangular(self.factor, mixed, lower=True, check_finite=False)
            result -= absorbed.T @ absorbed
        return result


def to_cells(values: NDArray[Number], slots: int) -> NDArray[Number]:
    """Rearrange (time, frequency, baseline, ...) as (cell, baseline, time within cell, ...)."""
    times, channels, baselines, *rest = values.shape
    split = values.reshape(slots, times // slots, channels, baselines, *rest)
    return np.moveaxis(split, 1, 3).reshape(slots * channels, baselines, times // slots, *rest)


def from_cells(values: NDArray[Number], slots: int) -> NDArray[Number]:
    """Undo `to_cells`."""
    cells, baselines, within, *rest = values.shape
    split = values.reshape(slots, cells // slots, baselines, within, *rest)
    return np.moveaxis(split, 3, 1).reshape(slots * within, cells // slots, baselines, *rest)


class MarginalLikelihood:
    """ln L, normalised, for batches of states.

    Args:
        data: Shape (cell, baseline, time within cell).
        known: The same shape.
        weights: The same shape, 1/σ²; zero means flagged.
        baselines: Shape (baseline, direction), in m.
        modes: Shape (cell, baseline, time within cell, mode). It is kept, not copied.
        families: The sizes of the consecutive families of modes that share a spectral factor.
    """

    def __init__(
        self,
        *,
        data: Complex,
        known: Complex,
        weights: Real,
        baselines: Real,
        modes: Complex,
        families: Sequence[int] = (),
    ) -> None:
        self.data, self.known, self.weights = data, known, weights
        self.baselines, self.modes = baselines, modes
        self.rank = modes.shape[-1]
        self.count = int(np.count_nonzero(weights))
        self._normalisation = float(np.log(weights[weights > 0] / (2 * np.pi)).sum())
        self._family = np.repeat(np.arange(len(families) or 1), families or self.rank)

        self.data_power = float((weights * np.abs(data) ** 2).sum())
        self._known_power = (weights * np.abs(known) ** 2).sum(axis=(1, 2))
        self._cross = (weights * data * known.conj()).sum(axis=2)
        on_data, on_known = np.moveaxis(self._project(data, known), 2, 0)
        # y is one real matrix product with (Re g, Im g, A²).
        self._to_sky = np.concatenate(
            [on_data.real, -on_data.imag, -on_known.real.sum(axis=1, keepdims=True)], axis=1
        )
        self._pack(len(families))

    def _project(self, *vectors: Complex) -> Complex:
        """Return Σ_time weight × vector* × U, shape (cell, baseline, vector, mode)."""
        return np.stack([self.weights * vector.conj() for vector in vectors], axis=2) @ self.modes

    def _pack(self, families: int) -> None:
        """Store each G in LAPACK's rectangular full packed form: half the memory, at full speed."""
        rank = self.rank
        positions = np.arange(rank * rank, dtype=float).reshape(rank, rank)
        self._layout = lapack.dtrttf(positions, uplo="L")[0].astype(int) if rank else np.arange(0)
        rows, columns = np.divmod(self._layout, max(rank, 1))
        self._diagonal = np.flatnonzero(rows == columns)[np.argsort(rows[rows == columns])]
        self._multiplicity = np.where(rows == columns, 1.0, 2.0)
        self._parts: list[tuple[int, int, slice | Integer]] = [(0, 0, slice(None))]
        if families > 1:
            self._parts = [
                (i, j, np.flatnonzero((self._family[columns] == i) & (self._family[rows] == j)))
                for i, j in itertools.combinations_with_replacement(range(families), 2)
            ]
        self._grams = [
            np.empty((len(self.data), len(self._layout[where]))) for *_, where in self._parts
        ]
        for cell in range(len(self.data) if rank else 0):
            packed = self.gram(cell).ravel()[self._layout]
            for (*_, where), grams in zip(self._parts, self._grams, strict=True):
                grams[cell] = packed[where]

    def gram(self, cell: int) -> Real:
        """Return G = Re Uᴴ U of one cell, shape (mode, mode)."""
        whitened = (np.sqrt(self.weights[cell])[..., None] * self.modes[cell]).reshape(
            -1, self.rank
        )
        stacked = np.concatenate([whitened.real, whitened.imag])
        return stacked.T @ stacked

    def variances(self, states: States) -> Real:
        """Return S, shape (point, mode)."""
        return states.variance

    def gains(self, states: States) -> Complex:
        """Return g, shape (point, cell, baseline)."""
        return np.exp(states.log_amplitude[..., None] - 1j * (states.slopes @ self.baselines.T))

    def sums(self, states: States) -> tuple[Real, Real]:
        """Return ln L as it would be without a fitted sky, shape (point,), and y, (point, mode)."""
        gains, power = self.gains(states), np.exp(2 * states.log_amplitude)
        overlap = gains.reshape(len(states), -1) @ self._cross.conj().ravel()
        misfit = self.data_power - 2 * overlap.real + power @ self._known_power
        scale = states.noise_scale**2
        value = self._normalisation - misfit / (2 * scale) - self.count * np.log(scale)
        drivers = np.concatenate([gains.real, gains.imag, power[..., None]], axis=2)
        if states.spectral_factors is None:
            return value, np.tensordot(drivers, self._to_sky, axes=2)
        by_cell = drivers.swapaxes(0, 1) @ self._to_sky
        return value, np.einsum("cpm,pcm->pm", by_cell, states.spectral_factors[..., self._family])

    def _cell_factors(self, states: States) -> list[Real]:
        """For each part of Υ, the factor on each cell's G, shape (point, cell)."""
        power = np.exp(2 * states.log_amplitude)
        if states.spectral_factors is None:
            return [power] * len(self._parts)
        return [
            power * states.spectral_factors[..., i] * states.spectral_factors[..., j]
            for i, j, _ in self._parts
        ]

    def _packed_precisions(self, states: States) -> Real:
        factors = self._cell_factors(states)
        if len(self._parts) == 1:
            packed = factors[0] @ self._grams[0]
        else:
            packed = np.empty((len(states), len(self._layout)))
            for (*_, where), factor, grams in zip(self._parts, factors, self._grams, strict=True):
                packed[:, where] = factor @ grams
        packed[:, self._diagonal] += states.noise_scale[:, None] ** 2 / self.variances(states)
        return packed

    def _solve(self, states: States) -> tuple[Real, Real, Real]:
        """Return ln L, the packed Cholesky factors R of Υ, and R⁻¹y."""
        values, projections = self.sums(states)
        if not self.rank:
            return values, projections, projections
        factors = self._packed_precisions(states)
        for point, packed in enumerate(factors):
            factors[point], failed = lapack.dpftrf(self.rank, packed, uplo="L", overwrite_a=1)
            if failed:
                values[point], factors[point] = -np.inf, 1.0
            else:
                projections[point] = lapack.dtfsm(
                    1.0, packed, projections[point, :, None], uplo="L"
                )[:, 0]
        scale = states.noise_scale**2
        pivots = factors[:, self._diagonal] ** 2 * self.variances(states) / scale[:, None]
        values += ((projections**2).sum(axis=1) / scale - np.log(pivots).sum(axis=1)) / 2
        return values, factors, projections

    def __call__(self, states: States) -> Real:
        """Return ln L, shape (point,)."""
        size = max(1, int(_BATCH_BYTES / 8 / (len(self._layout) + 8 * self._cross.size)))
        size = min(size, _MOST_STATES) if self.rank else size
        if len(states) <= size:
            return self._solve(states)[0]
        return np.concatenate([self(states[n : n + size]) for n in range(0, len(states), size)])

    def sky_posterior(self, state: States) -> tuple[Real, Real]:
        """Return the modes' mean given one state, and the Cholesky factor of their precision."""
        return self._unpack(state, *self._solve(state)[1:])

    def _unpack(self, state: States, packed: Real, projections: Real) -> tuple[Real, Real]:
        if not self.rank:
            return np.zeros(0), np.zeros((0, 0))
        factor = np.tril(lapack.dtfttr(self.rank, packed[0], uplo="L")[0])
        mean = linalg.solve_triangular(
            factor, projections[0], lower=True, trans="T", check_finite=False
        )
        return mean, factor / state.noise_scale[0]

    def mode_factors(self, states: States) -> Real:
        """Return the spectral factor on each mode, broadcastable to (point, cell, mode)."""
        return (
            np.ones((1, 1, 1))
            if states.spectral_factors is None
            else states.spectral_factors[..., self._family]
        )

    def fitted_visibilities(self, states: States, coefficients: Real) -> Complex:
        """Return U z for z of shape (point, mode), as (cell, baseline, time within cell, point)."""
        scaled = (coefficients[:, None] * self.mode_factors(states)).transpose(1, 2, 0)
        flat = self.modes.reshape(len(self.data), self.data[0].size, self.rank)
        return (flat @ scaled.astype(complex)).reshape(*self.data.shape, len(states))

    def expand(self, state: States) -> Expansion:
        """Return ln L and its derivatives at one state."""
        values, packed, projections = self._solve(state)
        sky, factor = self._unpack(state, packed, projections)
        gains, scale = self.gains(state)[0], state.noise_scale[0] ** 2
        model = gains[..., None] * (self.known + self.fitted_visibilities(state, sky[None])[..., 0])
        residual = self.data - model
        # ∂ ln g / ∂(ln A, Φ), shape (baseline, variable).
        j = np.c_[np.ones(len(self.baselines)), -1j * self.baselines]

        overlap = (self.weights * residual.conj() * model).sum(axis=2) / scale
        gradient = (overlap @ j).real
        power = (self.weights * np.abs(model) ** 2).sum(axis=2) / scale
        plain = np.tensordot(power, (j.conj()[:, :, None] * j[:, None]).real, axes=1)
        exact = plain - np.tensordot(overlap, j[:, :, None] * j[:, None], axes=1).real

        on_model, on_residual = np.moveaxis(self._project(model, residual), 2, 0)
        turned = gains[:, None] / scale
        coupling = ((turned * j.conj().T) @ on_model).real
        coupling = np.array([coupling, coupling - ((turned * j.T) @ on_residual).real])
        if self.rank and np.isfinite(values[0]):
            inverse = lapack.dpftri(self.rank, packed[0], uplo="L")[0] * self._multiplicity
            for (*_, where), factors, grams in zip(
                self._parts, self._cell_factors(state), self._grams, strict=True
            ):
                gradient[:, 0] -= factors[0] * (grams @ inverse[where])
        return Expansion(
            value=float(values[0]),
            gradient=gradient,
            curvature=np.array([plain, exact]),
            coupling=coupling * self.mode_factors(state)[0, :, None],
            factor=factor,
            sky=sky,
        )
