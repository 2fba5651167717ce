"""The array's response in spherical harmonics, and the covariance of an isotropic sky.

With the sky written as Σ a_ℓm P_ℓ|m|(θ) exp(imφ), a visibility is Σ a_ℓm R_ℓm exp(im LST), where
R_ℓm is the transform of beam × fringe at LST 0. The Earth's turn is only a phase.
"""

import attrs
import numpy as np
from scipy import fft, special
from scipy.linalg import blas

from bayescal.core.data import Complex, Real, wavenumber
from bayescal.core.errors import InputError
from bayescal.instrument.coordinates import Directions, equatorial_to_enu, unit_vectors
from bayescal.sky.observation import Observation

HIGHEST_MULTIPOLE = 640
"""The Legendre tables take 1 GB at this degree, and grow as its cube."""

# A fringe has 2 to 4% of its power at multipoles beyond ℓ = kb. With this many more, the part that
# is lost is about 10⁻⁶ at kb = 100, and 2 × 10⁻⁴ at kb = 600.
_MARGIN = 12
# Several orders m are summed in one matrix product, for speed. With n channels × baselines, a batch
# takes 512 n² bytes, which is 46 MB for n = 300.
_ORDERS_AT_ONCE = 16
# The arrays of this many stay in the processor's cache.
_FRINGES_AT_ONCE = 8000
# Products of smaller factors would underflow in single precision, which processors do slowly.
_NOTHING = 1e-18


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
    """R_ℓm in sr, of the real and the imaginary part of each visibility.

    The parts are real, so R_ℓ,−m is the conjugate of R_ℓm. It is found in single precision,
    whose rounding acts as an error in the beam far below that of the interpolation between nodes.

    Attributes:
        orders: For each m ≥ 0, shape (ℓ from m up, frequency × baseline × part).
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

            ⟨V V′⟩ = Σ_m S_m cos mΔ − A_m sin mΔ        S_m + i A_m = Σ_ℓ C_ℓ R_ℓm R′*_ℓm

        S is symmetric and A antisymmetric, so one real matrix holds both. With √C R = P + iQ, it is
        S + A = (P + Q)ᵀ(P + Q) − 2 PᵀQ. These sums need double precision to stay positive.

        Args:
            power: C_ℓ, shape (ℓ,).
            lsts: Shape (time,), in rad. Δ is their difference.
        """
        size, count = self.orders[0].shape[-1], len(self.orders)
        rows, columns = np.triu_indices(len(lsts))
        # Lags that differ only by rounding are one.
        lags, lag_of = np.unique((lsts[rows] - lsts[columns]).round(17), return_inverse=True)
        angles = np.outer(lags, np.arange(count))
        # Each m > 0 stands for −m too.
        waves = np.r_[np.cos(angles), np.sin(angles)] * np.where(np.arange(count), 2, 1)
        sums, products = np.zeros((len(waves), size**2)), np.empty((_ORDERS_AT_ONCE, size, size))
        for start in range(0, count, _ORDERS_AT_ONCE):
            batch = self.orders[start : start + _ORDERS_AT_ONCE]
            for slot, order in enumerate(batch):
                root = np.sqrt(power[start + slot :, None], dtype=float)
                p, q = root * order.real, root * order.imag
                np.matmul((both := p + q).T, both, out=products[slot])
                blas.dgemm(-2.0, q.T, p.T, 1.0, products[slot].T, trans_b=True, overwrite_c=True)
            flat = products[: len(batch)].reshape(len(batch), -1)
            sums = blas.dgemm(
                1.0, flat.T, waves[:, start : start + len(batch)].T, 1.0, sums.T, overwrite_c=True
            ).T
        cosines, sines = sums.reshape(2, -1, size, size)
        result = np.empty((2, len(lsts), size // 2, 2, len(lsts), size // 2))
        for row, column, lag in zip(rows, columns, lag_of, strict=True):
            block = (cosines[lag] - sines[lag] + (cosines[lag] + sines[lag]).T) / 2
            block = block.reshape(-1, 2, size // 2, 2)
            result[:, row, :, :, column] = block.transpose(1, 0, 3, 2)
            result[:, column, :, :, row] = block.transpose(3, 2, 1, 0)
        return result.reshape(len(lsts) * size, -1)

    def back_project(self, power: Real, lsts: Real, weighted_residual: Complex) -> Complex:
        """Return the covariance of a_ℓm with Re Σ weighted_residual* V, in healpy's order.

        `weighted_residual` has shape (time, frequency × baseline).
        """
        parts = np.ascontiguousarray(weighted_residual, dtype=complex).view(float)
        turned = np.exp(1j * np.outer(np.arange(len(self.orders)), lsts)) @ parts
        return np.concatenate(
            [power[m:] * (order @ turned[m]).conj() for m, order in enumerate(self.orders)]
        )


def _transform(observation: Observation) -> list[Complex]:
    """Integrate on Gauss–Legendre rings, all baselines in one matrix product for each m."""
    limit = multipole_limit(observation)
    heights, weights = special.roots_legendre(limit + 1)
    count = fft.next_fast_len(2 * limit + 1)
    # The longitudes fall, so that the forward transform multiplies by exp(+imφ).
    longitudes = -2 * np.pi * np.arange(count) / count
    grid = unit_vectors(*np.meshgrid(longitudes, np.arcsin(heights), indexing="ij"))
    enu = np.tensordot(equatorial_to_enu(0.0, observation.site.latitude), grid, axes=1)
    seen = enu[2] > max(np.cos(observation.beam.field_of_view / 2), 0)
    rings = seen.any(axis=0)
    directions, places = Directions(enu[:, seen]), np.flatnonzero(seen[:, rings])
    legendre = _legendre(limit, heights[rings], 2 * np.pi * weights[rings] / count)
    legendre = [np.where(np.abs(each) > _NOTHING, each, 0).astype(np.float32) for each in legendre]
    paths = directions.enu.T @ observation.baselines.T / (2 * np.pi)

    _, channels, baselines = observation.shape
    ends = np.cumsum([len(table) for table in legendre])
    orders = np.split(np.empty((ends[-1], channels, 4 * baselines), np.float32), ends[:-1])
    sampled = np.zeros((count, np.count_nonzero(rings), baselines), dtype=np.complex64)
    step = max(_FRINGES_AT_ONCE // baselines, 1)
    for channel, frequency in enumerate(observation.axes.freqs):
        power = observation.beam.power(directions, frequency, observation.pol)
        power = np.where(np.abs(power) > _NOTHING, power, 0).astype(np.complex64)
        for start in range(0, len(places), step):
            part = slice(start, start + step)
            fringes = _phasors(wavenumber(frequency) * paths[part])
            sampled.reshape(-1, baselines)[places[part]] = power[part, None] * fringes
        around = fft.rfft(sampled.view(np.float32), axis=0).view(np.float32)
        for table, ring_sums, order in zip(legendre, around, orders, strict=False):
            np.matmul(table, ring_sums, out=order[:, channel])
    return [order.reshape(len(order), -1).view(np.complex64) for order in orders]


def _phasors(turns: Real) -> Complex:
    """Return exp(2πi turns) in single precision, for which numpy vectorises its sines."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    result = np.empty(angles.shape, dtype=np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def _legendre(limit: int, heights: Real, weights: Real) -> list[Real]:
    """Return weight × P_ℓm(height) for each m ≥ 0, shape (ℓ from m up, ring).

        P_ℓm = a_ℓm (x P_ℓ−1,m − P_ℓ−2,m / a_ℓ−1,m)        a_ℓm² = (4ℓ² − 1) / (ℓ² − m²)

    All m take each step in ℓ − m together, which is several times faster than scipy's table.
    """
    m = np.arange(limit + 1)[:, None]
    starts = np.cumsum([0, *range(limit + 1, 0, -1)])
    factors = -np.sqrt((2 * m[1:] + 1) / (2 * m[1:]) * (1 - heights**2))
    values = np.cumprod(np.r_[weights[None] / np.sqrt(4 * np.pi), factors], axis=0)
    table, earlier = np.empty((starts[-1], len(heights))), np.zeros_like(values)
    for step in range(limit + 1):
        table[starts[: len(m)] + step] = values
        m, values, ell = m[:-1], values[:-1], m[:-1] + step + 1
        a = np.sqrt((4 * ell**2 - 1) / (ell**2 - m**2))
        values, earlier = a * (heights * values - earlier[:-1]), values / a
    return np.split(table, starts[1:-1])
