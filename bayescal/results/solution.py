"""The posterior of one block of data."""

import html
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from bayescal.core.data import Antennas, Axes, Complex, Integer, Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.warning import code_of
from bayescal.formats import gain_writing, headers

if TYPE_CHECKING:
    import anesthetic
    from pyuvdata import UVCal


@attrs.frozen(kw_only=True, eq=False)
class GainSamples:
    """Weighted draws from the posterior.

    Attributes:
        weights: Shape (sample,), summing to one.
        amplitude: A, shape (sample, time, frequency). The time axis has length 1 for constant
            gains. NaN means flagged.
        tip: The east phase slope in rad/m, likewise.
        tilt: The north phase slope in rad/m, likewise.
        hyperparameters: The fitted ones by name, each of shape (sample,).
        subarray_phases: The phase degeneracies beyond tip and tilt, if there are any. They are in
            rad, shape (sample, time, frequency, subarray).
        coefficients: By family, shape (sample, mode): those of the gain modes, named like
            "log_amplitude.reflection", and of each sky's templates. A slope's have shape (sample,
            direction, mode). They are as sampled, before band means are moved or blocks joined.
        priors: For each hyperparameter, its value at evenly spaced normal deviates from −4 to 4.
    """

    weights: Real
    amplitude: Real
    tip: Real
    tilt: Real
    hyperparameters: dict[str, Real]
    subarray_phases: Real | None = None
    coefficients: dict[str, Real] = attrs.field(factory=dict)
    priors: dict[str, Real] = attrs.field(factory=dict)

    def mean(self, values: Real) -> Real:
        """Return the weighted mean over the first axis."""
        return np.tensordot(self.weights, values, axes=1)

    def std(self, values: Real) -> Real:
        """Return the weighted standard deviation over the first axis."""
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def resample(self, count: int, seed: int = 0) -> Integer:
        """Index `count` samples of equal weight."""
        return np.random.default_rng(seed).choice(len(self.weights), count, p=self.weights)


@attrs.frozen(kw_only=True, eq=False)
class SkyFit:
    """The data and the sky that explains them, on redundant groups.

    Arrays without a stated shape have shape (time, frequency, group).

    Attributes:
        baselines: Shape (group, 3), in m.
        ideal_baselines: Shape (group, 2): the same on the array's grid, where the slopes act.
        data: With the relative gains divided out, in the data's units.
        weights: 1/σ² of the data; zero means flagged.
        known: The known sky's visibilities, in Jy.
        missing: The posterior mean of the fitted sky's visibilities, in Jy.
        missing_std: The posterior standard deviation of their real and imaginary parts.
        missing_map: The posterior mean of the fitted sky in K at the band's centre, as a HEALPix
            map in ICRS and RING order. It tends to zero where the array sees nothing.
        subarray_steps: Shape (group, subarray): the multiples of `subarray_phases` that act.
        main_term: The name of the term that is all of `missing` but `other_terms`.
        other_terms: The rest, by name.
        known_change: The part of `known` that is due to fitting its parameters.
    """

    baselines: Real
    ideal_baselines: Real
    data: Complex
    weights: Real
    known: Complex
    missing: Complex
    missing_std: Real
    missing_map: Real | None = None
    subarray_steps: Integer | None = None
    main_term: str | None = None
    other_terms: dict[str, Complex] = attrs.field(factory=dict)
    known_change: Complex | None = None

    @property
    def terms(self) -> dict[str, Complex]:
        """`missing`, split among the fitted terms. The first has the known sky's errors too."""
        if self.main_term is None:
            return {}
        return {self.main_term: self.missing - sum(self.other_terms.values()), **self.other_terms}


def phase_terms(samples: GainSamples) -> Real:
    """Return tip, tilt and the subarrays' phases on a last axis."""
    slopes = np.stack([samples.tip, samples.tilt], axis=-1)
    if samples.subarray_phases is None:
        return slopes
    return np.concatenate([slopes, samples.subarray_phases], axis=-1)


