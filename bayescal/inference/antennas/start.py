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
        pull = (weights * data * known.conj()).sum(axis=1, dtype=complex)
        power = (weights * np.abs(known) ** 2).sum(axis=1, dtype=float)
        lines = _delay_phases(baselines, divide_or_zero(pull, np.sqrt(power)), freqs)
        pull *= np.exp(-baselines.spread(1j * lines))
        smooth = _levels(baselines, pull, power)
        stiffness, gains = (_ROUGHNESS * smooth) ** -2, smooth.astype(complex)
        for _ in range(_ROUNDS):
            sums, information = _normal_equations(baselines, pull, power, gains)
            gains = (gains + (sums + stiffness * smooth) / (information + stiffness)) / 2
        phases = np.unwrap(np.angle(gains))
        phases += lines - 2 * np.pi * np.round(np.median(phases, axis=1) / (2 * np.pi))[:, None]
        return cls(
            logs=(np.log(np.abs(gains)) + 1j * (phases - phases.mean(axis=0)))[:, None],
            variances=1 / np.maximum(information * np.abs(gains) ** 2, 1e-12)[:, None],
            spectra=divide_or_zero(sums, np.sqrt(information)),
        )


def band_factors(baselines: Baselines, data: Complex, known: Complex, weights: Real) -> Complex:
    """Return the least-squares gain of each antenna at each time, common to all channels.

    The data are calibrated, so it is near 1. The shape is (antenna, time).
    """
    pull = (weights * data * known.conj()).sum(axis=2, dtype=complex)
    power = (weights * np.abs(known) ** 2).sum(axis=2, dtype=float)
    factors = np.ones((len(baselines.positions), pull.shape[1]), complex)
    for _ in range(_ROUNDS):
        sums, information = _normal_equations(baselines, pull, power, factors)
        factors = (factors + (sums + _ROUGHNESS**-2) / (information + _ROUGHNESS**-2)) / 2
    return factors


def _normal_equations(
    baselines: Baselines, pull: Complex, power: Real, gains: Complex
) -> tuple[Complex, Real]:
    """Return each antenna's, with the other antennas held fixed."""
    first, second, squares = gains[baselines.first], gains[baselines.second], np.abs(gains) ** 2
    return (
        baselines.gather(pull * first.conj() * second) / gains.conj(),
        baselines.gather(power * squares[baselines.first] * squares[baselines.second]) / squares,
    )


def _delay_phases(baselines: Baselines, ratios: Complex, freqs: Real) -> Real:
    """Return 2πντ + φ of each antenna, from the baselines' signal-to-noise ratios.

    The antennas are tied to the clearest one, and then again and again to all the others.
    """
    ratios = ratios / np.maximum(np.abs(ratios) / _CLEAR, 1)
    tied = np.zeros(len(baselines.positions))
    tied[(baselines.gather(np.abs(ratios) ** 2).sum(axis=1)).argmax()] = 1
    lines, done = np.zeros((len(tied), len(freqs))), 0
    while done < _DELAY_ROUNDS:
        turned = ratios * np.exp(-baselines.spread(1j * lines))
        spectra = baselines.gather(turned, tied)
        if tied.sum() == 1:
            spectra[tied > 0] = 1
        found = Delays.fit(spectra * np.exp(1j * lines), freqs)
        middle = np.angle(found.phasors(freqs.mean(keepdims=True)))
        lines = middle + 2 * np.pi * np.outer(found.delays, freqs - freqs.mean())
        reached = np.abs(spectra).sum(axis=1) > 0
        done, tied = done + (reached.sum() == tied.sum()), reached.astype(float)
    return lines


def _levels(baselines: Baselines, pull: Complex, power: Real) -> Real:
    """Return |g| as each antenna's level times a common bandpass, shape (antenna, frequency)."""
    # A dead antenna's baselines are so quiet that they would outweigh all others at equal levels.
    sizes = np.log(divide_or_zero(np.abs(pull) ** 2, power).sum(axis=1) / power.sum(axis=1)) / 2
    levels = np.exp(baselines.gather(sizes - sizes.mean()) / baselines.gather(np.ones(len(sizes))))
    for _ in range(_DELAY_ROUNDS * 2):
        products = levels[baselines.first] * levels[baselines.second]
        norms = products**2 @ power
        bandpass = np.maximum(np.abs(products @ pull) / norms, norms**-0.5)
        norms = baselines.gather(products**2 * (power @ bandpass**2))
        sums = np.abs(baselines.gather(products * (pull @ bandpass)))
        levels = levels * np.sqrt(np.maximum(sums / norms, norms**-0.5))
    return np.outer(levels, np.sqrt(bandpass))
