"""Smoothing the gains of one open file, with their errors, and recording what was found."""

from collections.abc import Callable
from functools import partial
from itertools import chain, compress, product

import attrs
import h5py
import numpy as np

from bayescal.core.data import SPEED_OF_LIGHT, Boolean, Complex, Integer, Json, Real, usable
from bayescal.core.errors import NoDataError
from bayescal.core.progress import Progress
from bayescal.formats import gain_merging, headers
from bayescal.formats.gain_writing import run_of
from bayescal.gains.base import GainModel
from bayescal.gains.delay_spectrum import BANDPASS
from bayescal.smoothing import absolute, record
from bayescal.smoothing.absolute import AbsoluteError
from bayescal.smoothing.band import BandFit, Source, bands_of
from bayescal.smoothing.batches import Mapper, in_batches
from bayescal.smoothing.phases import RoughPhase, unit
from bayescal.smoothing.rows import quantile_of
from bayescal.smoothing.spectra import Spectra, causal_sign, unanimous

# The phase between the feeds is kept if a smooth one holds this much of it.
_COHERENT = 0.8
# The sky's errors reach the horizon delay of the baselines that carry weight. Coupling takes them
# this far in any array, and longer baselines are too few to matter.
_NARROWEST_WEDGE, _WIDEST_WEDGE = 450e-9, 1e-6


