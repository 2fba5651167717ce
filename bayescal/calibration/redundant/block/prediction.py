"""What the sky's components predict for a block: known visibilities, and templates."""

from collections.abc import Mapping

import attrs
import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.core.priors import Prior, split_std
from bayescal.core.registry import named
from bayescal.inference.posterior import Values
from bayescal.sky.base import SkyComponent, Templates, known_visibilities
from bayescal.sky.observation import Observation


@attrs.frozen(eq=False)
class BlockTemplates:
    """Families of templates by name, in the observation's shape. Modes are theirs in a row."""

    families: Mapping[str, Templates]

    def __len__(self) -> int:
        return sum(each.shapes.shape[3] for each in self.families.values())

    @property
    def hyperparameters(self) -> dict[str, float | Prior]:
        """Each family's common standard deviation."""
        return {f"{name}.std": split_std(each.std)[0] for name, each in self.families.items()}

    def variances(self, values: Values, points: int) -> Real:
        """Return those of the coefficients, shape (point, mode)."""
        stds = [
            np.outer(values[f"{name}.std"], split_std(each.std)[1] * np.ones(each.shapes.shape[3]))
            for name, each in self.families.items()
        ]
        return np.hstack([np.empty((points, 0)), *stds]) ** 2

    def shapes(self, groups: int | slice = slice(None)) -> list[Complex]:
        """Return each family's templates, on all groups or on one."""
        return [each.shapes[:, :, groups] for each in self.families.values()]

    def split(self, coefficients: Real) -> dict[str, Real]:
        """Cut the last axis by family."""
        edges = np.cumsum([each.shapes.shape[3] for each in self.families.values()], dtype=int)
        return dict(zip(self.families, np.split(coefficients, edges, axis=-1), strict=False))

    def visibilities(self, coefficients: Real) -> dict[str, Complex]:
        """Sum each family's templates."""
        return {
            name: self.families[name].shapes @ own for name, own in self.split(coefficients).items()
        }


@attrs.frozen(kw_only=True, eq=False)
class Prediction:
    """Arrays of shape (time, frequency, group), in Jy.

    Attributes:
        known: NaN where a component has no value.
        error: That of any interpolation.
        templates: With coefficients of zero mean.
    """

    known: Complex
    error: Real | float
    templates: BlockTemplates

    @classmethod
    def of(
        cls, sky: tuple[SkyComponent, ...], observation: Observation, files: Observation
    ) -> "Prediction":
        """Ask each component. Model files get `files`, whose beam stays, to be read once."""
        modelled = tuple(each for each in sky if each.stored_in())
        others = tuple(each for each in sky if not each.stored_in())
        templates = {name: each.checked_templates(observation) for name, each in named(sky).items()}
        return cls(
            known=known_visibilities(modelled, files) + known_visibilities(others, observation),
            error=sum(each.sampling_error(files) for each in sky),
            templates=BlockTemplates(
                {name: each for name, each in templates.items() if each is not None}
            ),
        )
