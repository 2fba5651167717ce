"""ln L for many states near the peak, without a Cholesky factorisation for each."""

import numpy as np

from bayescal.core.data import Real
from bayescal.inference.likelihood import MarginalLikelihood, States

# The largest error allowed in ln L. It changes a sample's weight by 1%.
_TOLERANCE = 0.01
# Each state needs an array of cells by modes. For 100 cells and 500 modes, that is 100 MB a batch.
_BATCH = 256


class NearPeakLikelihood:
    """Evaluates ln L in the eigenbasis of Υ at the peak, where Υ stays nearly diagonal.

    If no cell's A² strays from a common factor by more than δ, then (1 − δ) P ≤ Υ ≤ (1 + δ) P for a
    diagonal P. One preconditioned step from the peak's sky then leaves an error of third order in
    δ, with a known bound. States whose bound exceeds 0.01 in ln L are evaluated exactly.

    The modes' variances must vary by a common factor only, as they do for a single term.
    """

    def __init__(self, likelihood: MarginalLikelihood, peak: States) -> None:
        self._exact = likelihood
        self._peak_power, self._peak_variance = np.exp(2 * peak.log_amplitude[0]), peak.variance[0]
        root = np.sqrt(self._peak_variance)
        grams = np.array([likelihood.gram(cell) for cell in range(len(self._peak_power))])
        total = root * np.tensordot(self._peak_power, grams, axes=1) * root[:, None]
        self._strengths, turn = np.linalg.eigh(total)
        self._to_eigenbasis = root[:, None] * turn
        grams = self._to_eigenbasis.T @ grams @ self._to_eigenbasis
        self._sky = likelihood.sky_posterior(peak)[0] / root @ turn
        self._on_sky, self._diagonals = grams @ self._sky, np.einsum("cmm->cm", grams).copy()
        self._grams = grams.reshape(-1, likelihood.rank)

    def __call__(self, states: States) -> Real:
        """Return ln L, shape (point,)."""
        if len(states) > _BATCH:
            return np.concatenate(
                [self(states[n : n + _BATCH]) for n in range(0, len(states), _BATCH)]
            )
        values, y = self._exact.sums(states)
        y, power = y @ self._to_eigenbasis, np.exp(2 * states.log_amplitude)
        ridge = (states.noise_scale**2 * self._peak_variance[0] / states.variance[:, 0])[:, None]
        ratio = power / self._peak_power
        high, low = ratio.max(axis=1), ratio.min(axis=1)
        diagonal = ridge + (high + low)[:, None] / 2 * self._strengths

        sky = self._sky + (y - ridge * self._sky - power @ self._on_sky) / diagonal
        by_cell = (sky @ self._grams.T).reshape(*power.shape, -1)
        remainder = y - ridge * sky - (power[:, None] @ by_cell)[:, 0]
        last_step = (remainder**2 / diagonal).sum(axis=1) / states.noise_scale**2
        explained = (sky * (y + remainder)).sum(axis=1) / states.noise_scale**2 + last_step
        values += (explained - np.log1p(power @ self._diagonals / ridge).sum(axis=1)) / 2

        spread = (high - low) / (2 * low)
        doubtful = ~(spread * last_step / 2 + len(self._sky) * spread**2 <= _TOLERANCE)
        if doubtful.any():
            values[doubtful] = self._exact(states[doubtful])
        return values
