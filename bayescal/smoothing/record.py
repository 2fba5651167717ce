"""What the smoothing of each feed found, gathered for the summary and the report."""

import numpy as np
from scipy.signal import windows
from scipy.special import expit

from bayescal.core.data import Axes, Complex, Json, Real, divide_or_zero
from bayescal.gains.shapes import polynomials
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import unit
from bayescal.smoothing.feed import FeedFit
from bayescal.smoothing.spectrum import BAND, REFLECTION, STEP, Channels


def described(fit: FeedFit, axes: Axes) -> Json:
    """Return a feed's entry, as docs/formats.md describes it."""
    spectrum = fit.longest.spectrum
    by_kind = {
        kind: [t for t in spectrum.terms if t.kind == kind] for kind in (BAND, REFLECTION, STEP)
    }
    return {
        "max_delay_s": max((term.place for term in by_kind[BAND]), default=0.0),
        "min_period_s": fit.longest.period,
        "reflections": [
            {
                "delay_s": term.place,
                "strength": spectrum.strength(term),
                "log_bayes_factor": term.log_factor,
            }
            for term in by_kind[REFLECTION]
        ],
        "jumps_hz": sorted(term.place for term in by_kind[STEP]),
        "jumps_jd": [float(axes.times[each.rows.start]) for each in fit.stretches[1:]],
    }


def hidden_powers(fits: list[tuple[float, float]], share: float) -> Real:
    """Return each feed's expected power in a reflection that is too weak to be detected.

    Args:
        fits: What `SpectrumFit.hidden_reflection` gives for each feed.
        share: The chance of one, beforehand.
    """
    factors, powers = np.array(fits).T
    return expit(factors + np.log(share / (1 - share))) * powers if share else 0 * powers


class DelaySpectra:
    """The mean power of the feeds' ripples in delay, before and after smoothing."""

    def __init__(self, channels: Channels) -> None:
        self._channels, self._count = channels, 0
        self._powers = np.zeros((2, len(channels.delays)))
        self._taper = windows.blackmanharris(len(channels.freqs) + 2)[1:-1]

    def add(self, gains: Complex, model: Complex) -> None:
        """Count one integration. Its flagged channels, which are zero, are taken from the model."""
        freqs = self._channels.freqs
        cable = Delays.fit(unit(model)[None], freqs).phasors(freqs)[0]
        both = np.c_[np.where(gains != 0, gains, model), model] / cable[:, None]
        line = polynomials(freqs, 1)
        ripples = both - line @ np.linalg.lstsq(line, both[:, 1:])[0]
        tapered = ripples * self._taper[:, None] / (self._taper @ np.abs(model))
        self._powers += np.abs(self._channels.transform(tapered).T) ** 2
        self._count += 1

    def record(self) -> Json:
        """Fold the negative delays onto the positive ones."""
        half = np.arange((len(self._channels.delays) + 1) // 2)
        folded = divide_or_zero(
            self._powers[:, half] + self._powers[:, -half], np.array(2.0 * self._count)
        )
        return {
            "delays_s": self._channels.delays[half].tolist(),
            "before": folded[0].tolist(),
            "after": folded[1].tolist(),
        }
