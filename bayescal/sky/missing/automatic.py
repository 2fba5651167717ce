"""The default prior on the missing sky."""

import attrs
import numpy as np

from bayescal.core.data import Complex
from bayescal.sky.base import FittedSky, SkyComponent
from bayescal.sky.missing.envelopes import FittedEnvelopes
from bayescal.sky.missing.fitted import isotropic_terms
from bayescal.sky.observation import Observation


@attrs.frozen(kw_only=True)
class AutomaticSky(SkyComponent):
    """The best prior on the missing sky for the baselines at hand. This is the default.

    It is `FittedEnvelopes`, unless the data have only a dozen short baseline groups. Those gain
    much from a beam that is right, so they get `FittedDiffuse` and `FittedSources`, which assume
    it, unless the evidence clearly prefers the envelopes.
    """

    def visibilities(self, observation: Observation) -> Complex:
        return np.zeros(observation.shape, dtype=complex)

    def fitted_terms(self) -> tuple[FittedSky, ...]:
        return (FittedEnvelopes(),)

    def has_known_part(self) -> bool:
        return False

    def chosen(self, *, exact: bool) -> tuple[FittedSky, ...]:
        return isotropic_terms() if exact else self.fitted_terms()
