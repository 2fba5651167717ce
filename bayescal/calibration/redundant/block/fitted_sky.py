"""The fitted sky's terms as modes on a block's data, with their hyperparameters."""

import itertools

import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.memory import MemoryBudget
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior, priors_of, with_values
from bayescal.core.progress import Progress
from bayescal.inference.modes import SharedModes, shared_modes
from bayescal.inference.posterior import Values
from bayescal.inference.start import rough_amplitude
from bayescal.sky.base import FittedSky
from bayescal.sky.missing.nodes import Nodes
from bayescal.sky.spectra import SpectralModel

# Pixels of 0.9°, which is finer than the 60 m baselines of the exact likelihood resolve.
MAP_NSIDE = 64


class FittedModes:
    """All fitted terms.

    Terms with fixed, smooth spectra share modes two by two. Any other term is a family by itself,
    so that its spectrum can act channel by channel.

    Attributes:
        hyperparameters: The terms' amplitudes, and the priors in their spectra, by name.
        modes: Shape (cell, group, time within cell, mode), in Jy.
        families: The sizes of the families of modes, if any spectrum is fitted.
    """

    def __init__(
        self, by_name: dict[str, FittedSky], block: Block, budget: MemoryBudget, progress: Progress
    ) -> None:
        self._block, self._terms, terms = block, by_name, list(by_name.values())
        self.hyperparameters: dict[str, float | Prior] = {}
        for name, term in self._terms.items():
            self.hyperparameters[f"{name}.rms"] = term.rms
            self.hyperparameters |= {
                f"{name}.{key}": prior for key, prior in priors_of(term.spectrum).items()
            }
        self._nodes = Nodes.of(block.observation, terms) if terms else None

        sharing = [
            name
            for name, term in self._terms.items()
            if term.spectrum.smooth and not priors_of(term.spectrum)
        ]
        self._members = [sharing[n : n + 2] for n in range(0, len(sharing), 2)]
        self._members += [[name] for name in self._terms if name not in sharing]
        factored = []
        for number, names in enumerate(self._members):
            progress("Building the missing sky's covariance", number / len(self._members))
            factored.append(self._factor(names))
        sizes = [each.shapes.shape[1] for each in factored]
        budget.check(rank=sum(sizes))
        self._shares = [each.shares for each in factored]
        self.families = sizes if any(priors_of(term.spectrum) for term in terms) else []
        self._spectra = [
            self._spectrum(names[0], {}, block.observation.axes.freqs) for names in self._members
        ]
        self.modes = self._interpolate(factored, sizes)

    @property
    def single_amplitude(self) -> bool:
        """Whether the hyperparameters can only scale all modes alike."""
        return len(self._terms) == 1 and not self.families

    def _fixed_spectrum(self, name: str, values: dict[str, float]) -> SpectralModel:
        spectrum = self._terms[name].spectrum
        return with_values(
            spectrum,
            {
                key: values[full]
                for key in priors_of(spectrum)
                if (full := f"{name}.{key}") in values
            },
        )

    def _spectrum(self, name: str, values: dict[str, float], freqs: Real) -> Real:
        spectrum = self._fixed_spectrum(name, values)
        mean = np.asarray(spectrum.mean(freqs), dtype=float)
        if not values and (mean.shape != freqs.shape or not (np.isfinite(mean) & (mean > 0)).all()):
            raise InputError(f"{type(spectrum).__name__}.mean must be positive at each frequency.")
        return mean

    def _factor(self, names: list[str]) -> SharedModes:
        """Factor a family's covariances on the nodes, without the first term's mean spectrum."""
        assert self._nodes is not None
        block, nodes = self._block, self._nodes
        times, channels, groups = nodes.observation.shape
        freqs, node_freqs = block.observation.axes.freqs, nodes.observation.axes.freqs
        # The mean 1/σ² of a node in Jy⁻², at each group's most sensitive channel: shape (datum,).
        gain = rough_amplitude(block.data, block.known, block.weights) * self._spectrum(
            names[0], {}, freqs
        )
        weights = (
            (block.weights * gain[:, None] ** 2).sum(axis=0).max(axis=0)
            * len(freqs)
            / (times * channels)
        )
        weights = np.tile(weights, times * channels)
        covariances, amplitudes = [], []
        for name in names:
            term = self._terms[name]
            relative_spectrum = np.ones(channels)
            if name != names[0]:
                relative_spectrum = self._spectrum(name, {}, node_freqs) / self._spectrum(
                    names[0], {}, node_freqs
                )
            # The spectra scale each pair of frequency nodes, for all parts, times and groups.
            spectral = np.outer(relative_spectrum, relative_spectrum) * self._fixed_spectrum(
                name, {}
            ).scatter(node_freqs)
            channel_of = np.tile(np.repeat(np.arange(channels), groups), 2 * times)
            flat = nodes.covariance(term).reshape(2 * times, channels, groups, -1)
            covariance = (flat * spectral[:, None, channel_of]).reshape(len(channel_of), -1)
            # Whatever its prior says, a term cannot hold much more power than the data do.
            power = np.diag(covariance) @ np.tile(weights, 2)
            if not power > 0:
                raise InputError(f"The fitted sky '{name}' gives no power on these baselines.")
            ceiling = np.sqrt((block.weights * np.abs(block.data) ** 2).sum() / power)
            covariances.append(covariance)
            amplitudes.append(ceiling if isinstance(term.rms, Prior) else 2 * term.rms)
        return shared_modes(covariances, amplitudes, weights)

    def _interpolate(self, factored: list[SharedModes], sizes: list[int]) -> Complex:
        times, channels, groups = self._block.data.shape
        slots, nodes = self._block.slots, self._nodes
        modes = np.empty((slots, channels, groups, times // slots, sum(sizes)), dtype=complex)
        edges = itertools.pairwise(np.cumsum([0, *sizes]))
        for each, spectrum, (start, stop) in zip(factored, self._spectra, edges, strict=True):
            assert nodes is not None
            shapes = np.ascontiguousarray(
                each.shapes.reshape(*nodes.observation.shape, stop - start).swapaxes(0, 1)
            )
            for channel in range(channels):
                at_channel = np.tensordot(
                    spectrum[channel] * nodes.to_freqs[channel], shapes.view(float), axes=1
                )
                full = np.tensordot(nodes.to_times, at_channel, axes=1).view(complex)
                modes[:, channel, ..., start:stop] = full.reshape(
                    slots, times // slots, groups, stop - start
                ).swapaxes(1, 2)
        return modes.reshape(slots * channels, groups, times // slots, sum(sizes))

    def prior(self, values: Values) -> tuple[Real, Real | None]:
        """Return the modes' variances and spectral factors, as `States` holds them."""
        count, freqs = len(values["noise_scale"]), self._block.observation.axes.freqs
        variances = [np.empty((count, 0))]
        for names, shares in zip(self._members, self._shares, strict=True):
            variances.append(np.array([values[f"{name}.rms"] for name in names]).T ** 2 @ shares)
        if not self.families:
            return np.hstack(variances), None
        spectral_factors = np.ones((count, len(freqs), len(self._members)))
        for family, (name, *_) in enumerate(self._members):
            for point in range(count if priors_of(self._terms[name].spectrum) else 0):
                trial = {key: float(value[point]) for key, value in values.items()}
                spectral_factors[point, :, family] = (
                    self._spectrum(name, trial, freqs) / self._spectra[family]
                )
        return np.hstack(variances), np.tile(spectral_factors, (1, self._block.slots, 1))

    def sky_map(self, values: dict[str, float], weighted_residual: Complex) -> Real | None:
        """Return the posterior mean of the terms that have a map, in K at the band's centre."""
        freqs, maps = self._block.observation.axes.freqs, []
        for name, term in self._terms.items():
            assert self._nodes is not None
            spectrum = self._fixed_spectrum(name, values)
            mean = spectrum.mean(np.r_[freqs, freqs.mean()])
            unit_map = self._nodes.sky_map(
                term, spectrum, weighted_residual * mean[:-1, None], MAP_NSIDE
            )
            if unit_map is not None:
                maps.append(values[f"{name}.rms"] ** 2 * mean[-1] * unit_map)
        return np.sum(maps, axis=0).astype(np.float32) if maps else None

    def shares(self, values: Values) -> dict[str, Real]:
        """Return each term's share of each mode's variance, shape (mode,), for one point."""
        edges, found = np.cumsum([0, *(each.shape[1] for each in self._shares)]), {}
        for names, shares, start in zip(self._members, self._shares, edges, strict=False):
            variances = np.array([values[f"{name}.rms"] for name in names]) ** 2 * shares
            for name, own in zip(
                names, divide_or_zero(variances, variances.sum(axis=0)), strict=True
            ):
                found[name] = np.pad(own, (start, edges[-1] - start - len(own)))
        return found
