"""A flagger of the antennas whose receivers are too loud."""

from collections.abc import Iterator

import attrs
import numpy as np

import bayescal as bc
from bayescal import fields


@attrs.frozen(kw_only=True)
class LoudAntennas(bc.Flagger):
    """Flags the antennas whose total power is far above the median antenna's.

    Attributes:
        factor: By how much it may be above.
    """

    factor: float = fields.quantity(default=10.0, within=(1, 1e6))

    def flag(self, data: bc.FlaggerInput) -> Iterator[bc.Flagged]:
        levels = np.ma.median(np.ma.masked_invalid(data.autocorrelations()), axis=(0, 1))
        loud = levels > self.factor * np.ma.median(levels)
        yield bc.Flagged(reason="loud", where=np.ma.filled(loud, False))
