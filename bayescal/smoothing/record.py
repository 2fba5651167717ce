"""What the smoothing found, gathered for the summary and the report. See docs/formats.md."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayescal.core.data import Complex, Integer, Json, Real
from bayescal.smoothing.band import BandFit
from bayescal.smoothing.reflections import DelayTransform


def decisions(
    fits: Mapping[str, Sequence[tuple[slice, BandFit]]],
    sign: int,
    log_factor: float,
    numbers: Integer,
) -> Json:
    """Return what the evidence decided for the night, and for each polarisation and band."""
    bands = [_band(pol, fit, numbers) for pol, listed in fits.items() for _, fit in listed]
    return {
        "log_evidence": sum(band["log_evidence"] for band in bands),
        "causal_sign": sign,
        "causal_log_bayes_factor": log_factor,
        "bands": bands,
    }


def _band(pol: str, fit: BandFit, numbers: Integer) -> Json:
    source = fit.source
    gain, other = sum(each.fine_powers() for each in (fit.own, fit.shared) if each) + np.zeros(2)
    return {
        "pol": pol,
        "first_hz": float(source.axes.freqs[0]),
        "last_hz": float(source.axes.freqs[-1]),
        "without_autos": numbers[np.setdiff1d(source.rows, fit.with_autos)].tolist(),
        "autos_trusted": float(gain / (gain + other)) if gain + other > 0 else None,
        "sky_error": (fit.own or fit.shared).sky_error(),
        "log_evidence": fit.log_evidence,
    }


def described(fits: Sequence[BandFit], row: int | None) -> Json:
    """Return the entry of a feed, by its longest stretches, or that of what all feeds share."""
    delays, rates, reflections, steps, starts = [0.0], [0.0], [], set(), set()
    for fit in fits:
        axes = fit.source.axes
        if row is None:
            delays.append(fit.shared.longest_delay(0))
            rates.append(fit.drifts.fastest[-1])
            reflections += fit.shared_reflections
            steps |= set(axes.freqs[fit.shared.steps(0)].tolist())
        elif parts := fit.parts_of(row):
            part = max(parts, key=lambda each: np.ptp(fit.stretches.spans[each]))
            delays += [
                each.longest_delay(at) for each, at in ((fit.own, part), (fit.shared, 0)) if each
            ]
            rates.append(fit.drifts.fastest[part])
            reflections += fit.reflections[part]
            steps |= set(axes.freqs[fit.own.steps(part) if fit.own else []].tolist())
            starts |= {float(axes.times[fit.stretches.spans[each, 0]]) for each in parts[1:]}
    return {
        "max_delay_s": max(delays),
        "min_period_s": float(1 / max(rates)) if max(rates) else None,
        "reflections": [
            {
                "delay_s": each.delay,
                "strength": abs(each.coefficient),
                "log_bayes_factor": each.log_factor,
            }
            for each in reflections
        ],
        "jumps_hz": sorted(steps),
        "jumps_jd": sorted(starts),
    }


class DelaySpectra:
    """The power of the ripples of ln |g| in delay, before and after smoothing."""

    def __init__(self, freqs: Real) -> None:
        self._transform = DelayTransform(freqs)
        # The transform is sampled more finely than a figure needs.
        self._shown = np.flatnonzero(self._transform.delays >= 0)[::2]

    def of(self, gains: Complex, model: Complex) -> Real:
        """Return both for one integration. The model fills the channels that are zero."""
        sizes = np.abs([np.where(gains != 0, gains, model), model])
        return 4 * self._transform.powers(np.log(sizes))[:, self._shown]

    def record(self, powers: list[Real]) -> Json:
        """Average what `of` gave for the feeds."""
        before, after = np.mean(powers or np.zeros((1, 2, len(self._shown))), axis=0)
        return {
            "delays_s": self._transform.delays[self._shown].tolist(),
            "before": before.tolist(),
            "after": after.tolist(),
        }
