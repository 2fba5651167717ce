"""Simulated data with the truth behind them, and their files."""

import json
from pathlib import Path

import attrs
import numpy as np
from scipy.spatial import KDTree

from bayescal.core.data import Antennas, Complex, Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats import atomic, headers
from bayescal.formats.gain_writing import GainBlock, GainLayout
from bayescal.formats.names import write_hdf5
from bayescal.formats.reading import offline
from bayescal.formats.visibility_writing import to_uvdata
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE
from bayescal.simulation.raw import RawEffects
from bayescal.sky.base import SkyComponent
from bayescal.sky.observation import Observation

FILES = ("data.uvh5", "model.uvh5", "truth.json")
TRUE_GAINS = "truth.calh5"
TRUTH_VERSION = 1


@attrs.frozen(eq=False)
class _Recorded(SkyComponent):
    """Visibilities that a simulation has computed already."""

    blocks: dict[str, Visibilities]

    def visibilities(self, observation: Observation) -> Complex:
        block = self.blocks[observation.pol]
        baselines = block.antennas.baselines(block.pairs)
        distance, nearest = KDTree(np.r_[baselines, -baselines]).query(observation.baselines)
        times = headers.match(observation.axes.times, block.axes.times, headers.TIME_TOLERANCE)
        freqs = headers.match(observation.axes.freqs, block.axes.freqs, headers.FREQUENCY_TOLERANCE)
        if distance.max() > DEFAULT_TOLERANCE or min(times.min(), freqs.min()) < 0:
            raise InputError("A mock observation's sky serves only that observation's own data.")
        return np.concatenate([block.data, block.data.conj()], axis=2)[
            np.ix_(times, freqs, nearest)
        ]


@attrs.frozen(kw_only=True, eq=False)
class MockObservation:
    """Simulated data, with the truth behind them.

    Attributes:
        data: The observed visibilities, by polarisation.
        model: The known sky's visibilities, in Jy.
        truth: The whole sky's visibilities, in Jy, without noise.
        amplitude: The true A, shape (time or 1, frequency).
        tip: The true east slope in rad/m, of the same shape.
        tilt: The true north slope.
        array: All antennas, including those that stand for no group.
        description: A description of the sky, which is written to the files.
        raw: What makes the data raw, if they are.
    """

    data: dict[str, Visibilities]
    model: dict[str, Visibilities]
    truth: dict[str, Visibilities]
    amplitude: Real
    tip: Real
    tilt: Real
    array: Antennas
    description: str
    raw: RawEffects | None = None

    def antenna_gains(self, pol: str) -> Complex:
        """Return the true gains of ee or nn, shape (time, frequency, antenna with data)."""
        axes, antennas = self.visibilities.axes, self.visibilities.antennas
        phases = np.stack([self.tip, self.tilt], axis=-1) @ antennas.positions[:, :2].T
        gains = np.sqrt(self.amplitude)[..., None] * np.exp(1j * phases)
        if self.raw is None:
            return gains * np.ones((len(axes.times), 1, 1))
        return gains * self.raw.gains(axes, antennas.numbers, pol[0])

    @property
    def visibilities(self) -> Visibilities:
        """The data of the first polarisation."""
        return next(iter(self.data.values()))

    @property
    def known_sky(self) -> SkyComponent:
        """The model as a component, for a `Calibrator`."""
        return _Recorded(self.model)

    @property
    def true_sky(self) -> SkyComponent:
        """The whole sky as a component: a perfect model."""
        return _Recorded(self.truth)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write data.uvh5, model.uvh5 and truth.json, and for raw data truth.calh5."""
        atomic.check_writable(Path(folder), (*FILES, TRUE_GAINS), overwrite=overwrite)
        gains = {name: getattr(self, name) for name in ("amplitude", "tip", "tilt")}
        truth = {
            "format_version": TRUTH_VERSION,
            "sky": self.description,
            "freqs_hz": self.visibilities.axes.freqs.tolist(),
            **{
                name: (rows[0] if len(rows) == 1 else rows).tolist() for name, rows in gains.items()
            },
        }
        if self.raw:
            truth |= {"broken_antennas": self.raw.broken, "interference_hz": self.raw.interference}
        history = f"Simulated by bayescal. {self.description}"
        with atomic.staged(Path(folder), [TRUE_GAINS]) as scratch, offline():
            for name, blocks in (("data", self.data), ("model", self.model)):
                uvdata = to_uvdata(
                    list(blocks.values()), self.array, in_jansky=name == "model", history=history
                )
                write_hdf5(uvdata, scratch / f"{name}.uvh5", check_autos=True)
            (scratch / "truth.json").write_text(json.dumps(truth))
            if self.raw:
                self._write_gains(scratch / TRUE_GAINS, history)

    def _write_gains(self, path: Path, history: str) -> None:
        axes, pols = self.visibilities.axes, sorted(2 * feed for feed in set("".join(self.data)))
        GainLayout(
            telescope=headers.telescope_of(self.array),
            numbers=self.visibilities.antennas.numbers,
            axes=axes,
            order=np.arange(len(axes.freqs)),
            windows=np.zeros(len(axes.freqs), dtype=int),
            pols=tuple(pols),
            convention="divide",
            history=history,
            feeds_tied=True,
        ).write_calh5(path, (GainBlock(pol, axes, self.antenna_gains(pol)) for pol in pols))
