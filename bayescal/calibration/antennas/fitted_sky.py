"""The powers that `FittedSky` components with a stated covariance give to a class of length."""

from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.core.data import Complex, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import substituted
from bayescal.inference.antennas.baselines import LengthClass
from bayescal.inference.antennas.modes import ModeBasis
from bayescal.sky.base import FittedSky

# A covariance is worked out for this many groups of a class. The others take the nearest one's.
_EXAMPLES = 6
# Groups are asked for together, which shares the work, while their matrix takes under 130 MB.
_LARGEST_SIDE = 4000


class StatedSky:
    """Each group's own covariance over time and frequency. That between groups is left out.

    Args:
        block: The data.
        members: One class of its baselines.
        whitening: Shape (time, frequency): the factor on its visibilities.
    """

    def __init__(self, block: AntennaBlock, members: LengthClass, whitening: Real) -> None:
        self._block, self._whitening = block, whitening
        rows = members.rows.start + np.cumsum(members.sizes) - 1
        vectors = block.baselines.vectors[rows, :2]
        distances, chosen = np.linalg.norm(vectors - vectors[:1], axis=1)[None], [0]
        while len(chosen) < min(_EXAMPLES, len(rows)):
            chosen.append(int(distances.min(axis=0).argmax()))
            distances = np.r_[distances, [np.linalg.norm(vectors - vectors[chosen[-1]], axis=1)]]
        self._rows, self._nearest = rows[chosen].tolist(), distances.argmin(axis=0)
        self._projected: dict[tuple[FittedSky, ModeBasis], Complex] = {}

    def _covariances(self, term: FittedSky) -> Iterator[Complex]:
        """Yield each example's ⟨V V′*⟩, shape (time, frequency) twice, for a flat `rms` of 1."""
        block, whole, size = self._block, self._block.problem.observation, self._whitening.size
        batches = min(-(-2 * size * len(self._rows) // _LARGEST_SIDE), len(self._rows))
        for rows in np.array_split(self._rows, batches):
            observation = attrs.evolve(
                whole,
                axes=whole.axes.select(block.times, block.channels),
                baselines=block.baselines.vectors[rows],
                pairs=None,
                phase_paths=None if whole.phase_paths is None else block.paths[rows].T,
            )
            key = ("covariance of some baselines", _shape_of(term), *observation.full_key)
            real = whole.cache.get(key, partial(term.covariance, observation))
            if real.shape != (expected := (2 * size * len(rows),) * 2):
                raise InputError(
                    f"{type(term).__name__}.covariance gave shape {real.shape}, not {expected}."
                )
            for number, row in enumerate(rows):
                own = real.reshape((2, size, len(rows)) * 2)[:, :, number, :, :, number]
                (upper, right), (left, lower) = own.swapaxes(1, 2)
                factors = (block.stopping(row) * self._whitening).ravel()
                plain = (upper + lower + 1j * (left - right)) * np.outer(factors, factors.conj())
                yield plain.reshape(self._whitening.shape * 2)

    def _spectrum(self, term: FittedSky) -> Real:
        mean = float(term.rms) * term.spectrum.mean(self._block.freqs)  # type: ignore[arg-type]
        return np.outer(mean, mean) * term.spectrum.scatter(self._block.freqs)

    def modes(self, terms: tuple[FittedSky, ...]) -> ModeBasis:
        """Return the eigenvectors of the terms' mean covariance in time, and in frequency."""
        total = np.zeros(self._whitening.shape * 2, complex)
        for term in terms:
            for covariance in self._covariances(term):
                total += covariance * self._spectrum(term)[:, None]
        times, channels = (
            np.linalg.eigh(np.einsum(rule, total))[1][:, ::-1].astype(self._block.data.dtype)
            for rule in ("tfsf->ts", "tftg->fg")
        )
        return ModeBasis(times=times, channels=channels)

    def powers(self, terms: tuple[FittedSky, ...], modes: ModeBasis) -> Real:
        """Return the terms' power, shape (group, time mode, frequency mode), in Jy²."""
        total = np.zeros((len(self._rows), *self._whitening.shape))
        for term in terms:
            if (key := (_shape_of(term), modes)) not in self._projected:
                times = modes.times.astype(complex)
                self._projected[key] = np.array(
                    [
                        np.einsum("tk,tfsg,sk->kfg", times.conj(), each, times, optimize=True)
                        for each in self._covariances(term)
                    ]
                )
            spectra = self._projected[key] * self._spectrum(term)
            total += (modes.channels.conj() * (spectra @ modes.channels)).real.sum(axis=2)
        return total.clip(0)[self._nearest]


def _shape_of(term: FittedSky) -> FittedSky:
    """Return a key for all that a term's `covariance` depends on."""
    return substituted(term, {("rms",): 1.0, ("spectrum",): term.spectrum.reference})