@attrs.frozen(kw_only=True, eq=False)
class NightSmoothing:
    """One smoothing of one file. `Smoother` describes the settings.

    Attributes:
        feeds: The gains, which are replaced.
        autos: Gives some feeds' autocorrelations by rows and polarisation, zero where unknown.
        errors: Where each polarisation's errors go, shape (antenna, time, frequency).
        known: The errors of the absolute calibration, which are added to those of the smoothing.
        mapper: Runs the feeds.
        abreast: Runs whole bands and polarisations, which hand their feeds to `mapper`.
    """

    model: GainModel
    reflections: bool
    bridge: float
    unflag: bool
    feeds: gain_merging.Feeds
    autos: Callable[[Integer, str], Real]
    errors: dict[str, h5py.Dataset]
    known: list[AbsoluteError]
    mapper: Mapper
    abreast: Mapper
    progress: Progress

    def run(self) -> Json:
        """Smooth each polarisation, and return the record."""
        pols, fits = self.feeds.layout.pols, {}
        begun = self.abreast(self._begun, pols)
        for pol in pols:
            self.progress(f"Measuring the {pol} gains", None)
            if bands := next(begun):
                fits[pol] = bands
        if not fits:
            raise NoDataError("All gains are flagged, so there is nothing to smooth.")
        every = [fit for bands in fits.values() for _, fit in bands]
        votes = self._votes([fit.own for fit in every if fit.own])
        sign = causal_sign(votes)
        finished = self.abreast(lambda fit: fit.finish(sign, reflections=self.reflections), every)
        for number in range(len(every)):
            self.progress("Smoothing the gains", (len(every) + number) / (2 * len(every)))
            next(finished)
        found = record.decisions(fits, sign, float(votes.sum()), self.feeds.layout.numbers)
        found["feeds"], found["delay_spectra"], first = [], {}, None
        for pol, bands in fits.items():
            self.progress(f"Writing the smooth {pol} gains", None)
            dropped = np.zeros(self.feeds.layout.axes.shape, complex)
            for channels, fit in bands:
                dropped[:, channels] = fit.dropped_phase
            between = None if first is None else dropped * first.conj()
            first = dropped if first is None else first
            entries, found["delay_spectra"][pol] = self._written(pol, bands, between)
            found["feeds"] += entries
        return found

    def _begun(self, pol: str) -> list[tuple[slice, BandFit]]:
        layout, found = self.feeds.layout, []
        every = in_batches(np.arange(len(layout.numbers)), layout.axes)
        counts = np.concatenate([self.feeds.seen(rows, pol).sum(axis=1) for rows in every])
        places = headers.antennas_of(layout.telescope).select(layout.numbers).positions
        light_time = np.linalg.norm(places - places.mean(axis=0), axis=1).max() / SPEED_OF_LIGHT
        for channels in bands_of(counts.max(axis=0) > 0, layout.axes.freqs):
            sizes = counts[:, channels].sum(axis=1)
            source = Source(
                axes=layout.axes.select(freqs=channels),
                rows=np.flatnonzero(sizes),
                fullest=int(sizes.argmax()),
                gains=partial(_within, self.feeds.read, pol, channels),
                autos=partial(_within, self.autos, pol, channels),
                wedge=float(np.clip(light_time + BANDPASS, _NARROWEST_WEDGE, _WIDEST_WEDGE)),
                stated=absolute.densities_of(self.known, layout, pol, layout.axes.freqs[channels]),
            )
            found.append((channels, BandFit(source, self.model, self.mapper)))
        return found

    def _votes(self, fits: list[Spectra]) -> Real:
        """Return the votes on the sign of causal delays: the pilots', or if need be all feeds'."""
        votes = dict(zip(fits, self.abreast(Spectra.votes, fits), strict=True))
        if not unanimous(np.concatenate([[], *votes.values()])):
            again = list(compress(fits, self.abreast(Spectra.drop_pilots, fits)))
            votes.update(zip(again, self.abreast(Spectra.votes, again), strict=True))
        return np.concatenate([[], *votes.values()])

    def _written(
        self, pol: str, bands: list[tuple[slice, BandFit]], between: Complex | None
    ) -> tuple[list[Json], Json]:
        """Replace a polarisation's gains. Return its feeds' entries and its delay spectra."""
        layout, fits = self.feeds.layout, [fit for _, fit in bands]
        axes, widest = layout.axes, max(bands, key=lambda band: len(band[1].source.axes.freqs))[0]
        turns, live = np.ones(axes.shape, complex), np.zeros(len(axes.freqs), dtype=bool)
        for channels, fit in bands:
            live[channels] = fit.dropped_phase.any(axis=0)
            if between is not None:
                turns[:, channels] = _smooth_phase(between[:, channels], axes.freqs[channels])
        spectra = record.DelaySpectra(axes.freqs[widest])

        def written(rows: Integer) -> list[tuple[Json, Real | None]]:
            rough, numbers = self.feeds.read(rows, pol), layout.numbers[rows].tolist()
            seen = rough != 0
            gains, variances, kept = self._posteriors(rows, bands, seen, live)
            flags = ~(kept if self.unflag else seen)
            self.feeds.write(rows, pol, np.where(kept, gains * turns, np.nan), flags)
            variances += [absolute.variance_of(self.known, layout, pol, each) for each in numbers]
            errors, found = np.where(kept, np.sqrt(variances), np.nan), []
            self.errors[pol][run_of(rows)] = errors
            medians = quantile_of(errors.reshape(len(rows), -1), kept.reshape(len(rows), -1))
            for n, fullest in enumerate(seen.sum(axis=2).argmax(axis=1)):
                entry = {"pol": pol, "number": numbers[n], **record.described(fits, rows[n])}
                entry["median_error"] = float(medians[n])
                before, after = rough[n, fullest, widest], gains[n, fullest, widest]
                found.append((entry, spectra.of(before, after) if usable(after).all() else None))
            return found

        runs = in_batches(np.unique(np.concatenate([fit.source.rows for fit in fits])), axes)
        entries, powers = zip(*chain.from_iterable(self.mapper(written, runs)), strict=True)
        shared = {"pol": pol, "number": None, **record.described(fits, None)}
        return [shared, *entries], spectra.record([each for each in powers if each is not None])

    def _posteriors(
        self, rows: Integer, bands: list[tuple[slice, BandFit]], seen: Boolean, live: Boolean
    ) -> tuple[Complex, Real, Boolean]:
        """Return some feeds' gains and variances in all bands, and mark those that are kept."""
        gains, variances = np.full(seen.shape, np.nan, complex), np.full(seen.shape, np.inf)
        kept = seen.copy()
        for (n, row), (channels, fit) in product(enumerate(rows), bands):
            if fit.parts_of(row):
                at = np.s_[n, :, channels]
                gains[at], variances[at] = fit.posterior(row)
                if not seen[at].all():
                    kept[at] |= self._bridged(seen[at], variances[at], live[channels])
        return gains, variances, kept

    def _bridged(self, seen: Boolean, variances: Real, live: Boolean) -> Boolean:
        """Tell where a feed gets gains that it had not. `live` marks the channels of any feed.

        A fit cannot know of a drift after its last time, or of a ripple between scattered channels.
        """
        times = seen.max(axis=1)
        between = np.logical_or.accumulate(times) & np.logical_or.accumulate(times[::-1])[::-1]
        covered = 2 * seen.any(axis=0).sum() >= live.sum()
        close = variances <= self.bridge**2 * np.median(variances[seen])
        return close & between[:, None] & covered


def _within(
    read: Callable[[Integer, str], np.ndarray], pol: str, channels: slice, rows: Integer
) -> np.ndarray:
    return read(rows, pol)[..., channels]


def _smooth_phase(phasors: Complex, freqs: Real) -> Complex | float:
    """Return the smooth phase between the two feeds, if they have one."""
    if not phasors.any():
        return 1.0
    rough = RoughPhase.of(unit(phasors)[None], freqs)
    model = np.outer(np.exp(1j * rough.course), np.exp(1j * (rough.cable + rough.rest)))
    coherent = (phasors * model.conj()).real.sum() > _COHERENT * np.count_nonzero(phasors)
    return model if coherent else 1.0
