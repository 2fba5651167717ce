"""The job of `bayescal demo`: a raw file to smooth gains, beside standard calibration."""

from pathlib import Path

import attrs
import numpy as np
from matplotlib.figure import Figure

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import RelativeCalibrator
from bayescal.core.data import Complex, Real
from bayescal.core.progress import Progress, prefixed
from bayescal.formats import atomic
from bayescal.gains.shapes import band_limited
from bayescal.instrument.arrays import HexArray
from bayescal.instrument.beams import AiryBeam
from bayescal.instrument.distorted_beam import DistortedBeam
from bayescal.instrument.redundancy import Groups
from bayescal.pipeline.api import calibrate
from bayescal.pipeline.results import Results
from bayescal.plots import style
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import unit
from bayescal.results.delay_power import delay_power, signal_power
from bayescal.results.summary import RESULT_FILES
from bayescal.simulation.mock import MockObservation
from bayescal.simulation.raw import RawEffects
from bayescal.simulation.simulator import Simulation
from bayescal.sky.known.model_files import ModelFiles
from bayescal.sky.known.synthetic import RandomField, SyntheticDiffuse, SyntheticSources

DESCRIPTION = (
    "Simulating five minutes of 61 antennas, from 150 to 162 MHz, on the whole sky. The beam is 2% "
    "wrong, the model lacks faint sources and some diffuse emission, each cable has a reflection, "
    "a few feeds have a flipped sign, two antennas are broken, and one channel holds interference."
)
LEGEND = (
    "Standard calibration has the same flags and relative gains. It fits the model on baselines "
    "over 60 m with equal weights, and filters each gain at 100 ns, as HERA does.\n"
    "The last row is the delay power that wrong gains add to the 14.6 m baselines beyond "
    "250 ns, where the signal is sought, in units of a 10 mK signal's."
)
INPUT = "simulation"

_POL = "ee"
# In m. The paper's Airy beam has this diameter.
_DIAMETER = 14.5
# In s. Standard calibration filters each gain at this delay, as HERA does.
_LOW_PASS = 100e-9
# In s. The signal is sought beyond this delay, 200 ns past the horizon of a 14.6 m baseline.
_WINDOW = 250e-9


def _simulation(seed: int) -> Simulation:
    nominal, diffuse = AiryBeam(diameter=_DIAMETER), SyntheticDiffuse(seed=seed)
    return Simulation(
        array=HexArray(side=5),
        sky=(diffuse, SyntheticSources(seed=seed, min_flux=0.4)),
        missing=(
            RandomField(template=diffuse, seed=2 * seed + 1),
            SyntheticSources(seed=seed, min_flux=0.2, max_flux=0.4),
        ),
        beam=DistortedBeam(base=nominal, east_width=1.02, north_width=0.98, sidelobes=1.2),
        model_beam=nominal,
        pols=_POL,
        first_frequency=150e6,
        channels=48,
        channel_width=250e3,
        integrations=2,
        integration_time=150,
        max_baseline=120,
        raw=RawEffects(
            seed=seed,
            uncorrelated=(12,),
            dead=(40,),
            interference=(157e6,),
            autocorrelation_noise=True,
        ),
    )


def run_demo(
    folder: Path, seed: int, overwrite: bool, progress: Progress
) -> tuple[Results, list[list[str]]]:
    """Write the simulated files, the result and demo.png. Return the result and a table."""
    with atomic.claimed(folder):
        atomic.check_writable(folder, RESULT_FILES, overwrite=overwrite)
        mock = _simulation(seed).run(seed=seed, progress=progress)
        mock.write(folder / INPUT, overwrite=overwrite)
    data, model = folder / INPUT / "data.uvh5", ModelFiles(files=(folder / INPUT / "model.uvh5",))
    results = calibrate(
        data,
        model=model.files,
        smooth=True,
        out=folder,
        seed=seed,
        workers=1,
        overwrite=overwrite,
        progress=progress,
    )

    relative = RelativeCalibrator().calibrate(data, progress=prefixed(progress, "Standard"))
    plain = Calibrator(sky=(model,), min_baseline=60, weights="equal", refit=False)
    rough = plain.calibrate(relative.visibilities(_POL), seed=seed).antenna_gains()
    outcomes = {
        "standard": _Outcome.of(mock, _low_passed(rough, mock.visibilities.axes.freqs)),
        "bayescal": _Outcome.of(mock, results.smooth.gains(_POL)),
    }
    with atomic.staged(folder) as scratch:
        _figure(mock, rough, outcomes).savefig(scratch / "demo.png")
    columns = [
        ["", "RMS error of the gains", "error of the flux scale", "power added beyond 250 ns"],
        *([name, *each.cells()] for name, each in outcomes.items()),
    ]
    return results, [list(row) for row in zip(*columns, strict=True)]


