"""The full-Stokes measurement equation for emission at discrete directions."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from bayescal.core.data import Complex, Integer, Real, wavenumber, wrap_angle
from bayescal.core.errors import InputError
from bayescal.instrument import coordinates
from bayescal.instrument.beams import feed_response
from bayescal.instrument.coordinates import Directions
from bayescal.instrument.lattice import Lattice
from bayescal.sky.base import SkyComponent
from bayescal.sky.observation import Observation

# The relative error asked of the non-uniform FFT. It is a thousandth of the 10⁻⁵ by which the 21 cm
# signal may lie below the foregrounds.
_ACCURACY = 1e-8
# Fluxes are held for this many channels at a time: 128 MB a Stokes parameter for a million sources.
_CHANNELS_AT_ONCE = 16
# Sources are taken in batches that stay in the processor's cache.
_SOURCES_AT_ONCE = 32_768
# A steered dish is as good as fixed while the still beam loses under 1% at its phase centre. A
# phased array, or one of unknown mount, is taken to be fixed if its field enters the main lobe.
_ON_AXIS, _HALF_POWER = 0.99, 0.5


@attrs.frozen(kw_only=True, eq=False)
class Sources:
    """Point sources, or the pixels of a map.

    Attributes:
        directions: Shape (3, source), ICRS unit vectors.
        flux: Shape (Stokes parameter, frequency, source), in Jy: I, or I, Q, U, or I, Q, U, V.
        pole: The ICRS direction of north for Q and U, which follow the IAU convention.
    """

    directions: Real
    flux: Real
    pole: Real = attrs.field(factory=lambda: np.array([0.0, 0.0, 1.0]))

    def __attrs_post_init__(self) -> None:
        shape = self.flux.shape
        if len(shape) != 3 or shape[0] not in (1, 3, 4) or self.directions.shape != (3, shape[2]):
            raise InputError(
                "Sources need directions of shape (3, source) and flux of shape (1, 3 or 4, "
                f"frequency, source), not {self.directions.shape} and {shape}."
            )
        if not np.isfinite(self.flux.sum() + self.directions.sum()):
            raise InputError("Source directions and fluxes must be finite.")

    @classmethod
    def at(cls, ra: Real, dec: Real, flux: Real) -> "Sources":
        """Place sources at ICRS right ascensions and declinations in rad, shape (source,)."""
        return cls(directions=coordinates.unit_vectors(ra, dec), flux=flux)


class SourceSky(SkyComponent):
    """Known emission given as a list of sources. The measurement equation does the rest."""

    @abstractmethod
    def sources(self, observation: Observation) -> Sources:
        """Return the sources with their fluxes at `observation.axes.freqs`."""

    def visibilities(self, observation: Observation) -> Complex:
        _check_pointing(observation)
        if observation.pol[0] in "xy":
            raise InputError(
                "The data do not say where their x feeds point, so a sky cannot be simulated "
                "for them. Set x_orientation to east or north."
            )
        parts = []
        for start in range(0, observation.shape[1], _CHANNELS_AT_ONCE):
            axes = observation.axes.select(freqs=slice(start, start + _CHANNELS_AT_ONCE))
            # Every part sees the whole band's resolution, or the spectrum would have steps.
            part = attrs.evolve(observation, axes=axes, top_frequency=observation.highest_frequency)
            parts.append(measure(self.sources(part), part))
        return np.concatenate(parts, axis=1)


def _check_pointing(observation: Observation) -> None:
    """Refuse data whose antennas followed a field, for a `Beam` stands still on the ground."""
    if (pointing := observation.pointing) is None or pointing.mount == "fixed":
        return
    directions = Directions(pointing.directions)
    beam, frequency = observation.beam, observation.highest_frequency
    powers = np.abs(beam.power(directions, frequency, "ee"))
    if pointing.mount == "steered" and powers.min() < _ON_AXIS:
        cause = "The dishes track a field"
    elif powers.max() < _HALF_POWER:
        cause = "The data are phased to a field outside the beam"
    else:
        return
    raise InputError(
        f"{cause}, up to {np.degrees(directions.zenith_angle.max()):.3g}° from the zenith, but "
        "maps and catalogues are seen through a beam that stands still. Give model visibilities "
        "with --model or --model-column, or use --point-source for a calibrator. If the "
        "antennas did stand still, set the files' mount type to fixed."
    )


def ever_visible(directions: Real, observation: Observation, field_of_view: float) -> Integer:
    """Index the ICRS directions, shape (3, source), that may enter the field of view."""
    axes, middle = observation.axes, len(observation.axes.times) // 2
    centre = coordinates.icrs_to_enu(
        axes.times[middle], axes.lsts[middle], observation.site.latitude
    )[2]
    drift = np.abs(wrap_angle(axes.lsts - axes.lsts[middle])).max()
    radius = min(field_of_view / 2 + drift + 0.01, np.pi)
    return np.flatnonzero(centre @ directions >= np.cos(radius))


def measure(sources: Sources, observation: Observation) -> Complex:
    """Return V_pq = Σ J_p C J_qᴴ exp(+2πi ν b·ŝ/c), shape (time, frequency, baseline), in Jy.

    On the sky's (north, east) basis, C = [[I + Q, U − iV], [U + iV, I − Q]]. This fringe's sign
    goes with fields that vary as exp(−iωt), and for those the IAU's V has this sign.
    """
    axes = observation.axes
    if sources.flux.shape[1] != len(axes.freqs):
        raise InputError(
            f"The sources have fluxes at {sources.flux.shape[1]} frequencies, not "
            f"{len(axes.freqs)}."
        )
    candidates = ever_visible(sources.directions, observation, observation.beam.field_of_view)
    fringe_sum = _fringe_sum(observation.baselines, len(candidates))
    rotations = [
        coordinates.icrs_to_enu(time, lst, observation.site.latitude)
        for time, lst in zip(axes.times, axes.lsts, strict=True)
    ]
    result = np.zeros(observation.shape, dtype=complex)
    for start in range(0, len(candidates), _SOURCES_AT_ONCE):
        batch = candidates[start : start + _SOURCES_AT_ONCE]
        for row, (time, rotation) in enumerate(zip(axes.times, rotations, strict=True)):
            enu = rotation @ coordinates.aberrate(sources.directions[:, batch], time)
            seen = enu[2] > max(np.cos(observation.beam.field_of_view / 2), 0)
            if not seen.any():
                continue
            directions = Directions(np.ascontiguousarray(enu[:, seen]))
            flux = sources.flux[..., batch[seen]]
            if len(flux) > 1:
                flux = _to_beam_basis(flux, directions.position_angle(rotation @ sources.pole))
            for column, frequency in enumerate(axes.freqs):
                apparent = _apparent(flux[:, column], directions, frequency, observation)
                result[row, column] += fringe_sum(wavenumber(frequency), directions.enu, apparent)
    return result


def _to_beam_basis(flux: Real, angle: Real) -> Real:
    """Refer Q and U to the azimuth and zenith-angle vectors, on which the Jones matrix acts."""
    turned = (flux[1] + 1j * flux[2]) * np.exp(2j * angle)
    return np.array([flux[0], turned.real, turned.imag, *flux[3:]])


def _apparent(
    flux: Real, directions: Directions, frequency: float, observation: Observation
) -> Complex:
    beam, pol = observation.beam, observation.pol
    if len(flux) == 1:
        return (flux[0] * beam.power(directions, frequency, pol)).astype(complex)
    jones = beam.checked_jones(directions, frequency)
    p, q = feed_response(jones, pol[0]), feed_response(jones, pol[1]).conj()
    cross = flux[2] - 1j * flux[3] if len(flux) == 4 else flux[2]
    total = (flux[0] + flux[1]) * p[0] * q[0] + (flux[0] - flux[1]) * p[1] * q[1]
    return (total + cross * p[0] * q[1] + cross.conj() * p[1] * q[0]).astype(complex)


def _fringe_sum(baselines: Real, source_count: int) -> Callable[[float, Real, Complex], Complex]:
    """Choose the fastest way to evaluate Σ_s c_s exp(i k b·ŝ) from k, ŝ and c."""

    def direct(k: float, enu: Real, strengths: Complex) -> Complex:
        return np.exp(1j * k * (baselines @ enu)) @ strengths

    if len(baselines) < 4 or len(baselines) * source_count < 20_000:
        return direct
    import finufft

    options: dict[str, Any] = {"eps": _ACCURACY, "isign": 1, "nthreads": 1}
    if (grid := _exact_grid(baselines)) is not None:
        steps, basis = grid
        half = np.abs(steps).max(axis=0)
        plan = finufft.Plan(1, tuple(2 * half + 1), **options)

        def gridded(k: float, enu: Real, strengths: Complex) -> Complex:
            plan.setpts(*((k * basis) @ enu))
            return plan.execute(strengths)[tuple((steps + half).T)]

        return gridded
    dimensions = 3 if np.abs(baselines[:, 2]).max() > 1e-7 else 2
    if len(baselines) < (8 if dimensions == 2 else 60) or source_count < 2000:
        return direct
    transform: Callable[..., Complex] = finufft.nufft2d3 if dimensions == 2 else finufft.nufft3d3
    targets = np.ascontiguousarray(baselines.T[:dimensions])
    return lambda k, enu, strengths: transform(
        *enu[:dimensions], strengths, *(k * targets), **options
    )


def _exact_grid(baselines: Real) -> tuple[Real, Real] | None:
    """Write baselines as whole steps along one or two vectors, if that is exact to 0.1 µm."""
    lengths = np.hypot(*baselines[:, :2].T)
    if lengths.max() < 0.01:
        return None
    steps = np.round(
        baselines[:, :2] @ np.linalg.pinv(Lattice.of(baselines[lengths >= 0.01], 1e-4).basis)
    )
    basis = np.linalg.lstsq(steps, baselines)[0]
    exact = np.abs(steps @ basis - baselines).max() < 1e-7 and np.abs(steps).max() < 500
    return (steps.astype(int), basis) if exact else None
