"""The few samples of one baseline from which any sky's visibilities on it follow."""

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from bayescal.core.data import Complex, Integer, Real, wavenumber
from bayescal.sky.envelope_kernel import EnvelopeKernel, Points

# Bandwidths are rounded up to powers of this, so that baselines share their nodes. The price is up
# to 6% more bandwidth along each axis.
_RUNG = 1.06
# The beam's detail widens a baseline's range of delays and fringe rates, by this many apertures.
_MARGIN = 1.3


@attrs.frozen(eq=False)
class GroupNodes:
    """A grid of samples, and the interpolation B from it to all times and channels.

    Attributes:
        points: The nodes, with frequency running fastest.
        to_times: Shape (time, time node).
        to_freqs: Shape (frequency, frequency node).
    """

    points: Points
    to_times: Real
    to_freqs: Real

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of time nodes and of frequency nodes."""
        return self.to_times.shape[1], self.to_freqs.shape[1]

    def __len__(self) -> int:
        return len(self.points.times)

    def expand(self, values: Complex) -> Complex:
        """Return B × values: from shape (node,) to (time, frequency)."""
        return self.to_times @ values.reshape(self.shape) @ self.to_freqs.T

    def expand_columns(self, columns: Complex) -> Complex:
        """Do as `expand` does for each column: from (node, column) to (time, frequency, column)."""
        in_freq = self.to_freqs @ columns.reshape(*self.shape, -1)
        return np.tensordot(self.to_times, in_freq, axes=1)

    def project(self, values: Complex) -> Complex:
        """Return Bᵀ × values: from shape (time, frequency) to (node,)."""
        return (self.to_times.T @ values @ self.to_freqs).ravel()

    def project_by_channel(self, values: Complex) -> Complex:
        """Project each channel alone: from (row, time, frequency) to (node, row × frequency)."""
        in_time = (self.to_times.T @ values).swapaxes(0, 1)
        return (in_time[:, None] * self.to_freqs.T[:, None]).reshape(len(self), -1)

    @cached_property
    def _squares(self) -> list[Real]:
        return [
            (each[:, :, None] * each[:, None]).reshape(len(each), -1)
            for each in (self.to_times, self.to_freqs)
        ]

    def gram(self, weights: Real) -> Real:
        """Return Bᵀ W B, shape (node, node), for weights of shape (time, frequency)."""
        (p, q), (in_time, in_freq) = self.shape, self._squares
        folded = (in_time.T @ weights @ in_freq).reshape(p, p, q, q)
        return folded.swapaxes(1, 2).reshape(p * q, p * q)

    def diagonal(self, matrix: Real) -> Real:
        """Return the diagonal of B × matrix × Bᵀ, shape (time, frequency)."""
        (p, q), (in_time, in_freq) = self.shape, self._squares
        folded = matrix.reshape(p, q, p, q).swapaxes(1, 2).reshape(p * p, q * q)
        return in_time @ folded @ in_freq.T


class NodeChooser:
    """Places nodes for the baselines of one block."""

    def __init__(self, kernel: EnvelopeKernel) -> None:
        self.kernel = kernel
        self._axes = (kernel.angles * wavenumber(kernel.freqs[-1]), wavenumber(kernel.freqs))
        self._known: dict[tuple[int, ...], tuple[Integer, Real]] = {}

    def nodes(
        self,
        baseline: Real,
        contrast: float,
        *,
        sine: float = 1.0,
        window: tuple[slice, slice] = (slice(None), slice(None)),
    ) -> GroupNodes:
        """Return the nodes of one baseline.

        Args:
            baseline: Shape (3,), in m.
            contrast: The power of the sky over that of the noise, which sets the accuracy.
            sine: Of the zenith angle within which the sky lies. Below 1 the nodes are enough in
                number, but B holds only once the fringes are stopped.
            window: The integrations and channels to serve.
        """
        across = np.linalg.norm(np.cross(baseline, self.kernel.pole))
        digits = int(np.clip(np.ceil(np.log10(max(contrast, 1))) + 3, 4, 12))
        (times, to_times), (freqs, to_freqs) = (
            self._skeleton(
                axis, window[axis], sine * length + _MARGIN * self.kernel.aperture, digits
            )
            for axis, length in enumerate((across, np.linalg.norm(baseline)))
        )
        points = Points(baseline, np.repeat(times, len(freqs)), np.tile(freqs, len(times)))
        return GroupNodes(points, to_times, to_freqs)

    def _skeleton(
        self, axis: int, part: slice, max_rate: float, digits: int
    ) -> tuple[Integer, Real]:
        """Choose samples from which any exp(i r x) with |r| ≤ `max_rate` follows at the others."""
        rung = int(np.ceil(np.log(max_rate) / np.log(_RUNG)))
        index = np.arange(len(self._axes[axis]))
        key = (axis, *part.indices(len(index)), rung, digits)
        if key not in self._known:
            x = self._axes[axis][part]
            covariance = np.sinc(_RUNG**rung * np.subtract.outer(x, x) / np.pi)
            factor, pivots = pivoted_root(covariance, 10.0**-digits)
            weights = linalg.solve_triangular(factor[pivots], factor.T, lower=True, trans="T").T
            self._known[key] = index[part][pivots], weights
        return self._known[key]


def pivoted_root(covariance: Complex | Real, floor: float) -> tuple[Complex, Integer]:
    """Return L, shape (size, rank), with L Lᴴ = covariance to within `floor` on the diagonal.

    The rows that the second result indexes are lower triangular.
    """
    largest = covariance.diagonal().real.max(initial=0)
    if largest <= floor:
        return np.zeros((len(covariance), 0), dtype=covariance.dtype), np.arange(0)
    (factorise,) = linalg.get_lapack_funcs(("pstrf",), (covariance,))
    packed, pivots, rank, _ = factorise(covariance, tol=max(floor, 1e-12 * largest), lower=1)
    return np.tril(packed[:, :rank])[np.argsort(pivots)], pivots[:rank] - 1
