"""Which figures the report shows, and their captions."""

import base64
import io
from collections.abc import Iterator
from pathlib import Path

import attrs
from matplotlib.figure import Figure

from bayescal.core.data import Json
from bayescal.report import antennas, figures, quality, smoothing
from bayescal.report.unwrapping import unwrapped
from bayescal.report.verdict import Block
from bayescal.results.smooth import UNSMOOTHED
from bayescal.results.solution import Solution
from bayescal.results.store import StoredResults
from bayescal.results.summary import comparison_of

# The figures draw at most this many polarisations or compared models, to stay legible.
_MOST_SERIES = 4

_ANTENNAS = (
    "How well each antenna agrees with its redundant groups. Noise alone gives 1. An antenna is "
    "flagged if it stands out from the rest. If all are high, the array is not quite redundant, "
    "which adds errors that only the smooth gains' error bars allow for."
)
_ANTENNAS_ON_THE_SKY = (
    "How well each antenna's baselines agree with the model and any fitted sky. Noise alone gives "
    "1. If all are high, or those of a dense core, some of the sky is in neither. One that stands "
    "out from its neighbours has a fault or another beam."
)
_SLOPES = "The amplitude A, and the east and north phase slopes, with 68% and 95% credible bands"
_EACH_GAIN = (
    "The mean amplitude A with 68% and 95% credible bands, and below it one line for each antenna, "
    "before any smoothing"
)
_GAIN_ERRORS = (
    "The stated error of one antenna's gain: the median over the antennas, and the range of the "
    "middle 90% of them."
)
_CHANNELS = (
    "The share of each channel's times that is flagged before the fit to the sky. The warnings "
    "name what that fit flags."
)
_ONE_FEED = (
    "An antenna with a typical error, in one integration: its gain before smoothing (dots) and "
    "after (line), with the 1σ error."
)
_SMOOTHING = (
    "The mean power of the ripples in the gains' amplitudes, in one integration. Smoothing "
    "removes the flat floor of noise, and at short delays the errors that come from the sky. What "
    "the autocorrelations show is kept even below that floor. Below, each dot is one reflection."
)
_RIPPLES = (
    "The same, less a parabola in each sub-band, with the 1σ error of what is left. Unless the "
    "sub-band has a warning, ripples beyond that error are in the gains. Channels with under a "
    "fifth of the sub-band's median A are left out."
)
_HYPERPARAMETERS = (
    "Posteriors are blue, and their priors grey. A hyperparameter says how large something is: "
    "noise_scale the noise over its stated level, rms the missing sky, and distortion and "
    "sidelobe_error the fractional errors of the beam's main lobe and sidelobes."
)
_CHI2 = (
    "Flagged data are left out. Noise alone gives about 1, or less against the sky, since the "
    "fitted sky takes some of it. A spike is interference; a raised level is a model or antennas "
    "that do not fit."
)
_DELAYS = (
    "On the three shortest baseline groups, in a typical block of each polarisation. Where a "
    "solid line lies above the grey one, the errors of A and the slopes would hide a 10 mK signal. "
    "They come from the posterior, and leave out the noise of each antenna's own gain."
)


@attrs.frozen
class Picture:
    """A figure and its caption."""

    caption: str
    figure: Figure

    def png(self) -> bytes:
        """Draw it."""
        stream = io.BytesIO()
        self.figure.savefig(stream, format="png", pil_kwargs={"compress_level": 3})
        return stream.getvalue()

    @property
    def source(self) -> str:
        """The picture as a URL that holds it."""
        return "data:image/png;base64," + base64.b64encode(self.png()).decode()


def inspection_pictures(results: StoredResults, *, by_antenna: bool) -> list[Picture]:
    """Show the antennas and the flagged channels."""
    record, pictures = results.inspection, []
    if record.get("antennas"):
        caption = _ANTENNAS_ON_THE_SKY if by_antenna else _ANTENNAS
        pictures.append(Picture(caption, antennas.array_map(record)))
    if record.get("channels"):
        figure = antennas.flagged_channels(record, results.configuration["bands"])
        pictures.append(Picture(_CHANNELS, figure))
    return pictures


