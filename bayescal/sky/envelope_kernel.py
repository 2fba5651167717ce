"""The covariance of white skies seen through round envelopes, between any two baselines.

An envelope about the zenith ẑ(t) responds as exp κ(ŝ·ẑ − 1). A datum then responds to the sky as
exp(ŝ·p − κ), with the complex vector p = κ ẑ(t) + i k b(t), and the integral over the sphere is

    ⟨V V′*⟩ = 4π exp(−κ − κ′) sinh(ρ) / ρ        ρ² = (p + p′*)·(p + p′*)

This costs the same for any baseline, and is positive definite however long the block is.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import SPEED_OF_LIGHT, Complex, Integer, Real, wavenumber, wrap_angle
from bayescal.instrument.coordinates import equatorial_to_enu
from bayescal.sky.observation import Observation

ENVELOPES = ("main lobe", "skirt", "near sidelobes", "20°", "40°", "sphere", "horizon")
SHARED = (0, 1, 2)
"""The narrow envelopes. Neighbouring baselines see the same sky through them."""
PRIVATE = (3, 4, 5, 6)
"""The wide ones, whose fine detail in the uv plane each baseline has to itself."""
FALLS = np.array([0.0, -1.25, -3.0])
"""Each envelope has a term whose amplitude goes as each of these powers of the baseline's length:
one for sources, one for diffuse emission, and one for the steep rise on the shortest baselines."""

# The RMS width of the square of a dish's power pattern, in λ/D, and its doublings.
_NARROW = np.array([0.33, 0.66, 1.32])
# The RMS widths of two wide envelopes. They carry on the doublings, from the 11° that the last
# narrow one has for a 14 m dish at 150 MHz towards the whole sphere.
_WIDE = np.radians([20.0, 40.0])
# Sidelobes have detail that no round envelope has. This is its RMS extent, in apertures.
_DETAIL = 0.31


@attrs.frozen(eq=False)
class Points:
    """Some samples of one baseline.

    Attributes:
        baseline: Shape (3,), in m.
        times: Shape (point,): indices of integrations.
        freqs: Shape (point,): indices of channels.
        prepared: What a kernel has worked out for them.
    """

    baseline: Real
    times: Integer
    freqs: Integer
    prepared: dict[int, tuple[Real, Real]] = attrs.field(factory=dict, init=False)

    def __getitem__(self, index: Integer) -> "Points":
        return Points(self.baseline, self.times[index], self.freqs[index])

    @cached_property
    def mirrored(self) -> "Points":
        """The same samples of the reversed baseline, which are the conjugates."""
        return Points(-self.baseline, self.times, self.freqs)


class EnvelopeKernel:
    """Covariances on one block's times and channels. Each envelope gives about 1 Jy².

    Args:
        observation: Of its beam, only the aperture is used.
        spectral: Shape (frequency, frequency): ⟨T(ν) T(ν′)⟩ of the sky's brightness.

    Attributes:
        angles: Shape (time,): sidereal angles from the block's middle, in rad.
        freqs: Shape (frequency,), in Hz.
        aperture: In m.
        widths: Shape (envelope,): the RMS radius in rad of each but the last two, at mid-band.
    """

    def __init__(self, observation: Observation, spectral: Real) -> None:
        axes, latitude = observation.axes, observation.site.latitude
        elapsed = np.r_[0, np.cumsum(wrap_angle(np.diff(axes.lsts)))]
        self.angles, self.freqs = elapsed - elapsed[-1] / 2, axes.freqs
        centre = float(axes.freqs[[0, -1]].mean())
        self.aperture = observation.beam.aperture(centre)
        self.pole = np.array([0, np.cos(latitude), np.sin(latitude)])
        middle = equatorial_to_enu(0.0, latitude)
        # Columns are east, north and up at each time, in the frame of the block's middle.
        self._frames = np.array([middle @ equatorial_to_enu(a, latitude).T for a in self.angles])
        self._k = wavenumber(axes.freqs)

        narrow = _NARROW * SPEED_OF_LIGHT / centre / self.aperture
        self.widths = np.r_[np.minimum(narrow, _WIDE[0] * np.array([0.7, 0.8, 0.9])), _WIDE]
        self._central = np.r_[0.5 / self.widths**2, 1e-3]
        chromatic = np.isin(np.arange(len(self._central)), SHARED)[:, None]
        self._kappa = self._central[:, None] * (axes.freqs / centre) ** (2 * chromatic)

        detail = _DETAIL * self.aperture
        turns = wavenumber(centre) * detail * np.subtract.outer(self.angles, self.angles)
        self._in_time = np.exp(-(turns**2) / 2)
        sines = np.minimum(np.r_[np.sqrt(2) * self.widths, 1, 1], 1)[:, None, None]
        turns = detail * sines * np.subtract.outer(self._k, self._k)
        to_jansky = np.outer(axes.freqs, axes.freqs) ** 2 / centre**4
        self._in_freq = np.exp(-(turns**2) / 2) * spectral * to_jansky

    def amplitudes(self, baseline: Real) -> Real:
        """Return each fall's factor on a baseline's visibilities, shape (fall,)."""
        return (baseline @ baseline / self.aperture**2) ** (FALLS / 2)

    def strengths(self, powers: Real, first: Real, second: Real) -> Real:
        """Sum `powers`, shape (fall, envelope), over the falls for two baselines."""
        return (self.amplitudes(first) * self.amplitudes(second)) @ powers

    def _vectors(self, points: Points, envelope: int) -> Complex:
        """Return p, shape (point, 3)."""
        frames = self._frames[points.times]
        fringe = self._k[points.freqs, None] * (frames @ points.baseline)
        return self._kappa[envelope, points.freqs, None] * frames[..., 2] + 1j * fringe

    def _factors(self, points: Points, envelope: int) -> tuple[Real, Real]:
        """Return left and right factors whose products are Re ρ²/2, Im ρ²/2 and κ + κ′."""
        if envelope not in points.prepared:
            p, kappa = self._vectors(points, envelope), self._kappa[envelope, points.freqs]
            half, one = (p * p).sum(axis=1) / 2, np.ones(len(p))
            left, right = np.zeros((2, 3, 8, len(p)))
            left[0], right[0] = (
                (*p.real.T, *p.imag.T, half.real, one),
                (*p.real.T, *p.imag.T, one, half.real),
            )
            left[1], right[1] = (
                (*p.imag.T, *p.real.T, half.imag, one),
                (*p.real.T, *-p.imag.T, one, -half.imag),
            )
            left[2, :2], right[2, :2] = (kappa, one), (one, kappa)
            points.prepared[envelope] = left.swapaxes(1, 2), right
        return points.prepared[envelope]

    def _integral(self, first: Points, second: Points, envelope: int) -> tuple[Complex, Complex]:
        """Return the covariance and 1/ρ, each of shape (first point, second point).

        Most of a calibration's time goes here. Numpy's complex sqrt and exp are not vectorised, so
        they are spelt out in real functions that are.
        """
        x, y, total = self._factors(first, envelope)[0] @ self._factors(second, envelope)[1]
        size = np.sqrt(x * x + y * y)
        major = np.sqrt(size + np.abs(x))
        minor = y / major
        real, imaginary = (
            np.where(x < 0, np.abs(minor), major),
            np.where(x < 0, np.copysign(major, y), minor),
        )
        inverse = np.empty(x.shape, dtype=complex)
        inverse.real, inverse.imag = real / (2 * size), imaginary / (-2 * size)

        tangent, central = np.tan(imaginary / 2), self._central[envelope]
        square = tangent * tangent
        scale = self._smear(first, second, envelope) / (1 + square)
        scale *= -2 * central / np.expm1(-4 * central)
        # The far side of the sphere counts only for wide envelopes.
        near, far = np.exp(real - total), np.exp(-real - total) if central < 10 else 0.0
        result = np.empty(x.shape, dtype=complex)
        result.real, result.imag = (
            (near - far) * scale * (1 - square),
            (near + far) * scale * 2 * tangent,
        )
        result *= inverse
        return result, inverse

    def _smear(self, first: Points, second: Points, envelope: int) -> Real:
        in_freq = self._in_freq[envelope].take(second.freqs, axis=1).take(first.freqs, axis=0)
        return self._in_time.take(second.times, axis=1).take(first.times, axis=0) * in_freq

    def term(self, first: Points, second: Points, envelope: int) -> Complex | Real:
        """Return ⟨V V′*⟩ through one envelope, shape (first point, second point)."""
        if ENVELOPES[envelope] != "horizon":
            return self._integral(first, second, envelope)[0]
        # Smooth emission that the horizon cuts off sits at the baseline's own delay, and stays.
        length = np.linalg.norm(first.baseline)
        waves = np.cos(length * np.subtract.outer(self._k, self._k))
        return waves[first.freqs][:, second.freqs] * self._smear(first, second, envelope)

    def between(
        self, first: Points, second: Points, powers: Real, envelopes: tuple[int, ...]
    ) -> Complex:
        """Return the sum of some envelopes' terms, for `powers` of shape (fall, envelope)."""
        strengths = self.strengths(powers, first.baseline, second.baseline)
        result = np.zeros((len(first.times), len(second.times)), dtype=complex)
        for envelope in envelopes:
            if strengths[envelope] > 0:
                result += strengths[envelope] * self.term(first, second, envelope)
        return result

    def moments(
        self, first: Points, second: Points, envelope: int, weighted_residual: Complex
    ) -> Complex:
        """Return `term` @ `weighted_residual` with the sky weighted in seven ways.

        The weights are 1, e, n, e², n², en and (e² + n²)², where e and n are the east and north
        offsets from the zenith, in units of the envelope's own width. The result has shape
        (first point, 7). It holds for narrow envelopes.
        """
        term, inverse = self._integral(first, second, envelope)
        frames, q = self._frames[first.times], self._vectors(second, envelope).conj()
        scale = np.sqrt(self._kappa[envelope, first.freqs, None])
        inverse *= scale
        east, north = (
            (frames[..., axis] @ q.T + 1j * first.baseline[axis] * self._k[first.freqs, None])
            * inverse
            for axis in (0, 1)
        )
        spread = scale * inverse
        square = east**2 + north**2
        quartic = square**2 + 8 * spread * (square + spread)
        weights = (1, east, north, east**2 + spread, north**2 + spread, east * north, quartic)
        return np.stack([(term * weight) @ weighted_residual for weight in weights], axis=1)