def levers(ideal: Real, steps: Integer | None) -> Real:
    """Return what `phase_terms` multiply, for antennas or groups."""
    return ideal if steps is None else np.c_[ideal, steps]


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Solution:
    """The absolute calibration of one polarisation, band and time span.

    Attributes:
        pol: "ee" or "nn"; "xx" or "yy" if the feeds' orientation is unknown.
        axes: Times and channels.
        antennas: Those with data.
        ideal_positions: Shape (antenna, 2): east and north in m on the array's grid, from its
            most central antenna.
        relative_gains: Shape (time, frequency, antenna), each gain less A and the slopes; None
            if the data needed none.
        channel_order: Indexes the channels in the data file's order, if that is another.
        samples: The posterior of the gains and the hyperparameters.
        sky: The posterior of the missing sky, and the data.
        evidence: ln Z and its error; None if the sampler gives none.
        diagnostics: Numbers that describe the fit, by name.
        warnings: Reasons not to trust the result, in plain words.
        notes: Choices that were made for the user.
        subarray_steps: Shape (antenna, subarray): the multiples of the samples' `subarray_phases`
            that each gain has. None if the slopes are the only phase degeneracies.
        redundant_chi2: Shape (time, frequency): χ² per degree of freedom within the redundant
            groups, or with `gain_errors` against the known sky. None if the data came averaged.
        antenna_chi2: The same for each antenna's baselines, shape (time, frequency, antenna).
        cross_phase: Shape (frequency,), in rad: ψ, which is taken off these gains so that they
            share a phase with the other feed's. Only nn has it, and only if it was solved.
        cross_phase_std: Its error.
        drift: Shape (time, frequency, term): what joining it to its neighbours in time adds to
            ln A, tip, tilt and the subarrays' phases. The gains include it; `amplitude`, `tip`
            and `tilt` are the block's means.
        gain_errors: Shape (time or 1, frequency, antenna): the RMS of each gain's complex
            fractional error, if the solver fits each antenna against the sky.
        error_modes: Shape (time or 1, frequency, mode): how one antenna's errors are correlated.
            With standard normal z, the error of its ln g is about `gain_errors` × Σ z × mode. None
            means that they are independent.
        flagged_antennas: The numbers of those that the solver has flagged, by the reason.
    """

    pol: str
    axes: Axes
    antennas: Antennas
    ideal_positions: Real
    relative_gains: Complex | None = None
    channel_order: Integer | None = None
    samples: GainSamples
    sky: SkyFit
    evidence: Real | None = None
    diagnostics: dict[str, float]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    subarray_steps: Integer | None = None
    redundant_chi2: Real | None = None
    antenna_chi2: Real | None = None
    cross_phase: Real | None = None
    cross_phase_std: Real | None = None
    drift: Real | None = None
    gain_errors: Real | None = None
    error_modes: Complex | None = None
    flagged_antennas: dict[str, Integer] = attrs.field(factory=dict)

    @property
    def amplitude(self) -> Real:
        """The posterior mean of A, shape (time or 1, frequency), NaN where flagged."""
        return self.samples.mean(self.samples.amplitude)

    @property
    def tip(self) -> Real:
        """The posterior mean of the east phase slope in rad/m, shaped as `amplitude`."""
        return self.samples.mean(self.samples.tip)

    @property
    def tilt(self) -> Real:
        """The posterior mean of the north phase slope in rad/m, shaped as `amplitude`."""
        return self.samples.mean(self.samples.tilt)

    @property
    def amplitude_std(self) -> Real:
        """The posterior standard deviation of A. Most of it is common to all channels."""
        return self.samples.std(self.samples.amplitude)

    @property
    def flux_scale_error(self) -> float:
        """The fractional error of the mean A that comes from the model and the beam.

        It is beyond `amplitude_std`, and is NaN in results that were stored without it.
        """
        return self.diagnostics.get("flux_scale_error", np.nan)

    @property
    def tip_std(self) -> Real:
        """The posterior standard deviation of the tip."""
        return self.samples.std(self.samples.tip)

    @property
    def tilt_std(self) -> Real:
        """The posterior standard deviation of the tilt."""
        return self.samples.std(self.samples.tilt)

    @property
    def hyperparameters(self) -> dict[str, tuple[float, float]]:
        """The posterior mean and standard deviation of each fitted hyperparameter."""
        samples = self.samples
        return {
            name: (float(samples.mean(v)), float(samples.std(v)))
            for name, v in samples.hyperparameters.items()
        }

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A stable name for each of `warnings`, in their order. docs/diagnostics.md lists them."""
        return tuple(map(code_of, self.warnings))

    @property
    def reduced_chi2(self) -> float:
        """χ² per degree of freedom, with the noise as stated, before any fitted scale on it."""
        return self.diagnostics["reduced_chi2"]

    @property
    def log_evidence(self) -> float:
        """ln Z of the data that the solver has fitted. It is an error if there is none."""
        return self._evidence()[0]

    @property
    def log_evidence_error(self) -> float:
        """The standard error of ln Z."""
        return self._evidence()[1]

    @property
    def evidence_text(self) -> str:
        """ln Z with its error, or "none"."""
        return "none" if self.evidence is None else "{:.2f} ± {:.2f}".format(*self.evidence)

    def _evidence(self) -> list[float]:
        if self.evidence is None:
            raise InputError(
                "This solution has no evidence, because its solver or sampler gives none. Use "
                "importance, dynesty or polychord."
            )
        return self.evidence.tolist()

    @property
    def _mean_phase_terms(self) -> Real:
        return self.samples.mean(phase_terms(self.samples))

    def _drifting(self, amplitude: Real, terms: Real) -> tuple[Real, Real]:
        if self.drift is None:
            return amplitude, terms
        return amplitude * np.exp(self.drift[..., 0]), terms + self.drift[..., 1:]

    def _factors(self, amplitude: Real, terms: Real) -> Complex:
        amplitude, terms = self._drifting(amplitude, terms)
        phases = terms @ levers(self.sky.ideal_baselines, self.sky.subarray_steps).T
        return amplitude[..., None] * np.exp(-1j * phases)

    def _calibrate(self, factors: Complex) -> Complex:
        with np.errstate(invalid="ignore"):
            return np.where(self.sky.weights > 0, self.sky.data / factors, np.nan)

    def calibrated(self) -> Complex:
        """Return the data over the mean gains: (time, frequency, group), in Jy, NaN if flagged."""
        return self._calibrate(self._factors(self.amplitude, self._mean_phase_terms))

    def draw_calibrated(self, count: int, *, seed: int = 0) -> Complex:
        """Return the data calibrated by `count` draws of the gains, stacked on a first axis.

        The spread of any statistic over the draws is its uncertainty due to calibration.
        """
        samples, rows = self.samples, self.samples.resample(count, seed)
        return self._calibrate(self._factors(samples.amplitude[rows], phase_terms(samples)[rows]))

    def residuals(self, *, fitted: bool = True) -> Complex:
        """Return (data − model)/σ, NaN where flagged, with or without the fitted sky."""
        misfit = (
            attrs.evolve(self, drift=None).calibrated() - self.sky.known - fitted * self.sky.missing
        )
        return misfit * self.amplitude[..., None] * np.sqrt(self.sky.weights)

    def antenna_gains(self) -> Complex:
        """Return g = h √A exp(iΦ·x), shape (time, frequency, antenna), NaN where flagged."""
        return self._gains(self.amplitude, self._mean_phase_terms)

    def draw_gains(self, count: int, *, seed: int = 0) -> Complex:
        """Return `count` draws of `antenna_gains` from the posterior, stacked on a first axis.

        The redundant solver's relative gains are held fixed in them.
        """
        samples, rows = self.samples, self.samples.resample(count, seed)
        gains = self._gains(samples.amplitude[rows], phase_terms(samples)[rows])
        if self.gain_errors is None:
            return gains
        # The samples hold the part of each error that the antennas share.
        phases = (phase_terms(samples) @ self.ideal_positions.T).var(axis=0)
        common = np.log(samples.amplitude).var(axis=0)[..., None] / 4 + phases
        sizes, rng = np.sqrt((self.gain_errors**2 - common).clip(0)), np.random.default_rng(seed)
        if self.error_modes is None:
            errors = rng.standard_normal((count, *sizes.shape, 2)) @ [1, 1j] / np.sqrt(2)
        else:
            shape = (count, 1, self.error_modes.shape[2], sizes.shape[2])
            errors = self.error_modes @ rng.standard_normal(shape)
        return gains * np.exp(sizes * errors)

    def _gains(self, amplitude: Real, terms: Real) -> Complex:
        amplitude, terms = self._drifting(amplitude, terms)
        phases = terms @ levers(self.ideal_positions, self.subarray_steps).T
        if self.cross_phase is not None:
            phases = phases - self.cross_phase[:, None]
        gains = np.sqrt(amplitude)[..., None] * np.exp(1j * phases)
        relative = (
            np.ones((len(self.axes.times), 1, 1))
            if self.relative_gains is None
            else self.relative_gains
        )
        return gains * relative

    def to_uvcal(self) -> "UVCal":
        """Return `antenna_gains` as a pyuvdata `UVCal` for this block's times and channels."""
        gains, count = self.antenna_gains(), len(self.axes.freqs)
        return gain_writing.GainLayout(
            telescope=headers.telescope_of(self.antennas),
            numbers=self.antennas.numbers,
            axes=self.axes,
            order=np.arange(count) if self.channel_order is None else self.channel_order,
            windows=np.zeros(count, dtype=int),
            pols=(self.pol,),
            convention=gain_writing.convention_for(*gain_writing.extreme_products(gains)),
        ).uvcal([gain_block(self)])

    def to_anesthetic(self) -> "anesthetic.Samples":
        """Return the weighted samples as `anesthetic.Samples`, without flagged channels.

        The columns are hyperparameters, coefficients, and gains named like "tip[time,channel]".
        """
        try:
            import anesthetic
        except ImportError as error:
            raise InputError("This needs bayescal's extra 'anesthetic'.") from error
        columns = dict(self.samples.hyperparameters)
        for name, values in self.samples.coefficients.items():
            for index in np.argwhere(np.isfinite(values[0])):
                columns[f"{name}[{','.join(map(str, index))}]"] = values[(slice(None), *index)]
        for name in ("amplitude", "tip", "tilt"):
            for row, channel in np.argwhere(np.isfinite(self.amplitude)):
                columns[f"{name}[{row},{channel}]"] = getattr(self.samples, name)[:, row, channel]
        values = np.column_stack(list(columns.values()))
        return anesthetic.Samples(data=values, columns=list(columns), weights=self.samples.weights)

    def to_fgivenx(self, name: str = "amplitude", row: int = 0) -> dict[str, Any]:
        """Return arguments for `fgivenx.plot_contours`: a gain at one time, against MHz."""
        if name not in ("amplitude", "tip", "tilt"):
            raise unknown_name("gain", name, ("amplitude", "tip", "tilt"))
        curves = getattr(self.samples, name)[self.samples.resample(500), row]
        kept = np.isfinite(curves[0])
        freqs = self.axes.freqs[kept] / 1e6
        return {
            "f": lambda x, curve: np.interp(x, freqs, curve),
            "x": freqs,
            "samples": curves[:, kept],
        }

    @property
    def title(self) -> str:
        """The polarisation, band and time span in a line."""
        (times, channels), (low, high) = self.axes.shape, self.axes.freqs[[0, -1]] / 1e6
        return (
            f"{self.pol}, {low:.1f}–{high:.1f} MHz, {channels} channels × {times} integrations "
            f"from JD {self.axes.times[0]:.5f}"
        )

    def summary_rows(self) -> list[tuple[str, str]]:
        """Return the main figures as names and texts. Gains are averaged over the block."""
        solved = np.isfinite(self.amplitude).any()
        rows = [
            (
                f"{name}{unit}",
                f"{np.nanmean(getattr(self, name)):.4g} ± "
                f"{np.nanmean(getattr(self, name + '_std')):.2g}"
                if solved
                else "flagged",
            )
            for name, unit in (("amplitude", ""), ("tip", " (rad/m)"), ("tilt", " (rad/m)"))
        ]
        if self.gain_errors is not None:
            rows[1:] = [("median gain error", f"{np.nanmedian(self.gain_errors):.2%}")]
        if self.flux_scale_error > 0:
            rows.append(("flux scale error", f"{self.flux_scale_error:.2%}"))
        rows += [
            (name, f"{mean:.3g} ± {std:.2g}") for name, (mean, std) in self.hyperparameters.items()
        ]
        rows.append(("reduced χ²", f"{self.reduced_chi2:.3g}"))
        rows.append(("ln Z", self.evidence_text))
        return rows + [("warning", text) for text in self.warnings]

    def __repr__(self) -> str:
        rows = self.summary_rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join(
            [f"Solution: {self.title}", *(f"  {name:{width}}  {text}" for name, text in rows)]
        )

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(n)}</th><td>{html.escape(t)}</td></tr>"
            for n, t in self.summary_rows()
        )
        return f"<table><caption>{html.escape(self.title)}</caption>{rows}</table>"


def gain_block(solution: Solution) -> gain_writing.GainBlock:
    """Return what a gain file holds of a solution."""
    return gain_writing.GainBlock(
        solution.pol,
        solution.axes,
        solution.antenna_gains(),
        solution.redundant_chi2,
        solution.antenna_chi2,
    )
