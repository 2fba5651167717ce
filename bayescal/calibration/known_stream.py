"""The known sky of a block that is read piece by piece."""

import attrs
import numpy as np

from bayescal.calibration.settings import beam_for
from bayescal.calibration.specification import Specification
from bayescal.core.cache import Cache
from bayescal.core.data import Axes, Complex, Integer, Real, Visibilities
from bayescal.core.errors import NoDataError
from bayescal.core.priors import at_medians
from bayescal.instrument.redundancy import SharedVisibilities
from bayescal.sky.base import shared_known
from bayescal.sky.observation import Observation

# It is worked out for as many integrations as make this many values, which take 160 MB.
_KNOWN_AT_ONCE = 10_000_000


class KnownStream:
    """Gives the known sky for one piece after another. Pairs outside the fit get 1.

    Attributes:
        absence: Why there is none, for as long as no piece has had any.
    """

    def __init__(
        self, spec: Specification, axes: Axes, first: Visibilities, fitted: Integer
    ) -> None:
        self._sky, self._fitted, self._count = at_medians(spec.sky), fitted, len(first.pairs)
        self._whole = Observation(
            site=first.antennas.site,
            axes=axes,
            baselines=first.antennas.baselines(first.pairs[fitted]),
            pol=first.pol,
            beam=at_medians(beam_for(spec, first.antennas)[0]),
            cache=Cache(16 * _KNOWN_AT_ONCE),
            pointing=first.pointing,
            pairs=first.pairs[fitted],
        )
        self._rows, self._ahead, self._found = range(0), 0, False
        self.absence: NoDataError | None = None

    def at(self, rows: range, phase_paths: Real | None) -> SharedVisibilities:
        """Return it for some integrations. Zero means unknown."""
        if rows.stop > self._rows.stop:
            stop = min(max(rows.stop, rows.start + self._ahead), len(self._whole.axes.times))
            self._rows = range(rows.start, stop)
            self._known = self._predicted(phase_paths)
            # Only the data tell what they track.
            self._ahead = (phase_paths is None) * (_KNOWN_AT_ONCE // self._known.values[0].size)
        start = rows.start - self._rows.start
        return attrs.evolve(self._known, values=self._known.values[start : start + len(rows)])

    def _predicted(self, phase_paths: Real | None) -> SharedVisibilities:
        observation = attrs.evolve(
            self._whole,
            axes=self._whole.axes.select(self._rows),
            phase_paths=None if phase_paths is None else phase_paths[:, self._fitted],
        )
        ones, count = np.ones((*observation.axes.shape, 1), complex), self._count
        series, signs, paths = np.zeros(count, int), np.ones(count), np.zeros(count)
        values: Complex
        try:
            known = shared_known(self._sky, observation)
        except NoDataError as error:
            values, series[self._fitted] = 0 * ones, 1
            self.absence = None if self._found else error
        else:
            values, self.absence, self._found = known.values, None, True
            series[self._fitted], signs[self._fitted] = known.series + 1, known.signs
            paths[self._fitted] = known.paths
        values = np.concatenate([ones, values], axis=2, dtype=np.complex64)
        values[~np.isfinite(values)] = 0
        return SharedVisibilities(values=values, series=series, signs=signs, paths=paths)
