"""What is left of one polarisation of a raw file: its gains, group averages and flags."""

import attrs
import h5py
import numpy as np

from bayescal.core.data import Axes, Boolean, Complex, Integer, Real, divide_or_zero
from bayescal.reduction.reasons import MOST_REASONS, ReasonTable
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import Gauge

# A block reads at most 256 channels, and so unpacks little that it does not need.
_CHANNELS_IN_A_CHUNK = 32


@attrs.frozen(kw_only=True, eq=False)
class ReducedSamples:
    """Arrays whose first axes are time and frequency.

    Attributes:
        gains: By antenna; NaN where flagged.
        values: The data over those gains, averaged by group.
        weights: Their 1/σ²; zero means flagged.
        counts: How many baselines each average has.
        chi2: Per degree of freedom; NaN without data.
        antenna_chi2: The same by antenna.
        reasons: Why each sample is flagged, by number.
    """

    gains: Complex
    values: Complex
    weights: Real
    counts: Real
    chi2: Real
    antenna_chi2: Real
    reasons: Integer

    @classmethod
    def empty(cls, shape: tuple[int, int], antennas: int, groups: int) -> "ReducedSamples":
        """Return samples that are all flagged."""
        return cls(
            gains=np.full((*shape, antennas), np.nan, np.complex64),
            values=np.zeros((*shape, groups), np.complex64),
            counts=np.zeros((*shape, groups), np.float32),
            weights=np.zeros((*shape, groups), np.float32),
            chi2=np.full(shape, np.nan, np.float32),
            antenna_chi2=np.full((*shape, antennas), np.nan, np.float32),
            reasons=np.zeros(shape, np.uint8),
        )

    def gain_error(self) -> float:
        """Return the fractional noise of a typical gain in one sample. Some must be unflagged."""
        antennas, groups = (
            np.isfinite(self.gains).sum(axis=2),
            np.count_nonzero(self.weights, axis=2),
        )
        # Each baseline informs two gains, and each fitted number takes up its share of the noise.
        power = (self.weights * np.abs(self.values) ** 2).sum(axis=2) - 2 * (groups + antennas)
        return (
            float(np.median(np.maximum(divide_or_zero(power, antennas), 1)[antennas > 0])) ** -0.5
        )

    def regauged(self, factors: Complex, members: Integer) -> "ReducedSamples":
        """Divide the gains by degenerate ones. `members` has two antennas' rows for each group."""
        factors, (first, second) = factors.astype(np.complex64), members.T
        with np.errstate(invalid="ignore"):
            gains = self.gains / factors
        return attrs.evolve(
            self,
            gains=gains,
            values=self.values * factors[..., first] * factors[..., second].conj(),
            weights=self.weights / np.abs(factors[..., :1]) ** 4,
        )


@attrs.frozen(kw_only=True, eq=False)
class Reduced:
    """One polarisation of one file. Arrays without a stated shape have one value an antenna.

    Attributes:
        samples: By time and frequency.
        reasons: Why each antenna is flagged throughout, by number.
        partial: Shape (antenna, reason): how many further samples it has lost.
        reason_names: What the numbers stand for.
        chi2: Per degree of freedom. A flagged antenna has that by which it was judged, or NaN.
        levels: The median size of its gain.
        model: Its delay and offset.
        gauge: The degeneracies; None if nothing could be solved.
        used: Shape (baseline,): those that tied the antennas.
        members: Shape (group, 2): the rows of two antennas that make each group.
    """

    samples: ReducedSamples
    reasons: Integer
    partial: Real
    reason_names: tuple[str, ...]
    chi2: Real
    levels: Real
    model: Delays
    gauge: Gauge | None = None
    used: Boolean
    members: Integer

    def select(self, channels: slice) -> "Reduced":
        """Keep some channels."""
        arrays = attrs.asdict(self.samples, recurse=False)
        return attrs.evolve(
            self,
            samples=ReducedSamples(**{name: each[:, channels] for name, each in arrays.items()}),
        )

    def renumbered(self, table: ReasonTable) -> "Reduced":
        """Give the reasons the numbers of another table."""
        numbers, partial = table.numbers(self.reason_names), np.zeros_like(self.partial)
        partial[:, numbers] = self.partial[:, : len(numbers)]
        return attrs.evolve(
            self,
            samples=attrs.evolve(self.samples, reasons=numbers[self.samples.reasons]),
            reasons=numbers[self.reasons],
            partial=partial,
            reason_names=tuple(table.names),
        )

    def write(self, group: h5py.Group) -> None:
        """Store it so that a few channels are quick to read."""
        for name, value in attrs.asdict(self, recurse=False).items():
            if isinstance(value, np.ndarray):
                group[name] = value
            elif isinstance(value, tuple):
                group.attrs[name] = value
            elif value is not None:
                for key, array in attrs.asdict(value, recurse=False).items():
                    chunks = None
                    if name == "samples":
                        chunks = (1, min(_CHANNELS_IN_A_CHUNK, array.shape[1]), *array.shape[2:])
                    group.create_dataset(f"{name}/{key}", data=array, chunks=chunks)

    @classmethod
    def read(cls, group: h5py.Group, channels: slice, axes: Axes) -> "Reduced":
        """Read what `write` stored for some `axes`, with some of the channels."""

        def arrays(name: str) -> dict[str, np.ndarray]:
            return {key: each[()] for key, each in group[name].items() if hasattr(each, "shape")}

        samples = {key: each[:, channels] for key, each in group["samples"].items()}
        if (autos := samples.pop("autos", None)) is not None:
            # Version 1 held each weight as a count of baselines with this autocorrelation.
            each = divide_or_zero(2 * axes.bandwidth_times[:, channels], autos.astype(float) ** 2)
            samples["weights"] = (samples["counts"] * each[..., None]).astype(np.float32)
        rest = arrays(".")
        rest.setdefault("partial", np.zeros((len(rest["chi2"]), MOST_REASONS)))
        return cls(
            samples=ReducedSamples(**samples),
            reason_names=tuple(group.attrs.get("reason_names", ReasonTable().names)),
            model=Delays(**arrays("model")),
            gauge=Gauge(**arrays("gauge")) if "gauge" in group else None,  # type: ignore[arg-type]
            **rest,
        )
