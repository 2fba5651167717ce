"""One raw file to its relative gains and group averages, a few channels at a time.

A survey of a few windows finds the broken antennas. All channels are then solved without those,
and again only if the whole band shows another.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import attrs
import numpy as np

from bayescal.core.data import Boolean, Integer, Real, divide_or_zero
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.formats.visibility_files import FileHeader
from bayescal.reduction.raw_data import RawData, WindowReader
from bayescal.reduction.reasons import Reason
from bayescal.reduction.reduced import Reduced, ReducedSamples
from bayescal.reduction.relative import antenna_checks
from bayescal.reduction.relative.antenna_checks import WEAK_GAIN, AntennaFit, median
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import Gauge
from bayescal.reduction.relative.interference import sample_reasons
from bayescal.reduction.relative.window import Window, WindowFit, fit_window
from bayescal.reduction.ties import Links, Ties

_WIDEST, _NARROWEST, _WINDOW_VALUES = 64, 8, 1e7
_SURVEY_CHANNELS, _SURVEY_TIMES, _SURVEY_WINDOWS, _CHANNELS_FOR_A_WINDOW = 32, 4, 3, 128
_MOST_PASSES = 3


@attrs.frozen(kw_only=True)
class Limits:
    """What is flagged automatically. `RelativeCalibrator` describes the attributes."""

    flag_antennas: bool
    flag_interference: bool
    max_antenna_chi2: float


@attrs.define(kw_only=True, eq=False)
class _Feeds:
    """The state of one polarisation's antennas: the `Reason` for each, and its latest χ²."""

    reasons: Integer
    chi2: Real

    @property
    def good(self) -> Boolean:
        return self.reasons == Reason.NONE

    def flag(self, marked: Boolean, reason: Reason) -> bool:
        """Flag those of the marked that are not yet, and tell whether there were any."""
        fresh = marked & self.good
        self.reasons[fresh] = reason
        return bool(fresh.any())


def reduce_file(
    raw: RawData, header: FileHeader, limits: Limits, progress: Progress
) -> dict[str, Reduced]:
    """Reduce each polarisation that is wanted of a file."""
    pols, channels = [pol for pol in raw.pols if pol in header.pols], raw.channels_of(header)
    if not (pols and channels.size):
        return {}
    reader, links = WindowReader(raw, header), raw.links
    feeds = {}
    for pol in pols:
        by_user = reader.flagged(pol[0])[..., channels].all(axis=(1, 2))
        feeds[pol] = _Feeds(
            reasons=np.where(by_user, Reason.USER, Reason.NONE).astype(np.uint8),
            chi2=np.full(links.antennas, np.nan),
        )
    if limits.flag_antennas:
        progress("Checking the antennas", None)
        _survey(reader, links, channels, feeds, limits)

    passes = _solve_all(reader, links, channels, feeds, progress)
    for _ in range(_MOST_PASSES - 1 if limits.flag_antennas else 0):
        again = {pol: feeds[pol] for pol in pols if _flag_more(passes[pol], feeds[pol], limits)}
        if again:
            passes |= _solve_all(reader, links, channels, again, progress)
    if not any(np.isfinite(each.autos).any() for each in passes.values()):
        raise InputError(
            f"{header.path} has no unflagged autocorrelations with an nsample above zero. Raw "
            "data need them for their noise."
        )
    axes = reader.file.axes.select(freqs=channels)
    reasons = {pol: _reasons(passes[pol], feeds[pol], limits) for pol in pols}
    shared = np.any([each == Reason.INTERFERENCE for each in reasons.values()], axis=0)
    reduced = {}
    for pol in pols:
        reasons[pol][shared & (reasons[pol] == Reason.NONE)] = Reason.INTERFERENCE
        reasons[pol][reader.flagged(pol[0])[..., channels].all(axis=0)] = Reason.USER
        noise = np.outer(axes.durations, axes.widths)
        reduced[pol] = _finished(
            passes.pop(pol), feeds[pol], reasons[pol], links, axes.freqs, noise
        )
    return reduced


