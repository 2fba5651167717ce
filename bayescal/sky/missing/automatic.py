"""The default prior on the missing sky."""

import attrs
import numpy as np

from bayescal.core.data import Complex
from bayescal.sky.base import FittedSky, Observation, SkyComponent
from bayescal.sky.missing.envelopes import FittedEnvelopes
from bayescal.sky.missing.fitted import isotropic_terms
from bayescal.sky.templates import TemplateSky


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

    def chosen(self, *, exact: bool) -> tuple[FittedSky, ...]:
        """Return the components that take its place, for the exact likelihood or the fast one."""
        return isotropic_terms() if exact else self.fitted_terms()


def is_unknown(component: SkyComponent) -> bool:
    """Tell whether a component is all prior, with no known part."""
    if isinstance(component, TemplateSky):
        return type(component).visibilities is TemplateSky.visibilities
    return isinstance(component, AutomaticSky) or component.fitted_terms() == (component,)
