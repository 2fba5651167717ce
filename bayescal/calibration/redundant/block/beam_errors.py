"""Templates of the errors that a wrong beam makes in the known sky."""

from functools import cached_property

import numpy as np

from bayescal.calibration.redundant.block.plain import long_groups
from bayescal.calibration.redundant.block.split_sky import SplitSky
from bayescal.core.data import Boolean, Complex, Real
from bayescal.sky.envelope_kernel import PRIVATE, SHARED

# How large each of `EnvelopeKernel.moments` is, after the first, for a distortion of 1.
_MOMENT_SIZES = np.array([3, 3, 1, 1, 1, 1 / 8])
_SHAPES = len(SHARED) * len(_MOMENT_SIZES)
# A distortion may change by this many times the fractional change of frequency.
_CHROMATIC = 4.0


class BeamErrors:
    """The ways in which each part of a known sky may be wrong, for the groups that have data."""

    def __init__(self, sky: SplitSky) -> None:
        self._sky, self._sampling, self._block = sky, sky.sampling, sky.sampling.block

    def rough(self, number: int) -> Complex:
        """Return what no smooth sky explains in the nth group, shape (time, frequency).

        It is a template of its own, since the data may share none, all or any multiple of it.
        """
        known = self._block.known[..., self._sampling.groups[number]]
        return (known - self._sampling.nodes[number].expand(self._sky.parts[number].mean)) * (
            known != 0
        )

    def _errors(self, number: int) -> Complex:
        """Return the nth group's distorted narrow parts, then all that lies beyond the skirt."""
        part = self._sky.parts[number]
        rest = part.mean - part.moments[..., 0].sum(axis=1) - part.sidelobes.sum(axis=1)
        shapes = (part.moments[..., 1:] * _MOMENT_SIZES).reshape(len(rest), -1)
        return np.c_[shapes, part.moments[:, -1, 0], part.sidelobes, rest]

    @cached_property
    def _overlaps(self) -> Real | float:
        """How much of the known sky to take out of each template.

        Long baselines resolve the beam, so the zenith can set the flux scale. Short ones cannot
        find it, and the scale is then that of the known sky as a whole.
        """
        if long_groups(self._block) is not None:
            return 0.0
        means = [part.mean for part in self._sky.parts]
        overlaps = [mean.conj() @ self._errors(n) / len(mean) for n, mean in enumerate(means)]
        return np.real(overlaps).sum(axis=0) / np.sum(
            [np.mean(np.abs(mean) ** 2) for mean in means]
        )

    def templates(self, number: int) -> Complex:
        """Return the errors that a wrong beam may make in the nth group, shape (node, template).

        Distortions are linear in frequency, and the factors on sidelobes quadratic.
        """
        errors = self._errors(number) - self._overlaps * self._sky.parts[number].mean[:, None]
        shapes, sidelobes = np.split(errors, [_SHAPES], axis=1)
        freqs = self._block.observation.axes.freqs
        offset = freqs[self._sampling.nodes[number].points.freqs, None] - freqs[[0, -1]].mean()
        x, chromatic = 2 * offset / max(np.ptp(freqs), 1.0), _CHROMATIC * offset / freqs.mean()
        return np.c_[shapes, shapes * chromatic, sidelobes, sidelobes * x, sidelobes * x**2]

    @staticmethod
    def variances(distortion: Real, sidelobe_error: Real) -> Real:
        """Return the prior variances of `rough` and the `templates`, shape (point, template)."""
        counts = (1, 2 * _SHAPES, 3 * (len(PRIVATE) + 2))
        return np.repeat(
            np.c_[np.ones(len(distortion)), distortion, sidelobe_error] ** 2, counts, axis=1
        )

    def relative_error(self, coefficients: Real, chosen: Boolean) -> float:
        """Return the RMS of a sum of templates over the known sky's, on the marked groups."""
        error = total = 0.0
        for number in np.flatnonzero(chosen[self._sampling.groups]):
            error += (np.abs(self.templates(number) @ coefficients[1:]) ** 2).mean()
            total += (np.abs(self._sky.parts[number].mean) ** 2).mean()
        return float(np.sqrt(error / total))

    def rough_mode(self) -> Complex:
        """Return `rough` on all data, shape (time, frequency, group, 1)."""
        mode = np.zeros((*self._block.known.shape, 1), dtype=complex)
        for number, group in enumerate(self._sampling.groups):
            mode[:, :, group, 0] = self.rough(number)
        return mode

    def template_modes(self) -> Complex:
        """Return the `templates` on all data, shape (time, frequency, group, template)."""
        modes = np.zeros((*self._block.known.shape, self.templates(0).shape[1]), dtype=complex)
        for number, group in enumerate(self._sampling.groups):
            modes[:, :, group] = self._sampling.nodes[number].expand_columns(self.templates(number))
        return modes

    def leading_errors(self, group: int) -> Complex:
        """Return a group's templates for pointing, widths and sidelobes: (time, frequency, 7)."""
        number = int(np.searchsorted(self._sampling.groups, group))
        part = self._sky.parts[number]
        columns = np.c_[
            part.moments[:, 0, 1:6], part.moments[:, 1:, 0].sum(axis=1), part.sidelobes.sum(axis=1)
        ]
        return self._sampling.nodes[number].expand_columns(columns)
