"""Fitting the parameters that shape a gain model's modes, such as the delay of a reflection.

Their posteriors have many peaks, so each is scanned over its whole prior, on the likelihood's
quadratic about free gains. The full fit is made at the best values. The scans then give its
evidence their volume, and its samples their spread.
"""

import attrs
import numpy as np
from scipy.special import logsumexp, ndtri

from bayescal.calibration.redundant.free_gains import FreeGainQuadratic
from bayescal.calibration.redundant.gain_samples import moved
from bayescal.calibration.unknowns import Unknowns
from bayescal.core.data import Axes, Real
from bayescal.gains.base import GainModel
from bayescal.instrument.lattice import Lattice
from bayescal.results.solution import GainSamples

# The first scan has two cells for each resolution element of a delay, over 1 µs and 100 MHz. Each
# refinement cuts the likely cells into pieces.
_CELLS, _REFINEMENTS, _PIECES = 200, 8, 5
# A cell of the scan is cut up while it holds more than this share of the posterior.
_MOST_MASS = 0.1


@attrs.frozen(eq=False)
class _Scan:
    """Cells of one parameter's prior: their deviates, ln widths, ln Z and best gains."""

    deviates: Real
    log_widths: Real
    heights: Real
    gains: Real

    @classmethod
    def of(
        cls, unknowns: Unknowns[GainModel], at: Real, axis: int, free: FreeGainQuadratic, axes: Axes
    ) -> "_Scan":
        found: dict[float, tuple[float, Real]] = {}
        edges = np.linspace(0, 1, _CELLS + 1)
        for _ in range(_REFINEMENTS):
            deviates = ndtri((edges[1:] + edges[:-1]) / 2).round(12)
            for deviate in set(deviates.tolist()) - found.keys():
                model = unknowns.at(np.where(np.arange(len(at)) == axis, deviate, at))
                found[deviate] = free.evidence_of(model.checked_basis(axes))
            heights, gains = (
                np.array(each) for each in zip(*map(found.__getitem__, deviates), strict=True)
            )
            scan = cls(deviates, np.log(np.diff(edges)), heights, gains)
            if not (heavy := np.convolve(scan.masses > _MOST_MASS, [1, 1, 1], "same") > 0).any():
                break
            finer = np.linspace(edges[:-1][heavy], edges[1:][heavy], _PIECES + 1)[1:-1]
            edges = np.sort(np.r_[edges, finer.ravel()])
        return scan

    @property
    def log_volume(self) -> float:
        """ln of the evidence."""
        return float(logsumexp(self.heights + self.log_widths))

    @property
    def masses(self) -> Real:
        return np.exp(self.heights + self.log_widths - self.log_volume)


def best_deviates(unknowns: Unknowns[GainModel], free: FreeGainQuadratic, axes: Axes) -> Real:
    """Scan the parameters in turn, and several of them twice."""
    best = np.zeros(len(unknowns))
    for axis in list(range(len(best))) * min(len(best), 2):
        scan = _Scan.of(unknowns, best, axis, free, axes)
        best[axis] = scan.deviates[scan.heights.argmax()]
    return best


@attrs.frozen(eq=False)
class GainShapes:
    """The posterior of a gain model's shaping parameters, each with the others at their best.

    Attributes:
        log_volume: What is to be added to ln Z at the best values.
        unknowns: The parameters.
    """

    log_volume: float
    unknowns: Unknowns[GainModel]
    _gains: Real
    _scans: list[_Scan]

    @classmethod
    def about(
        cls, best: Real, unknowns: Unknowns[GainModel], free: FreeGainQuadratic, axes: Axes
    ) -> "GainShapes":
        """Scan through the values at which the full fit is made."""
        height, gains = free.evidence_of(unknowns.at(best).checked_basis(axes))
        scans = [_Scan.of(unknowns, best, axis, free, axes) for axis in range(len(best))]
        return cls(sum(scan.log_volume - height for scan in scans), unknowns, gains, scans)

    def applied(self, samples: GainSamples, lattice: Lattice, seed: int) -> GainSamples:
        """Draw the parameters, and move each sample of the gains with them."""
        rng, deviates = np.random.default_rng([seed, 3]), []
        for scan in self._scans:
            cells = rng.choice(len(scan.deviates), len(samples.weights), p=scan.masses)
            changes = (scan.gains[cells] - self._gains).reshape(*samples.amplitude.shape, -1)
            samples = moved(samples, changes[..., 0], lattice.to_gains(changes[..., 1:]))
            deviates.append(scan.deviates[cells])
        named = self.unknowns.values(np.column_stack(deviates))
        return attrs.evolve(samples, hyperparameters=samples.hyperparameters | named)