def _low_passed(gains: Complex, freqs: Real) -> Complex:
    """Average each gain over time, and fit band-limited modes about its delay."""
    modes, smooth = band_limited(freqs, _LOW_PASS), np.full_like(gains, np.nan)
    for column, spectrum in enumerate(gains.mean(axis=0).T):
        if (seen := np.isfinite(spectrum)).any():
            cable = Delays.fit(unit(spectrum)[None], freqs).phasors(freqs)[0]
            fitted = np.linalg.lstsq(modes[seen], (spectrum / cable)[seen], rcond=1e-3)[0]
            smooth[..., column] = modes @ fitted * cable
    return smooth


@attrs.frozen(kw_only=True, eq=False)
class _Outcome:
    """Some gains against the true ones.

    Attributes:
        gains: Shape (time, frequency, antenna).
        ratios: `gains` over the true gains, less the phase that all antennas share.
        delays: In s.
        power: At each delay, the power that the errors add to the shortest baselines, over that of
            a 10 mK signal.
    """

    gains: Complex
    ratios: Complex
    delays: Real
    power: Real

    @classmethod
    def of(cls, mock: MockObservation, gains: Complex) -> "_Outcome":
        truth = mock.truth[_POL]
        with np.errstate(invalid="ignore"):
            ratios = gains / mock.antenna_gains(_POL)
            inverse = 1 / ratios
        baselines, freqs = truth.antennas.baselines(truth.pairs), truth.axes.freqs
        short = np.flatnonzero(np.hypot(*baselines[:, :2].T) < 15)
        groups = Groups.of(baselines[short])
        first, second = truth.antennas.index(truth.pairs[short]).T
        products = np.ma.masked_invalid(inverse[..., first] * inverse[..., second].conj())
        errors = []
        for members in groups.index == np.arange(len(groups))[:, None]:
            factors = products[..., members].mean(axis=2)
            errors.append(
                ((factors / factors.mean() - 1) * truth.data[..., short[members][0]]).mean(axis=0)
            )
        delays, power = delay_power(np.ma.filled(np.ma.array(errors), np.nan), freqs)
        return cls(
            gains=gains,
            ratios=ratios * np.exp(-1j * np.angle(np.nansum(ratios, axis=2, keepdims=True))),
            delays=delays,
            power=power / signal_power(float(freqs.mean()), _DIAMETER),
        )

    def cells(self) -> list[str]:
        inside = self.delays >= _WINDOW
        return [
            f"{np.sqrt(np.nanmean(np.abs(self.ratios - 1) ** 2)):.2%}",
            f"{abs(np.nanmean(np.abs(self.ratios)) ** 2 - 1):.2%}",
            f"{self.power[inside].mean():.2g}",
        ]


def _figure(mock: MockObservation, rough: Complex, outcomes: dict[str, _Outcome]) -> Figure:
    figure = Figure(figsize=(10, 4), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    megahertz, sizes = mock.visibilities.axes.freqs / 1e6, np.abs(mock.antenna_gains(_POL)[0])
    ripples = np.where(
        np.isfinite(rough).any(axis=(0, 1)), sizes.std(axis=0) / sizes.mean(axis=0), np.nan
    )
    shown = int(np.nanargmin(np.abs(ripples - np.nanmedian(ripples))))
    level = sizes[:, shown].mean()
    left.plot(megahertz, sizes[:, shown] / level, color="0.6", linewidth=3, label="truth")
    right.axhline(1, color="0.6", linewidth=3, label="10 mK signal")
    for number, (name, each) in enumerate(reversed(outcomes.items())):
        left.plot(
            megahertz, np.abs(each.gains[0, :, shown]) / level, label=name, **style.line(number)
        )
        right.plot(1e9 * each.delays, each.power, label=name, **style.line(number))
    left.set(
        xlabel=style.FREQUENCY,
        ylabel="|gain| over its true mean",
        title="An antenna with a typical reflection",
    )
    right.set(
        xlabel="Delay (ns)",
        ylabel="Power over the signal's",
        yscale="log",
        xlim=(0, None),
        title="What gain errors add to 14.6 m baselines",
    )
    left.margins(y=0.25)
    for ax in (left, right):
        ax.legend(fontsize="small")
    return figure
