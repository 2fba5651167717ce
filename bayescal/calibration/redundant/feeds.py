"""Telling whether the data's ee is the model's nn, as a wrong x orientation makes it."""

import attrs
import numpy as np

from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.core.errors import NoDataError
from bayescal.core.warning import CodedWarning
from bayescal.sky.base import SkyComponent, known_visibilities

# The error is the scatter between groups, which fewer give no better than to a third.
_FEWEST_GROUPS = 6
_OTHER = {"ee": "nn", "nn": "ee", "xx": "yy", "yy": "xx"}


def swap_warnings(plain: PlainSolution, sky: tuple[SkyComponent, ...]) -> list[str]:
    """Regress the plain residuals on the difference between the model's two polarisations.

    The coefficient is 0 if the labels are right, and 1 if they are swapped. Its error comes from
    the scatter between groups. Only files carry labels, so only they are checked.
    """
    block, observation = plain.block, plain.block.observation
    labelled = observation.beam.labelled_feeds or any(part.stored_in() for part in sky)
    if not labelled or observation.pol not in _OTHER:
        return []
    try:
        other = known_visibilities(sky, attrs.evolve(observation, pol=_OTHER[observation.pol]))
    except NoDataError:
        return []
    known, seen = block.known, (block.weights > 0) & np.isfinite(other)
    data = np.dstack([plain.calibrated(group) for group in range(known.shape[2])])
    # Each channel's gains take whatever of the two looks like a change of A or of the slopes.
    columns = (known * seen)[..., None] * np.c_[
        np.ones(known.shape[2]), 1j * block.search.baselines
    ]
    inverse = np.linalg.pinv(np.einsum("tfgi,tfgj->fij", columns.conj(), columns).real)
    residual, difference = (
        (each := np.where(seen, values - known, 0))
        - np.einsum(
            "tfgi,fij,fj->tfg",
            columns,
            inverse,
            np.einsum("tfgi,tfg->fi", columns.conj(), each).real,
        )
        for values in (data, other)
    )
    overlaps = (residual * difference.conj()).real.sum(axis=(0, 1))
    powers = (np.abs(difference) ** 2).sum(axis=(0, 1))
    if np.count_nonzero(powers) < _FEWEST_GROUPS:
        return []
    share = float(overlaps.sum() / powers.sum())
    error = float(np.linalg.norm(overlaps - share * powers) / powers.sum())
    if not max(0.5 + error, 4 * error) < share < 2:
        return []
    return [
        CodedWarning(
            "feeds_swapped",
            f"ee and nn look swapped: the {observation.pol} data follow the model's "
            f"{_OTHER[observation.pol]}. The x orientation of the data or of the model is labelled "
            "wrongly, so the gains are biased. Mend its header.",
        )
    ]
