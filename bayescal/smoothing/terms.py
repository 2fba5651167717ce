"""The modes of a gain and of its errors, laid out as the coefficients of one linear model."""

import enum
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.sparse import csr_array

from bayescal.core.data import Boolean, Integer, Real
from bayescal.gains.feed import FeedModes
from bayescal.smoothing.linear import PHASE, Design


class Role(enum.IntEnum):
    """Which measurements some modes enter."""

    SKY = 0
    """An error of the estimated gain, which the autocorrelation lacks."""
    GAIN = 1
    """The instrument, which both show."""
    RECEIVER = 2
    """What the autocorrelation has and the gain lacks."""


Family = tuple[Role, FeedModes]


@attrs.frozen(kw_only=True, eq=False)
class Terms:
    """The coefficients of a feed. A *group* of them shares a variance, and a *range* of groups
    shares the typical variance over all feeds.

    Attributes:
        design: What each coefficient does.
        groups: Shape (coefficient,): its group.
        ranges: Shape (group,), as are the next six: the range of each.
        families: Indexes the families from which these terms were made.
        roles: The `Role`.
        stiffness: How strongly a group is drawn to its range's variance.
        sparse: Whether it may stand far above that range.
        delays: In s; NaN for what is no wave. A group of many waves has their mean |τ|.
        start: Shape (range,): the first typical variance.
        limits: Shape (2, range): the least and the greatest that it may become.
    """

    design: Design
    groups: Integer
    ranges: Integer
    families: Integer
    roles: Integer
    stiffness: Real
    sparse: Boolean
    delays: Real
    start: Real
    limits: Real

    @classmethod
    def of(cls, families: Sequence[Family], harmonics: Real | None = None) -> "Terms":
        """Lay out some families. Modes that are among the `harmonics` of a `Design` cost less."""
        filled = [number for number, (_, modes) in enumerate(families) if modes.shapes.size]
        order = sorted(filled, key=lambda number: families[number][0])
        if harmonics is None:
            harmonics = np.empty((0, len(families[order[0]][1].shapes)))
        table = _Table(harmonics[: len(harmonics) // 2 + 1])
        rows = [_coefficients(number, *families[number], table) for number in order]
        each = {key: np.concatenate([row[key] for row in rows], axis=-1) for key in rows[0]}
        first, groups = _distinct(each["family"], each["label"])
        leading, ranges = _distinct(each["family"][first], each["range"][first])
        roles = each["role"]
        enters = np.array([roles != Role.RECEIVER, roles != Role.RECEIVER, roles != Role.SKY])
        return cls(
            design=Design(
                functions=np.array(table.functions),
                harmonics=harmonics,
                columns=each["column"][[0, 1, 0]],
                factors=(each["factor"][[0, 1, 0]] * enters).astype(float),
                of_gain=roles == Role.GAIN,
            ),
            groups=groups,
            ranges=ranges,
            families=each["family"][first],
            roles=each["role"][first],
            stiffness=each["stiffness"][first],
            sparse=each["sparse"][first],
            delays=np.bincount(groups, each["delay"]) / np.bincount(groups),
            start=each["start"][first][leading],
            limits=each["limits"][:, first][:, leading],
        )

    def with_phases(self, groups: Boolean, factor: float) -> "Terms":
        """Multiply what some groups add to the phase. A factor of −1 reverses a wave's delay."""
        factors = self.design.factors.copy()
        factors[PHASE, groups[self.groups]] *= factor
        return attrs.evolve(self, design=attrs.evolve(self.design, factors=factors))

    @cached_property
    def falling(self) -> Boolean:
        """Marks the ranges of the sky's errors, slowest first. Their power falls in that order."""
        return self.by_range(((self.roles == Role.SKY) & np.isfinite(self.delays))[None]) > 0

    @cached_property
    def counts(self) -> Real:
        """The number of coefficients in each group."""
        return np.bincount(self.groups).astype(float)

    @cached_property
    def _members(self) -> csr_array:
        count = len(self.groups)
        return csr_array((np.ones(count), (self.groups, np.arange(count))))

    def by_group(self, values: Real | Boolean) -> Real:
        """Sum values of shape (feed, coefficient)."""
        return np.ascontiguousarray((self._members @ values.T).T)

    def by_range(self, values: Real | Boolean) -> Real:
        """Sum values of shape (feed, group)."""
        return np.bincount(self.ranges, values.sum(axis=0), len(self.start)).astype(float)


def _distinct(families: Integer, labels: Integer) -> tuple[Integer, Integer]:
    """Index the first of each distinct pair, and number every pair by its place among those."""
    keys = families * (np.ptp(labels) + 1) + labels
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


class _Table:
    """The distinct functions of a design, which begin with its waves."""

    def __init__(self, waves: Real) -> None:
        self.functions = list(waves)
        self._numbers = {(each + 0).tobytes(): number for number, each in enumerate(waves)}

    def entry(self, function: Real) -> tuple[int, int]:
        """Return the number and the sign with which it has a function, adding that if need be."""
        for sign in (1, -1):
            # Adding zero gives −0 the bytes of +0.
            if (number := self._numbers.get((sign * function + 0).tobytes())) is not None:
                return number, sign
        self._numbers[(function + 0).tobytes()] = len(self.functions)
        self.functions.append(function.copy())
        return len(self.functions) - 1, 1


def _coefficients(
    number: int, role: Role, modes: FeedModes, table: _Table
) -> dict[str, np.ndarray]:
    """Describe each real coefficient of a family. They are on the last axis."""
    count = modes.shapes.shape[1]
    ranges, start = np.broadcast_to(modes.ranges, count), np.broadcast_to(modes.std, count) ** 2
    limits = np.array([start, start] if modes.limits is None else np.square(modes.limits)[:, None])
    delays = np.full(count, np.nan) if modes.delays is None else modes.delays
    described = {
        "family": np.full(count, number),
        "role": np.full(count, role),
        "label": np.arange(count) if modes.sparse else ranges,
        "range": ranges,
        "stiffness": np.full(count, modes.stiffness),
        "sparse": np.full(count, modes.sparse),
        "delay": delays if modes.sparse or role == Role.GAIN else np.abs(delays),
        "start": start,
        "limits": np.broadcast_to(limits, (2, count)),
    }
    functions = np.array([*modes.shapes.real.T, *modes.shapes.imag.T], dtype=float)
    columns, signs = np.transpose([table.entry(each) for each in functions]).reshape(2, 2, -1)
    # i (x + iy) = −y + ix
    by_part = {1: (columns, signs), 1j: (columns[::-1], signs[::-1] * [[-1], [1]])}
    return {key: np.tile(values, len(modes.parts)) for key, values in described.items()} | {
        key: np.hstack([by_part[part][place] for part in modes.parts])
        for place, key in enumerate(("column", "factor"))
    }
