"""Each antenna's own beam and place, to first order in a few modes that all antennas share.

Antenna p has the Jones matrix J + Σ_m a_pm D_m. With V[A, B](b) for the visibility between an
antenna of beam A and one of beam B,

    V_pq = V[J, J](b) + Σ_m a_pm V[D_m, J](b) + Σ_m a_qm* V[D_m, J](−b)*.

No mode changes the gain at the zenith, so the antennas' true gains stay what they were.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import attrs
import numpy as np

from bayescal.core.cache import Cache
from bayescal.core.data import SPEED_OF_LIGHT, Complex, Inexact, Integer, Real, wavenumber
from bayescal.core.errors import InputError
from bayescal.instrument.beams import FEEDS, Beam
from bayescal.instrument.coordinates import Directions, unit_vectors
from bayescal.simulation.streams import complex_normal, stream
from bayescal.simulation.thinning import thin
from bayescal.sky.base import SkyComponent, known_visibilities
from bayescal.sky.observation import Observation

_Mode = Callable[[Directions, float, Inexact], Inexact]
"""Gives D from directions, a frequency in Hz and J. Both have the shape of `Beam.jones`."""


def _reshaped(beam: Beam, pointing: complex, width: float) -> _Mode:
    """Return the mode that moves a beam by east + i north in rad, and widens it by a fraction.

    It is a finite difference, and not a derivative, so that it stays small at a sharp edge.
    """

    @lru_cache(maxsize=1)  # The channels share their directions, which cost more than the beam.
    def look_up(directions: Directions) -> tuple[Directions, Real, Real]:
        offsets = (directions.zenith_angle * np.exp(1j * directions.azimuth) - pointing) / (
            1 + width
        )
        altitudes = np.maximum(np.pi / 2 - np.abs(offsets), 0)
        mapped = Directions(unit_vectors(np.angle(offsets), altitudes))
        # The field keeps its direction, so its components turn against the azimuth vector.
        turn = directions.azimuth - mapped.azimuth
        return mapped, np.cos(turn), np.array([-np.sin(turn), np.sin(turn)])

    def mode(directions: Directions, frequency: float, jones: Inexact) -> Inexact:
        mapped, cos, sin = look_up(directions)
        field = beam.checked_jones(mapped, frequency)
        return cos * field + sin * field[:, ::-1] - jones

    return mode


@attrs.frozen(kw_only=True, eq=False)
class _Mixed(Beam):
    """A beam whose correlation "en" is V[D, J] of the correlation `pol`.

    A sky component knows one beam for both antennas, but does tell the two feeds apart.
    """

    base: Beam
    mode: _Mode
    pol: str

    def jones(self, directions: Directions, frequency: float) -> Real | Complex:
        jones = self.base.checked_jones(directions, frequency)
        first, second = (FEEDS[feed] for feed in self.pol)
        return np.array([self.mode(directions, frequency, jones)[first], jones[second]])

    def aperture(self, frequency: float) -> float:
        return self.base.aperture(frequency)


def _moved(
    axis: int, distance: float, directions: Directions, frequency: float, jones: Inexact
) -> Inexact:
    return -1j * wavenumber(frequency) * distance * directions.enu[axis] * jones


def _sidelobes(
    axis: int | None,
    size: float,
    main_lobe: float,
    directions: Directions,
    frequency: float,
    jones: Inexact,
) -> Inexact:
    # The eighth power leaves 0.4% of the change at the half-power point.
    rise = np.square(np.square(np.square(directions.zenith_angle / main_lobe)))
    weight = size * rise / (1 + rise)
    if axis is not None:
        weight *= directions.enu[axis] / np.maximum(directions.sin_zenith_angle, 1e-300)
    return weight * jones


def _quarter_turn(directions: Directions, frequency: float, jones: Inexact) -> Inexact:
    return 1j * jones


def _response(mode: _Mode, parts: tuple[SkyComponent, ...], observation: Observation) -> Complex:
    """Return V[D, J] in Jy. It is kept out of the shared cache, whose entries are few."""
    base, pol = observation.beam, observation.pol
    beam = _Mixed(base=base, mode=mode, pol=pol, field_of_view=base.field_of_view)
    return known_visibilities(parts, attrs.evolve(observation, beam=beam, pol="en", cache=Cache()))


def _check_follows_beam(part: SkyComponent, observation: Observation) -> None:
    """Turn one antenna's phase by 90° in its beam, and see that the visibilities turn too."""
    sample = attrs.evolve(
        observation, axes=observation.axes.select(slice(1), slice(1)), cache=Cache()
    )
    try:
        expected = 1j * known_visibilities((part,), sample)
        error = np.abs(_response(_quarter_turn, (part,), sample) - expected).max()
        follows = error <= 1e-4 * np.abs(expected).max()  # Allows for single precision.
    except (InputError, KeyError, AttributeError):
        follows = False
    if not follows:
        raise InputError(
            f"{type(part).__name__} does not compute its visibilities from the Jones matrix of the "
            "observation's beam, so it cannot be seen by antennas that differ. Use sources or "
            "maps, or leave position_error, pointing_error, width_error and sidelobe_error at 0."
        )


