"""What a sky component is asked about."""

import attrs
import numpy as np

from bayescal.core.cache import Cache
from bayescal.core.data import Axes, Integer, Pointing, Real, Site, wavenumber
from bayescal.instrument.beams import Beam


@attrs.frozen(kw_only=True, eq=False)
class Observation:
    """Everything about a measurement except the sky.

    Attributes:
        site: The array's place on the Earth.
        axes: The times and channels.
        baselines: Shape (baseline, 3): x_q − x_p, east, north and up in m.
        pol: Two feeds, such as "nn" or "en".
        beam: The beam, which all antennas share.
        averaged: Whether the data came redundantly averaged, so that the heights of `baselines`
            are those of arbitrary members of their groups.
        top_frequency: If `axes` is a part of a band, the band's highest frequency in Hz.
        cache: For work that other components and calibrations may need too.
        phase_paths: Shape (time, baseline): b·ŝ towards the phase centre that the data track, in
            m. Visibilities are never phased, so a source of 1 Jy there gives exp(+2πi ν b·ŝ/c).
            None for a drift scan.
        pointing: What the data's files track, if they do.
        pairs: Shape (baseline, 2): the antenna numbers p and q. None if each baseline stands for
            a redundant group.
    """

    site: Site
    axes: Axes
    baselines: Real
    pol: str
    beam: Beam
    averaged: bool = False
    top_frequency: float | None = None
    cache: Cache = attrs.field(factory=Cache)
    phase_paths: Real | None = None
    pointing: Pointing | None = None
    pairs: Integer | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of integrations, channels and baselines."""
        return (*self.axes.shape, len(self.baselines))

    @property
    def highest_frequency(self) -> float:
        """The frequency in Hz that sets the resolution."""
        return self.top_frequency or float(self.axes.freqs[-1])

    @property
    def reach(self) -> float:
        """The longest baseline plus the aperture, in m: the widest separation that is sampled."""
        frequency = self.highest_frequency
        aperture = self.cache.get(
            ("aperture", self.beam, frequency), lambda: self.beam.aperture(frequency)
        )
        return float(np.linalg.norm(self.baselines, axis=1).max()) + aperture

    @property
    def finest_multipole(self) -> float:
        """The highest multipole ℓ of the sky that the array responds to."""
        return wavenumber(self.highest_frequency) * self.reach

    @property
    def nside(self) -> int:
        """The coarsest HEALPix grid that the array does not alias."""
        return 2 ** int(np.ceil(np.log2(max(self.finest_multipole / 4, 32))))

    @property
    def sharp_edged(self) -> bool:
        """Whether the beam is cut within 45° of the zenith, where it may still be strong."""
        return self.beam.field_of_view <= np.pi / 2

    @property
    def key(self) -> tuple[object, ...]:
        """A cache key for everything but the absolute time."""
        return (self.site, self.beam, self.pol, self.axes.freqs, self.baselines, self.averaged)

    @property
    def full_key(self) -> tuple[object, ...]:
        """A cache key for everything."""
        return (*self.key, *attrs.astuple(self.axes), self.phase_paths, self.pointing, self.pairs)
