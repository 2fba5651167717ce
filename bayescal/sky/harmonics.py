"""The array's response in spherical harmonics, and the covariance of an isotropic sky.

With the sky written as Σ a_ℓm P_ℓ|m|(θ) exp(imφ), a visibility is Σ a_ℓm R_ℓm exp(im LST), where
R_ℓm is the transform of beam × fringe at LST 0. The Earth's turn is only a phase.
"""

import attrs
import numpy as np
from scipy import fft, special

from bayescal.core.data import Complex, Real, wavenumber
from bayescal.core.errors import InputError
from bayescal.instrument.coordinates import Directions, equatorial_to_enu, unit_vectors
from bayescal.sky.covariance import real_blocks
from bayescal.sky.observation import Observation

HIGHEST_MULTIPOLE = 640
"""scipy's Legendre functions overflow a little above this degree."""

# A fringe has 2 to 4% of its power at multipoles beyond ℓ = kb. With this many more, the part that
# is lost is about 10⁻⁶ at kb = 100, and 2 × 10⁻⁴ at kb = 600.
_MARGIN = 12
# Several orders m are summed in one matrix product, for speed. With n channels × baselines, a batch
# takes 1,024 n² bytes, which is 92 MB for n = 300.
_ORDERS_AT_ONCE = 16


def multipoles_needed(observation: Observation) -> int:
    """Return the ℓ up to which the response must be expanded."""
    return int(observation.finest_multipole) + _MARGIN


def multipole_limit(observation: Observation) -> int:
    """Return `multipoles_needed`, having checked that it can be reached."""
    limit = multipoles_needed(observation)
    if limit > HIGHEST_MULTIPOLE:
        raise InputError(
            f"Baselines plus aperture of {observation.reach:.0f} m need multipoles up to {limit}, "
            f"beyond the limit of {HIGHEST_MULTIPOLE}. Lower --max-baseline."
        )
    return limit


@attrs.frozen(eq=False)
class Response:
    """R_ℓm in sr.

    Attributes:
        orders: For each m ≥ 0, shape (2, ℓ from m up, frequency × baseline): R_ℓm and R_ℓ,−m.
    """

    orders: list[Complex]

    @classmethod
    def of(cls, observation: Observation) -> "Response":
        """Transform beam × fringe, or fetch the result from the observation's cache."""
        return observation.cache.get(
            ("response", *observation.key), lambda: cls(_transform(observation))
        )

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return sum(order.nbytes for order in self.orders)

    def covariance(self, power: Real, lsts: Real) -> Real:
        """Return the covariance of visibilities, laid out as `FittedSky.covariance` asks.

            ⟨V V′*⟩ = Σ C_ℓ R_ℓm R′*_ℓm exp(imΔ)        ⟨V V′⟩ = Σ C_ℓ R_ℓm R′_ℓ,−m exp(imΔ)

        Args:
            power: C_ℓ, shape (ℓ,).
            lsts: Shape (time,), in rad. Δ is their difference.
        """
        size = self.orders[0].shape[-1]
        rows, columns = np.triu_indices(len(lsts))
        lags = lsts[rows] - lsts[columns]
        sums = np.zeros((2, len(lags), size * size), dtype=complex)
        for start in range(0, len(self.orders), _ORDERS_AT_ONCE):
            orders = np.arange(start, min(start + _ORDERS_AT_ONCE, len(self.orders)))
            products = np.empty((2, len(orders), 2, size, size), dtype=complex)
            for slot, m in enumerate(orders):
                # Both signs of m are summed, which would count m = 0 twice.
                up, down = self.orders[m] * np.sqrt(power[m:, None] / (1 if m else 2))
                products[0, slot] = up.T @ up.conj(), down.T @ down.conj()
                products[1, slot, 0] = up.T @ down
                products[1, slot, 1] = products[1, slot, 0].T
            phases = np.exp(1j * np.outer(lags, np.outer(orders, [1, -1])))
            sums += phases @ products.reshape(2, -1, size * size)
        result = np.empty((2, len(lsts), size, 2, len(lsts), size))
        for row, column, plain, pseudo in zip(
            rows, columns, *sums.reshape(2, -1, size, size), strict=True
        ):
            block = real_blocks(plain, pseudo)
            result[:, row, :, :, column] = block.transpose(0, 2, 1, 3)
            result[:, column, :, :, row] = block.transpose(1, 3, 0, 2)
        return result.reshape(2 * len(lsts) * size, -1)

    def back_project(self, power: Real, lsts: Real, weighted_residual: Complex) -> Complex:
        """Return the covariance of a_ℓm with Re Σ weighted_residual* V, in healpy's order.

        `weighted_residual` has shape (time, frequency × baseline).
        """
        coefficients = []
        for m, (up, down) in enumerate(self.orders):
            turn = np.exp(-1j * m * lsts)
            coefficients.append(
                power[m:]
                * (
                    up.conj() @ (turn @ weighted_residual)
                    + down @ (turn @ weighted_residual.conj())
                )
                / 2
            )
        return np.concatenate(coefficients)


def _transform(observation: Observation) -> list[Complex]:
    """Integrate on Gauss–Legendre rings, all baselines in one matrix product for each m."""
    limit = multipole_limit(observation)
    heights, weights = special.roots_legendre(limit + 1)
    count = fft.next_fast_len(2 * limit + 1)
    grid = unit_vectors(*np.meshgrid(2 * np.pi * np.arange(count) / count, np.arcsin(heights)))
    enu = np.tensordot(equatorial_to_enu(0.0, observation.site.latitude), grid, axes=1)
    seen = enu[2] > max(np.cos(observation.beam.field_of_view / 2), 0)
    rings = seen.any(axis=1)
    directions, seen = Directions(enu[:, seen]), seen[rings]
    legendre = _legendre(limit, np.arccos(heights[rings]), 2 * np.pi * weights[rings])
    paths = directions.enu.T @ observation.baselines.T

    _, channels, baselines = observation.shape
    orders = [
        np.empty((2, limit + 1 - m, channels, baselines), dtype=complex) for m in range(limit + 1)
    ]
    sampled = np.zeros((*seen.shape, baselines), dtype=complex)
    for channel, frequency in enumerate(observation.axes.freqs):
        power = observation.beam.power(directions, frequency, observation.pol)
        sampled[seen] = power[:, None] * np.exp(1j * wavenumber(frequency) * paths)
        around = np.ascontiguousarray(fft.ifft(sampled, axis=1).swapaxes(0, 1)).view(float)
        for m, order in enumerate(orders):
            order[:, :, channel] = (legendre[m] @ around[[m, -m]]).view(complex)
    return [order.reshape(2, -1, channels * baselines) for order in orders]


def _legendre(limit: int, colatitudes: Real, weights: Real) -> list[Real]:
    """Return weight × P_ℓm for each m ≥ 0, shape (ℓ from m up, ring)."""
    tables: list[Real] = [np.empty((limit + 1 - m, len(weights))) for m in range(limit + 1)]
    for start in range(0, len(weights), 16):
        part = slice(start, start + 16)
        values = special.sph_legendre_p_all(limit, limit, colatitudes[part])[0]
        for m, table in enumerate(tables):
            table[:, part] = values[m:, m] * weights[part]
    return tables