def _windows(channels: Integer, width: int) -> list[slice]:
    """Cut positions in `channels` into runs of neighbouring channels, no wider than `width`."""
    runs = np.split(np.arange(len(channels)), np.flatnonzero(np.diff(channels) > 1) + 1)
    parts = [part for run in runs for part in np.array_split(run, -(-len(run) // width))]
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]


def _ties(links: Links, window: Window, good: Boolean) -> Ties | None:
    return Ties.of(links, links.among(good) & window.weights.any(axis=(1, 2)))


def _survey(
    reader: WindowReader, links: Links, channels: Integer, feeds: dict[str, _Feeds], limits: Limits
) -> None:
    """Flag the antennas that a few windows show to be broken."""
    count = len(reader.file.axes.times)
    times = np.arange(max(count - _SURVEY_TIMES, 0) // 2, count)[:_SURVEY_TIMES]
    places = list(_surveyed(reader, next(iter(feeds)), times, channels))
    if not places:
        return

    def signal(windows: Sequence[Window], good: Boolean) -> Real:
        return median(np.hstack([each.signal(links, links.among(good)) for each in windows]), 1)

    everyone, crossed = np.ones(links.antennas, dtype=bool), None
    cross_hands = [pol for pol in reader.file.header.pols if pol[0] != pol[1]]
    if len(reader.file.header.pols) == 4:
        windows = [reader.window(pol, times, place) for place in places for pol in cross_hands]
        crossed = signal(windows, everyone)
    for pol, state in feeds.items():
        windows = [reader.window(pol, times, place) for place in places]
        parallel = signal(windows, everyone)
        if crossed is not None:
            state.flag(antenna_checks.cross_polarised(parallel, crossed), Reason.CROSS_POLARISED)
        faint = antenna_checks.without_power(np.dstack([each.autos for each in windows]))
        _flag_weak(state, antenna_checks.without_signal(parallel), faint)
        _drop_the_worst(partial(_antenna_fit, windows, links), state, faint, limits)


def _surveyed(
    reader: WindowReader, pol: str, times: Integer, channels: Integer
) -> Iterator[Integer]:
    """Yield a few runs of channels from across the band that are mostly unflagged."""
    windows = _windows(channels, _SURVEY_CHANNELS)
    wanted = min(_SURVEY_WINDOWS, -(-len(channels) // _CHANNELS_FOR_A_WINDOW))
    for part in np.array_split(np.arange(len(windows)), min(wanted, len(windows))):
        # From the middle of the band outwards, since its edges are the least sensitive.
        middle = (part.mean() + (len(windows) - 1) / 2) / 2
        for number in part[np.argsort(np.abs(part - middle), kind="stable")]:
            place = channels[windows[number]]
            if reader.window(pol, times, place).weights.any(axis=0).mean() > 0.3:
                yield place
                break


def _flag_weak(state: _Feeds, weak: Boolean, faint: Boolean) -> bool:
    return state.flag(weak & faint, Reason.DEAD) | state.flag(weak, Reason.UNCORRELATED)


def _antenna_fit(windows: Sequence[Window], links: Links, good: Boolean) -> AntennaFit | None:
    fits = [fit_window(each, links, ties) for each in windows if (ties := _ties(links, each, good))]
    return AntennaFit.of(fits) if fits else None


def _drop_the_worst(
    solve: Callable[[Boolean], AntennaFit | None], state: _Feeds, faint: Boolean, limits: Limits
) -> None:
    """Flag antennas, the worst first, and solve again until none is to blame."""
    fit = solve(state.good)
    while fit is not None:
        state.chi2[state.good] = fit.chi2[state.good]
        if _flag_weak(state, fit.strength < WEAK_GAIN, faint):
            fit = solve(state.good)
            continue
        worst = fit.worst(limits.max_antenna_chi2)
        without = solve(state.good & ~worst) if worst.any() else None
        if without is None or not state.flag(worst & fit.stands_out(without), Reason.NON_REDUNDANT):
            return
        fit = solve(state.good) if (worst & state.good).any() else without


@attrs.frozen(kw_only=True, eq=False)
class _Pass:
    """One polarisation's solution in all channels.

    Attributes:
        fit: In units of the autocorrelations.
        autos: Shape (time, frequency, antenna).
        live: Shape (baseline,): those that have any data.
        windows: Whose degeneracies are each smooth.
    """

    fit: WindowFit
    autos: Real
    live: Boolean
    windows: list[slice]


def _solve_all(
    reader: WindowReader,
    links: Links,
    channels: Integer,
    feeds: dict[str, _Feeds],
    progress: Progress,
) -> dict[str, _Pass]:
    times = np.arange(len(reader.file.axes.times))
    width = int(np.clip(_WINDOW_VALUES / len(links.group) / len(times), _NARROWEST, _WIDEST))
    windows, shape = _windows(channels, width), (len(times), len(channels))
    passes = {
        pol: _Pass(
            fit=WindowFit.empty(shape, links),
            autos=np.full((*shape, links.antennas), np.nan, np.float32),
            live=np.zeros(len(links.group), dtype=bool),
            windows=windows,
        )
        for pol in feeds
    }
    for place in windows:
        progress("Solving for relative gains", place.start / len(channels))
        for pol, each in passes.items():
            window = reader.window(pol, times, channels[place], ahead=True)
            each.autos[:, place] = window.autos.transpose(1, 2, 0)
            each.live[window.weights.any(axis=(1, 2))] = True
            if ties := _ties(links, window, feeds[pol].good):
                each.fit.paste(place, fit_window(window, links, ties))
    return passes


def _flag_more(whole: _Pass, state: _Feeds, limits: Limits) -> bool:
    """Flag the antennas that are bad on the whole, though the survey passed them."""
    fit = AntennaFit.of([whole.fit])
    state.chi2[state.good] = fit.chi2[state.good]
    faint = antenna_checks.without_power(whole.autos.T)
    # No trial is made without them, so they must stand out from a median that they have raised.
    worst = fit.worst(limits.max_antenna_chi2) & fit.stands_out(fit)
    return _flag_weak(state, fit.strength < WEAK_GAIN, faint) or state.flag(
        worst, Reason.NON_REDUNDANT
    )


def _reasons(whole: _Pass, state: _Feeds, limits: Limits) -> Integer:
    reasons = sample_reasons(whole.fit, whole.autos[..., state.good])
    if not limits.flag_interference:
        reasons[np.isin(reasons, (Reason.INTERFERENCE, Reason.POOR_FIT))] = Reason.NONE
    return reasons


def _finished(
    whole: _Pass, state: _Feeds, reasons: Integer, links: Links, freqs: Real, samples_in: Real
) -> Reduced:
    """Return to the data's units, apply the flags, and fix the degeneracies.

    `samples_in` is Δν τ, shape (time, frequency).
    """
    fit, clean = whole.fit, (reasons == Reason.NONE)[..., None]
    ties = Ties.of(links, whole.live & links.among(state.good))
    state.flag(links.by_antenna(whole.live) == 0, Reason.DEAD)
    state.flag(~ties.tied if ties else state.good, Reason.UNTIED)
    state.chi2[state.good] = AntennaFit.of([fit]).chi2[state.good]
    sizes = np.abs(fit.gains)
    typical = median(sizes, axis=2)
    # An antenna may drop out of a few samples, where it weighs next to nothing in the averages.
    kept = clean & state.good & (sizes > WEAK_GAIN**2 * typical[..., None])
    autos = np.where(kept.any(axis=2), typical, np.inf) ** -2
    samples = ReducedSamples(
        gains=np.where(kept, fit.gains * np.sqrt(whole.autos), np.nan),
        values=fit.values * clean,
        counts=(fit.weights * (autos**2 / samples_in)[..., None]).astype(np.float32),
        autos=autos,
        chi2=np.where(fit.chi2 > 0, fit.chi2, np.nan),
        antenna_chi2=np.where(fit.freedoms > 0, divide_or_zero(fit.misfits, fit.freedoms), np.nan),
        reasons=reasons,
    )
    members = np.zeros((len(links.vectors), 2), dtype=int)
    model, gauge = Delays(delays=np.zeros(links.antennas), offsets=np.zeros(links.antennas)), None
    if ties and kept.any():
        agreeing, gauge = links.select(ties.agreeing(links)), Gauge.of(ties)
        members[agreeing.group] = np.c_[agreeing.first, agreeing.second]
        fullest = max(
            whole.windows, key=lambda place: (kept[:, place].sum(), fit.signal[:, place].min())
        )
        factors, model = gauge.fixed(samples.gains, freqs, fullest)
        samples = samples.regauged(factors, members)
    return Reduced(
        samples=samples,
        reasons=state.reasons,
        chi2=state.chi2,
        levels=median(np.abs(samples.gains), axis=(0, 1)),
        model=model,
        gauge=gauge,
        used=ties.used if ties else np.zeros(len(links.group), dtype=bool),
        members=members,
    )
