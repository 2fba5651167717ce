"""A first estimate of each antenna's gain from no guess, whatever its delay and its sign."""

import attrs
import numpy as np

from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.inference.antennas.baselines import Baselines
from bayescal.reduction.relative.delays import Delays

# A gain is expected within this fraction of a level times the common bandpass, with a pure delay.
_ROUGHNESS = 0.3
# Above this signal-to-noise ratio, errors of the sky model limit a baseline, so all weigh alike.
_CLEAR = 3.0
_DELAY_ROUNDS, _ROUNDS = 5, 30
# As a fraction of each gain. It is far below the error that the missing sky leaves in such a fit.
_SETTLED = 1e-4


@attrs.frozen(kw_only=True, eq=False)
class Start:
    """Least squares in each channel, drawn towards a smooth gain where the noise is high.

    Attributes:
        logs: ln g, shape (antenna, 1, frequency). Its phase is unwrapped, and has zero mean.
        variances: The same shape: those of ln g from the noise alone.
        spectra: Shape (antenna, frequency): each antenna's correlation with the known sky, over the
            noise and with its delay taken out.
    """

    logs: Complex
    variances: Real
    spectra: Complex

    @classmethod
    def of(
        cls, baselines: Baselines, data: Complex, known: Complex, weights: Real, freqs: Real
    ) -> "Start":
        """Fit data ≈ g_p g_q* known, with weights 1/⟨|n|²⟩."""
        pull = np.einsum("btf,btf->bf", known.conj() * weights, data)
        power = np.einsum("btf,btf->bf", weights, np.abs(known) ** 2)
        ratios = pull * divide_or_zero(1, np.sqrt(power))
        lines = _delay_phases(baselines, ratios, freqs)
        pull = baselines.scaled(pull[:, None], -1j * lines[:, None])[:, 0]
        smooth = _levels(baselines, pull, power, np.vecdot(ratios, ratios).real)
        gains, sums, information = _least_squares(baselines, pull, power, smooth)
        phases = np.unwrap(np.angle(gains))
        phases += lines - 2 * np.pi * np.round(np.median(phases, axis=1) / (2 * np.pi))[:, None]
        return cls(
            logs=(np.log(np.abs(gains)) + 1j * (phases - phases.mean(axis=0)))[:, None],
            variances=1 / np.maximum(information * np.abs(gains) ** 2, 1e-12)[:, None],
            spectra=divide_or_zero(sums, np.sqrt(information)),
        )


def band_factors(baselines: Baselines, data: Complex, weights: Real, known: Complex) -> Complex:
    """Return the least-squares gain of each antenna at each time, common to all channels.

    The data are calibrated, so it is near 1. The shape is (antenna, time).
    """
    weighted = known * weights
    pull, power = np.vecdot(weighted, data), np.vecdot(weighted, known).real.copy()
    ones = np.ones((len(baselines.positions), pull.shape[1]))
    return _least_squares(baselines, pull, power, ones)[0]


def _least_squares(
    baselines: Baselines, pull: Complex, power: Real, expected: Real
) -> tuple[Complex, Complex, Real]:
    """Return gains that are drawn towards the `expected` ones, and their normal equations."""
    stiffness, gains = (_ROUGHNESS * expected) ** -2, expected.astype(complex)
    for _ in range(_ROUNDS):
        sums, information = baselines.normal_equations(pull, power, gains)
        step = (sums + stiffness * expected) / (information + stiffness) - gains
        gains += step / 2
        if np.abs(step / expected).max() < _SETTLED:
            break
    return gains, sums, information


def _delay_phases(baselines: Baselines, ratios: Complex, freqs: Real) -> Real:
    """Return 2πντ + φ of each antenna, from the baselines' signal-to-noise ratios.

    The antennas are tied to the clearest one, and then again and again to all the others.
    """
    sizes, tied = np.abs(ratios), np.zeros(len(baselines.positions))
    ratios = ratios * (_CLEAR / np.maximum(sizes, _CLEAR))
    tied[baselines.gather(np.vecdot(ratios, ratios).real).argmax()] = 1
    lines, done = np.zeros((len(tied), len(freqs))), 0
    while done < _DELAY_ROUNDS:
        spectra, _ = baselines.normal_equations(ratios, sizes, np.exp(1j * lines) * tied[:, None])
        if tied.sum() == 1:
            spectra[tied > 0] = np.exp(1j * lines[tied > 0])
        found = Delays.fit(spectra, freqs)
        middle = np.angle(found.phasors(freqs.mean(keepdims=True)))
        lines = middle + 2 * np.pi * np.outer(found.delays, freqs - freqs.mean())
        reached = np.abs(spectra).sum(axis=1) > 0
        done, tied = done + (reached.sum() == tied.sum()), reached.astype(float)
    return lines


def _levels(baselines: Baselines, pull: Complex, power: Real, squares: Real) -> Real:
    """Return |g| as each antenna's level times a common bandpass, shape (antenna, frequency).

    `squares` are each baseline's Σ |pull|² / power.
    """
    # A dead antenna's baselines are so quiet that they would outweigh all others at equal levels.
    sizes = (np.log(squares, dtype=float) - np.log(power.sum(axis=1))) / 2
    levels = np.exp(baselines.gather(sizes - sizes.mean()) / baselines.gather(np.ones(len(sizes))))
    for _ in range(_DELAY_ROUNDS * 2):
        products = baselines.products(levels).astype(power.dtype)
        norms = products**2 @ power
        bandpass = np.maximum(np.abs(products @ pull) / norms, norms**-0.5)
        norms = baselines.gather(products**2 * (power @ bandpass**2))
        sums = np.abs(baselines.gather(products * (pull @ bandpass)))
        levels = levels * np.sqrt(np.maximum(sums / norms, norms**-0.5))
    return np.outer(levels, np.sqrt(bandpass))
