"""The few times and frequencies at which the fitted sky's covariance is evaluated."""

from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.core.data import (
    SECONDS_PER_DAY,
    SIDEREAL_RATE,
    Axes,
    Complex,
    Real,
    wavenumber,
)
from bayescal.core.errors import InputError
from bayescal.core.interpolation import smooth_nodes
from bayescal.sky.base import FittedSky
from bayescal.sky.observation import Observation
from bayescal.sky.spectra import PowerLaw, SpectralModel


@attrs.frozen(kw_only=True, eq=False)
class Nodes:
    """A coarse observation from which the fitted sky's visibilities follow by interpolation.

    Their cost then depends on the span of the data, not on how finely it is sampled.

    Attributes:
        observation: The observation with only the nodes as its times and channels.
        offsets: Shape (time node,): sidereal angles from the block's start, in rad.
        to_times: Shape (time, time node).
        to_freqs: Shape (frequency, frequency node).
    """

    observation: Observation
    offsets: Real
    to_times: Real
    to_freqs: Real

    @classmethod
    def of(cls, observation: Observation, terms: Sequence[FittedSky]) -> "Nodes":
        """Place enough nodes for the fastest fringe and the longest delay."""
        axes = observation.axes
        # A rounding of 1 ms hides the jitter of Julian dates, so that blocks share their nodes.
        seconds = np.round((axes.times - axes.times[0]) * SECONDS_PER_DAY, 3)
        rate = observation.finest_multipole * SIDEREAL_RATE
        smooth = not observation.sharp_edged and all(term.smooth_in_time for term in terms)
        seconds, to_times = (
            smooth_nodes(seconds, rate) if smooth else (seconds, np.eye(len(seconds)))
        )
        freqs, to_freqs = smooth_nodes(axes.freqs, wavenumber(observation.reach))
        coarse = Axes(
            times=axes.times[0] + seconds / SECONDS_PER_DAY,
            lsts=axes.lsts[0] + seconds * SIDEREAL_RATE,
            durations=np.full(len(seconds), axes.durations[0]),
            freqs=freqs,
            widths=np.full(len(freqs), axes.widths[0]),
        )
        return cls(
            observation=attrs.evolve(observation, axes=coarse),
            offsets=seconds * SIDEREAL_RATE,
            to_times=to_times,
            to_freqs=to_freqs,
        )

    def covariance(self, term: FittedSky) -> Real:
        """Return a term's covariance at the nodes, for unit `rms` and a flat spectrum."""
        observation = self.observation
        if term.stationary and not observation.sharp_edged:
            observation = attrs.evolve(
                observation, axes=attrs.evolve(observation.axes, lsts=self.offsets)
            )
        # Terms that differ only in amplitude or spectrum share one covariance.
        bare = attrs.evolve(
            term, rms=1.0, spectrum=PowerLaw(0.0, reference=term.spectrum.reference)
        )
        key = ("covariance", bare, *observation.key, observation.axes.lsts)
        result = observation.cache.get(key, lambda: np.asarray(bare.covariance(observation)))
        size = 2 * int(np.prod(observation.shape))
        if result.shape != (size, size) or np.iscomplexobj(result) or not np.isfinite(result.sum()):
            raise InputError(
                f"{type(term).__name__}.covariance must be real, finite and of shape "
                f"{(size, size)}."
            )
        return result

    def sky_map(
        self, term: FittedSky, spectrum: SpectralModel, weighted_residual: Complex, nside: int
    ) -> Real | None:
        """Return `term.sky_map` at the band's centre, for a residual on the data's own axes."""
        freqs = self.observation.axes.freqs
        scatter = spectrum.scatter(np.r_[freqs.mean(), freqs])[0, 1:]
        at_nodes = np.einsum(
            "ti,fj,tfb->ijb",
            self.to_times,
            self.to_freqs * scatter,
            weighted_residual,
            optimize=True,
        )
        return term.sky_map(self.observation, at_nodes, nside)
