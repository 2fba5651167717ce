"""A gain model in the terms of one feed: modes of ln g, and what is known of their sizes."""

import attrs
import numpy as np

from bayescal.core.data import Inexact, Integer, Real

# A real coefficient times 1 changes the amplitude in ln g, and times i the phase.
AMPLITUDE, PHASE, BOTH = (1 + 0j,), (1j,), (1 + 0j, 1j)
ANY_SIZE = (1e-9, 10.0)
"""The limits of a standard deviation that is left wholly to the evidence."""

# Single precision resolves nothing weaker than this beside the strongest mode.
_WEAKEST = 1e-7


@attrs.frozen(kw_only=True, eq=False)
class FeedModes:
    """Modes of ln g along frequency or along time, each with Gaussian coefficients of zero mean.

    Attributes:
        shapes: Shape (point, mode), real or complex.
        std: Of each coefficient: one number, or one for each mode. If it is learned, this is where
            the search starts.
        parts: Each mode has one real coefficient for each of these factors.
        limits: The range within which the standard deviations are learned. None fixes them.
        ranges: Labels the modes that are expected to have the same size, in all feeds.
        stiffness: How many measurements that expectation is worth, against those of one feed.
            Infinity gives all feeds the same size.
        sparse: Whether single modes may stand far above their range, as a reflection does.
        delays: Shape (mode,), in s, if the modes are the waves exp(2πiντ). For waves in time
            it holds their rates in Hz.
        cutoff: In s. Beyond it, only the waves that belong to a reflection are kept.
    """

    shapes: Inexact
    std: float | Real
    parts: tuple[complex, ...] = BOTH
    limits: tuple[float, float] | None = None
    ranges: int | Integer = 0
    stiffness: float = np.inf
    sparse: bool = False
    delays: Real | None = None
    cutoff: float = np.inf


@attrs.frozen(kw_only=True, eq=False)
class FeedDrift:
    """A change of ln g in time: a few spectra, each with a course of its own.

    Attributes:
        spectra: Shape (frequency, spectrum).
        courses: Their `shapes` have shape (time, spectrum, mode).
    """

    spectra: Real
    courses: FeedModes

    def along(self, spectrum: Real) -> FeedModes:
        """Return the course of the part that has some shape, (frequency,), of unit RMS."""
        shares = spectrum @ self.spectra / len(spectrum)
        shapes = np.einsum("s,tsm->tm", shares * (np.abs(shares) > _WEAKEST), self.courses.shapes)
        alike = np.ndim(self.courses.ranges) == 0
        return attrs.evolve(self.courses, shapes=condensed(shapes) if alike else shapes)


@attrs.frozen(kw_only=True, eq=False)
class FeedPrior:
    """What a feed's gain may do, beyond the level, phase and delay that every feed has.

    Attributes:
        spectrum: Modes that are constant in time.
        drifts: The parts of ln g that change in time.
        reflection_drift: Modes in time of the strength of each reflection, if that may change.
        steps: Whether the spectrum may have steps.
    """

    spectrum: tuple[FeedModes, ...] = ()
    drifts: tuple[FeedDrift, ...] = ()
    reflection_drift: FeedModes | None = None
    steps: bool = False

    def __add__(self, other: "FeedPrior") -> "FeedPrior":
        return FeedPrior(
            spectrum=self.spectrum + other.spectrum,
            drifts=self.drifts + other.drifts,
            reflection_drift=self.reflection_drift or other.reflection_drift,
            steps=self.steps or other.steps,
        )

    @classmethod
    def of(cls, shapes: Real, limits: tuple[float, float] | None) -> "FeedPrior":
        """Split modes of unit variance, shape (time or 1, frequency, mode), about their mean."""
        mean = shapes.mean(axis=0)
        modes = FeedModes(shapes=condensed(mean - mean.mean(axis=0)), std=1.0, limits=limits)
        changes = shapes - mean
        spectra = condensed(changes.swapaxes(0, 1).reshape(len(mean), -1))
        spectra = spectra / np.linalg.norm(spectra, axis=0)
        courses = attrs.evolve(modes, shapes=np.einsum("tfm,fs->tsm", changes, spectra))
        return cls(
            spectrum=(modes,) if modes.shapes.size else (),
            drifts=(FeedDrift(spectra=spectra, courses=courses),) if spectra.size else (),
        )


def condensed(shapes: Real) -> Real:
    """Return the fewest modes that have the same covariance as some of shape (point, mode)."""
    axes, sizes, _ = np.linalg.svd(shapes, full_matrices=False)
    return (axes * sizes)[:, sizes > max(_WEAKEST * sizes.max(initial=0), _WEAKEST**2)]
