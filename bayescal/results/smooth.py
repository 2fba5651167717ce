"""smoothing.h5: the errors of smooth gains, and what was found in them. See docs/formats.md."""

import json
from pathlib import Path

import attrs
import h5py
import numpy as np

from bayescal.core.data import Axes, Complex, Integer, Json, Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.formats import gain_merging
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.reading import reading

FILE, UNSMOOTHED, MERGED = "smoothing.h5", "unsmoothed.calh5", "gains.calh5"
FORMAT, FORMAT_VERSION = "bayescal-smoothing", 2

_WHAT = "the record of a smoothing"
_DECISIONS = ("log_evidence", "causal_sign", "causal_log_bayes_factor", "bands")


def create(file: h5py.File, layout: GainLayout) -> dict[str, h5py.Dataset]:
    """Begin a file. Return its errors by polarisation, of shape (antenna, time, frequency)."""
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
    file["antennas"], file["times_jd"], file["freqs_hz"] = (
        layout.numbers,
        layout.axes.times,
        layout.axes.freqs,
    )
    shape = (len(layout.numbers), *layout.axes.shape)
    return {
        pol: file.create_dataset(f"errors/{pol}", shape, np.float32, fillvalue=np.nan)
        for pol in layout.pols
    }


def record_in(folder: Path) -> Json:
    """Return what the smoothing of a result found; nothing if it was not smoothed."""
    if not (path := folder / FILE).exists():
        return {}
    with reading(path, _WHAT), h5py.File(path) as file:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is newer than this bayescal reads. Upgrade bayescal.")
        return dict(json.loads(file["header"][()]))


def feed_errors(folder: Path, row: int, pol: str) -> Real:
    """Return the errors of one feed, shape (time, frequency), by the record's name for `pol`."""
    with h5py.File(folder / FILE) as file:
        return np.asarray(file["errors"][pol][row])


def reflections(record: Json) -> list[Json]:
    """List a record's reflections, the strongest first, each with its `pol` and `number`."""
    found = [
        {"pol": feed["pol"], "number": feed["number"], **each}
        for feed in record.get("feeds", ())
        for each in feed["reflections"]
    ]
    return sorted(found, key=lambda each: -each["strength"])


def decisions(record: Json) -> Json:
    """Return what the evidence decided. Version 1 of the record has none of it."""
    return {key: record[key] for key in _DECISIONS if key in record}


def cautions(record: Json) -> list[str]:
    """Say which gains had no autocorrelation to check them."""
    lines = []
    for pol in record.get("delay_spectra", ()):
        bands = [band for band in record.get("bands", ()) if band["pol"] == pol]
        bare = sorted({number for band in bands for number in band["without_autos"]})
        count = sum(each["pol"] == pol and each["number"] is not None for each in record["feeds"])
        if bare:
            which = "The" if len(bare) == count else f"For {len(bare)} of {count} feeds, the"
            lines.append(
                f"{which} {pol} gains were smoothed without autocorrelations. Ripples that may "
                "come from the sky are left out, but the slowest errors and drifts look like the "
                "instrument's, so the error bars are probably too small."
            )
    return lines


def _decision_sentences(record: Json) -> list[str]:
    if "bands" not in record:
        return []
    lines = []
    for band in record["bands"]:
        text = (
            f"{band['pol']}, {band['first_hz'] / 1e6:.1f}-{band['last_hz'] / 1e6:.1f} MHz: the sky "
            f"left errors of {band['sky_error']:.2%} in the unsmoothed gains."
        )
        if (share := band["autos_trusted"]) is not None:
            text += f" Of the autocorrelations' fast ripple, {share:.0%} is taken to be the gains'."
        lines.append(text)
    side, factor = record["causal_sign"], abs(record["causal_log_bayes_factor"])
    if side:
        word = "positive" if side > 0 else "negative"
        lines.append(f"Reflections lie at {word} delays (ln of the Bayes factor: {factor:.0f}).")
    elif reflections(record):
        lines.append(
            "The data do not show which sign of delay is causal, so a ripple that only the "
            "autocorrelations show is kept in amplitude alone."
        )
    return [*lines, f"ln Z of the smoothing is {record['log_evidence']:.1f}."]


def sentences(record: Json) -> list[str]:
    """Say in a few lines what a record holds."""
    lines = []
    for pol in record.get("delay_spectra", ()):
        feeds = [
            each for each in record["feeds"] if each["pol"] == pol and each["number"] is not None
        ]
        echoing = sum(bool(each["reflections"]) for each in feeds)
        jumping = sum(bool(each["jumps_jd"] or each["jumps_hz"]) for each in feeds)
        error = np.median([each["median_error"] for each in feeds])
        lines.append(
            f"{pol}: {len(feeds)} gains are smoothed, to a median error of {error:.2%}. "
            f"{echoing or 'None'} of them have a reflection, and {jumping or 'none'} a jump."
        )
    return [*lines, *_decision_sentences(record), *cautions(record)]


@attrs.frozen(eq=False, repr=False)
class SmoothGains:
    """The smooth gains in a result's folder. Arrays have shape (time, frequency, antenna)."""

    folder: Path
    _layout: GainLayout
    _record: Json

    @classmethod
    def load(cls, folder: str | Path) -> "SmoothGains":
        """Open what `bayescal smooth`, `calibrate --smooth` or a `Smoother` wrote."""
        folder = Path(folder).absolute()
        if not (record := record_in(folder)):
            raise InputError(f"{folder} holds no smooth gains. Make them with bayescal smooth.")
        return cls(folder, gain_merging.layout_of(folder / MERGED), record)

    @property
    def axes(self) -> Axes:
        """The times and channels."""
        return self._layout.axes

    @property
    def numbers(self) -> Integer:
        """Those of the antennas."""
        return self._layout.numbers

    @property
    def reflections(self) -> list[Json]:
        """Each with `pol`, `number`, `delay_s` and `strength`. All feeds share one of no number."""
        return reflections(self._record)

    @property
    def decisions(self) -> Json:
        """The sign of causal delays, and for each band how far its autocorrelations are trusted."""
        return decisions(self._record)

    @property
    def log_evidence(self) -> float:
        """ln Z of the gain model. Compare it between smoothings of the same gains and flags."""
        if "log_evidence" not in self._record:
            raise InputError(
                f"{self.folder} was smoothed by an earlier bayescal, which gave no evidence. "
                "Smooth it again."
            )
        return float(self._record["log_evidence"])

    def errors(self, pol: str) -> Real:
        """Return the RMS of each gain's complex fractional error; NaN where it has no value."""
        with h5py.File(self.folder / FILE) as file:
            for name, values in file["errors"].items():
                if self._layout.jones_number(name) == self._layout.jones_number(pol):
                    return np.moveaxis(values[()], 0, 2)
            raise unknown_name("polarisation", pol, file["errors"])

    def gains(self, pol: str) -> Complex:
        """Return the gains to divide by, across the gaps that are bridged, and NaN in the rest."""
        known = np.isfinite(self.errors(pol))
        with h5py.File(self.folder / MERGED) as file:
            feeds = gain_merging.Feeds(file, self._layout)
            gains = np.moveaxis(feeds.values(np.arange(len(self.numbers)), pol), 0, 2)
        return np.where(known, gains, np.nan)

    def __repr__(self) -> str:
        return "\n  ".join([f"SmoothGains in {self.folder}", *sentences(self._record)])