@attrs.frozen(kw_only=True)
class BeamErrors:
    """The standard deviations among antennas, as in `RawEffects`. Each mode is one of them large.

    Attributes:
        position: The error of an antenna's position, in m.
        pointing: The error of its beam's pointing, in rad.
        width: The fractional error of its beam's width.
        sidelobes: The fractional error of its sidelobes' voltage.
    """

    position: float
    pointing: float
    width: float
    sidelobes: float

    @property
    def _sizes(self) -> Real:
        return np.repeat(attrs.astuple(self), [2, 2, 1, 3])

    def __bool__(self) -> bool:
        return bool(self._sizes.any())

    def weights(self, seed: int, numbers: Integer) -> Complex:
        """Return a_pm, shape (antenna, mode), for antenna numbers of shape (antenna,).

        The modes are the place (east, north), the pointing (east, north), the width, and the
        sidelobes (all round, east against west, north against south). Those of no size are left
        out. Only the sidelobes' weights are complex.
        """
        streams = (stream(seed, "beam", number) for number in numbers.tolist())
        drawn = np.array([np.r_[rng.normal(size=5), complex_normal(rng, 3)] for rng in streams])
        return drawn[:, self._sizes > 0]

    def responses(
        self, parts: tuple[SkyComponent, ...], observation: Observation, nominal: Complex
    ) -> Complex:
        """Return V[D_m, J] in Jy, shape (mode, time, frequency, baseline).

        `nominal` is V[J, J] in Jy for the same times and channels, on any baselines.
        """
        times, channels = thin(observation, nominal)
        sparse = attrs.evolve(
            observation,
            axes=observation.axes.select(times.index, channels.index),
            top_frequency=observation.highest_frequency,
        )

        def compute() -> Complex:
            for part in parts:
                _check_follows_beam(part, sparse)
            modes = self._modes(observation.beam, float(observation.axes.freqs.mean()))
            return np.array([_response(mode, parts, sparse) for mode in modes])

        key = ("beam modes", self, parts, times.index, channels.index, *observation.full_key)
        values = channels.weights @ observation.cache.get(key, compute)
        return np.einsum("tn,mnfb->mtfb", times.weights, values, optimize=True)

    def _modes(self, beam: Beam, frequency: float) -> list[_Mode]:
        # The main lobe ends about one half-power width from the peak, and the base class's
        # estimate of the aperture is 2λ over that width.
        main_lobe = 2 * SPEED_OF_LIGHT / frequency / Beam.aperture(beam, frequency)
        modes: list[_Mode] = [
            *(partial(_moved, axis, self.position) for axis in (0, 1)),
            *(_reshaped(beam, way * self.pointing, 0) for way in (1, 1j)),
            _reshaped(beam, 0, self.width),
            *(partial(_sidelobes, axis, self.sidelobes, main_lobe) for axis in (None, 0, 1)),
        ]
        return [mode for mode, size in zip(modes, self._sizes, strict=True) if size]