def smoothing_pictures(record: Json, folder: Path) -> list[Picture]:
    """Show what the smoothing in a folder did, if there was one."""
    if not record:
        return []
    pictures = [Picture(_SMOOTHING, smoothing.delay_spectra(record))]
    if (folder / UNSMOOTHED).exists():
        pictures.insert(0, Picture(_ONE_FEED, smoothing.typical_feeds(record, folder)))
    return pictures


def _typical(blocks: list[Block]) -> Block:
    """Return the block of median χ², among those without warnings if there are any."""
    chosen = [block for block in blocks if not block.warnings] or blocks
    return sorted(chosen, key=lambda block: block.chi2)[(len(chosen) - 1) // 2]


def solution_pictures(results: StoredResults, blocks: list[Block]) -> dict[str, list[Picture]]:
    """Choose the figures. Their number does not grow with the number of blocks."""
    if not blocks:
        return {}
    calibration = results.kind == "calibration"
    series: dict[str, list[Block]] = {}
    for block in blocks:
        series.setdefault(block.pol if calibration else f"{block.label} ({block.pol})", []).append(
            block
        )
    series = dict(list(series.items())[:_MOST_SERIES])
    typical = {name: _typical(members) for name, members in series.items()}

    shown = {name: results[block.number] for name, block in typical.items()}
    named = {
        f"{name}, {typical[name].label}" if calibration else name: each
        for name, each in shown.items()
    }
    every = ((name, results[block.number]) for name, members in series.items() for block in members)
    pictures = {
        "Gains": _gain_pictures(results, series, typical),
        "χ² by channel": [Picture(_CHI2, quality.chi2_by_channel(every))],
    }
    if sloped := {name: each for name, each in named.items() if each.gain_errors is None}:
        pictures["Delay spectrum"] = [Picture(_DELAYS, quality.calibration_error(sloped))]

    close = shown
    if results.kind == "comparison":
        best = comparison_of(results).best
        close = {block.label: results[block.number] for block in blocks if block.label == best}
    elif len(blocks) > len(series):
        close = {
            "A typical block": results[_typical(blocks).number],
            "The block of highest χ²": results[max(blocks, key=lambda block: block.chi2).number],
        }
    return pictures | _close_ups(dict(list(close.items())[:2]))


def _gain_pictures(
    results: StoredResults, series: dict[str, list[Block]], typical: dict[str, Block]
) -> list[Picture]:
    """Show the gains at each series' typical time, and any change over time."""

    def spectra() -> dict[str, Iterator[Solution]]:
        return {
            name: unwrapped(
                map(
                    results.__getitem__,
                    [b.number for b in members if b.start == typical[name].start],
                )
            )
            for name, members in series.items()
        }

    several = any(len({block.start for block in members}) > 1 for members in series.values())
    if all(block.by_antenna for block in typical.values()):
        caption, second = _EACH_GAIN, Picture(_GAIN_ERRORS, quality.gain_errors(spectra()))
    else:
        caption, second = _SLOPES, Picture(_RIPPLES, quality.ripples(spectra()))
    caption += ", for a typical time block." if several else "."
    pictures = [Picture(caption, figures.gains(spectra())), second]
    for name, members in series.items():
        if several or members[0].varies:
            pictures.append(
                Picture(
                    f"{name}: change over time. Grey is flagged.",
                    figures.waterfalls(results[block.number] for block in members),
                )
            )
    return pictures


def _close_ups(solutions: dict[str, Solution]) -> dict[str, list[Picture]]:
    """Show the residuals and the missing sky of a few named solutions."""
    titles = {
        name: each.title if name == each.pol else f"{name}: {each.title}"
        for name, each in solutions.items()
    }
    mapped = any(each.sky.missing_map is not None for each in solutions.values())
    return {
        "Residuals": [
            Picture(f"{titles[name]}. Grey is flagged.", figures.residuals(each))
            for name, each in solutions.items()
        ],
        "Missing sky and hyperparameters" if mapped else "Hyperparameters": [
            Picture(
                f"{titles[name]}. {_HYPERPARAMETERS}",
                figures.missing_sky(each),
            )
            for name, each in solutions.items()
            if each.sky.missing_map is not None or len(each.hyperparameters) > 1
        ],
    }
