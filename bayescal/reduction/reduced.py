"""What is left of one polarisation of a raw file: its gains, group averages and flags."""

import attrs
import h5py
import numpy as np

from bayescal.core.data import Boolean, Complex, Integer, Real
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import Gauge

_CHANNELS_IN_A_CHUNK = 32


@attrs.frozen(kw_only=True, eq=False)
class ReducedSamples:
    """Arrays whose first axes are time and frequency.

    Attributes:
        gains: By antenna; NaN where flagged.
        values: The data over those gains, averaged by group.
        counts: How many baselines of the typical noise each average is worth; zero means flagged.
        autos: The typical autocorrelation over the gains.
        chi2: Per degree of freedom; NaN without data.
        antenna_chi2: The same by antenna.
        reasons: The `Reason` for each sample.
    """

    gains: Complex
    values: Complex
    counts: Real
    autos: Real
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
            autos=np.zeros(shape, np.float32),
            chi2=np.full(shape, np.nan, np.float32),
            antenna_chi2=np.full((*shape, antennas), np.nan, np.float32),
            reasons=np.zeros(shape, np.uint8),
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
            autos=self.autos * np.abs(factors[..., 0]) ** 2,
        )


@attrs.frozen(kw_only=True, eq=False)
class Reduced:
    """One polarisation of one file. Arrays without a stated shape have one value an antenna.

    Attributes:
        samples: By time and frequency.
        reasons: The `Reason` for each antenna.
        chi2: Per degree of freedom. A flagged antenna has that by which it was judged, or NaN.
        levels: The median size of its gain.
        model: Its delay and offset.
        gauge: The degeneracies; None if nothing could be solved.
        used: Shape (baseline,): those that tied the antennas.
        members: Shape (group, 2): the rows of two antennas that make each group.
    """

    samples: ReducedSamples
    reasons: Integer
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

    def write(self, group: h5py.Group) -> None:
        """Store it so that a few channels are quick to read."""
        for name, value in attrs.asdict(self, recurse=False).items():
            if isinstance(value, np.ndarray):
                group[name] = value
            elif value is not None:
                for key, array in attrs.asdict(value, recurse=False).items():
                    chunks = None
                    if name == "samples":
                        chunks = (1, min(_CHANNELS_IN_A_CHUNK, array.shape[1]), *array.shape[2:])
                    group.create_dataset(f"{name}/{key}", data=array, chunks=chunks)

    @classmethod
    def read(cls, group: h5py.Group, channels: slice) -> "Reduced":
        """Read what `write` stored, with some of the channels."""

        def arrays(name: str) -> dict[str, np.ndarray]:
            return {key: each[()] for key, each in group[name].items() if hasattr(each, "shape")}

        samples = {key: each[:, channels] for key, each in group["samples"].items()}
        return cls(
            samples=ReducedSamples(**samples),
            model=Delays(**arrays("model")),
            gauge=Gauge(**arrays("gauge")) if "gauge" in group else None,  # type: ignore[arg-type]
            **arrays("."),
        )
