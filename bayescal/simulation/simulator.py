"""A mock observation of any sky, with any array, beam and gains."""

from collections.abc import Iterable
from functools import partial

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bayescal import fields
from bayescal.calibration import unknowns
from bayescal.core.cache import Cache
from bayescal.core.data import (
    SECONDS_PER_DAY,
    Antennas,
    Axes,
    Complex,
    Inexact,
    Integer,
    Real,
    Visibilities,
)
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.priors import Prior, nested_priors
from bayescal.core.progress import Progress, silent
from bayescal.formats import headers, limits
from bayescal.formats.reading import offline
from bayescal.gains.base import GainModel
from bayescal.gains.basis import Modes
from bayescal.instrument.arrays import Array, HexArray
from bayescal.instrument.beams import AiryBeam, Beam
from bayescal.instrument.layout import Layout
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE, Groups
from bayescal.reduction.noise import RadiometerNoise
from bayescal.reduction.weighting import within_cut
from bayescal.simulation import sizes
from bayescal.simulation.beam_modes import BeamErrors
from bayescal.simulation.built_array import BuiltArray, distinct
from bayescal.simulation.mock import MockObservation
from bayescal.simulation.raw import RawEffects
from bayescal.simulation.raw_signal import RawSignal
from bayescal.sky.base import SkyComponent, known_visibilities
from bayescal.sky.observation import Observation

_POLS = ("ee", "nn", "en", "ne")
# In m: the paper's cut.
_SHORT = 30.0
# An amplitude closes on four antennas.
_FEWEST_BASELINES = 3
_NEEDS_AUTOCORRELATIONS = (
    " coupling and autocorrelation_sky need its autocorrelations, and coupling all its pairs too."
)


def _to_tuple(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


@attrs.frozen(kw_only=True)
class Simulation:
    """An observation to simulate. The defaults are the paper's short-baseline data set.

    Attributes:
        sky: The known components, which make the model.
        missing: Components that are in the data but not in the model.
        beam: The beam through which the data see the sky.
        model_beam: The beam through which the model sees the sky, if it differs from `beam`.
        model_noise: σ of the model, in units of the data's before the gains.
        start: The UTC at which the first integration begins.
        first_frequency: The centre of the first channel.
        pols: Any of ee, nn, en and ne.
        max_baseline: Longer baselines are not simulated.
        averaged: Whether to give one baseline for each redundant group, or every antenna pair. An
            array that is not redundant always gives every pair.
        noise: The noise of one baseline before the gains. The autocorrelations match it.
        gains: The true gains are drawn from this model's prior, with its free modes at A = 1 and
            zero slope. Without it, none are drawn.
        amplitude: A further factor on A: one number, one a channel, or a row an integration.
        tip: Added to the east slope, in rad/m. It may have any shape that `amplitude` may.
        tilt: Added to the north slope, in the same way as `tip`.
        description: A description of the sky, for the files. By default it lists the components.
        raw: Antenna gains and faults, which make the data raw. Every antenna pair is then given.
    """

    sky: tuple[SkyComponent, ...] = fields.parts(SkyComponent)
    missing: tuple[SkyComponent, ...] = fields.parts(SkyComponent, default=())
    array: Array = fields.part(Array, default=HexArray())
    beam: Beam = fields.part(Beam, default=AiryBeam(diameter=14.5))
    model_beam: Beam | None = fields.part(Beam, default=None)
    model_noise: float = fields.quantity(default=0.0, within=(0, 1e6))
    start: str = "2020-01-01T02:52:00"
    integrations: int = fields.integer(default=10, minimum=1, maximum=limits.MOST_INTEGRATIONS)
    integration_time: float = fields.quantity("s", default=30.0, within=(0.05, 3600))
    first_frequency: float = fields.quantity("Hz", default=160e6, within=fields.FREQUENCY_RANGE)
    channels: int = fields.integer(default=10, minimum=1, maximum=limits.MOST_CHANNELS)
    channel_width: float = fields.quantity("Hz", default=1e6, within=(1e3, 1e10))
    pols: tuple[str, ...] = attrs.field(default=("nn",), converter=_to_tuple)
    max_baseline: float = fields.quantity("m", default=_SHORT, within=(0.01, 1e7))
    averaged: bool = fields.flag(default=True)
    noise: RadiometerNoise = fields.part(RadiometerNoise, default=RadiometerNoise())
    gains: GainModel | None = fields.part(GainModel, default=None)
    amplitude: ArrayLike = 1.0
    tip: ArrayLike = 0.0
    tilt: ArrayLike = 0.0
    description: str | None = None
    raw: RawEffects | None = fields.part(RawEffects, default=None)

    def __attrs_post_init__(self) -> None:
        for pol in self.pols or ("",):
            if pol not in _POLS:
                raise unknown_name("polarisation", pol, _POLS)
        if any(component.fitted_terms() for component in (*self.sky, *self.missing)):
            raise InputError(
                "A fitted sky cannot be simulated. Use random_field or synthetic_sources."
            )
        if nested_priors((self.sky, self.missing, self.beam, self.model_beam, self.array)):
            raise InputError("A simulation's sky, beam and array need numbers, not priors.")

    def run(
        self, *, seed: int = 0, progress: Progress = silent, cache: Cache | None = None
    ) -> MockObservation:
        """Simulate. `seed` draws the noise and the gains; random skies have seeds of their own."""
        if seed < 0:
            raise InputError(f"The seed must not be negative, but is {seed}.")
        array = self.array.antennas()
        nominal = self.model_beam or self.beam
        array = attrs.evolve(array, diameter=array.diameter or getattr(nominal, "diameter", None))
        pairs, counts, by_group = self._pairs(array)
        self._check_size(array, len(pairs))
        axes, cache = self._axes(array), cache or Cache()
        antennas, baselines = array.select(np.unique(pairs)), array.baselines(pairs)

        def observe(beam: Beam, pol: str, vectors: Real) -> Observation:
            return Observation(
                site=array.site, axes=axes, baselines=vectors, pol=pol, beam=beam, cache=cache
            )

        def sky(parts: tuple[SkyComponent, ...], beam: Beam, pol: str, vectors: Real) -> Complex:
            vectors, inverse = distinct(vectors)
            observation = observe(beam, pol, vectors)
            if not np.isfinite(values := known_visibilities(parts, observation)).all():
                hint = "" if vectors.any(axis=1).all() else _NEEDS_AUTOCORRELATIONS
                raise InputError(
                    f"The sky has no value at some of these times, channels or baselines.{hint}"
                )
            return values[..., inverse]

        def responses(errors: BeamErrors, pol: str, vectors: Real, plain: Complex) -> Complex:
            observation = observe(self.beam, pol, vectors)
            return errors.responses((*self.sky, *self.missing), observation, plain)

        whole_sky = partial(sky, (*self.sky, *self.missing), self.beam)
        signal = self.raw and RawSignal(
            built=BuiltArray(
                effects=self.raw, array=array, freqs=axes.freqs, sky=whole_sky, responses=responses
            ),
            antennas=antennas,
            axes=axes,
            pairs=pairs,
            receiver=self.noise.system_flux,
        )
        amplitude, tip, tilt = self._gains(axes, np.random.default_rng([seed, 0]))
        factors = amplitude[..., None] * np.exp(
            -1j * np.stack([tip, tilt], axis=-1) @ baselines[:, :2].T
        )

        data, model, truth = {}, {}, {}
        for number, pol in enumerate(self.pols):
            progress(f"Simulating {pol}", number / len(self.pols))
            whole, known = whole_sky(pol, baselines), sky(self.sky, nominal, pol, baselines)
            truth[pol] = Visibilities(
                antennas=antennas,
                axes=axes,
                pol=pol,
                pairs=pairs,
                data=whole,
                nsamples=np.ones(whole.shape),
            )
            in_data, in_model = self._draw_noise(truth[pol], counts, seed)
            model[pol] = attrs.evolve(truth[pol], data=known + self.model_noise * in_model)
            if signal:
                seen, autos = signal.correlated(pol, in_data, seed)
            else:
                seen, autos = whole + in_data, np.array(self.noise.system_flux * (pol[0] == pol[1]))
            observed = attrs.evolve(truth[pol], data=factors * seen)
            power = amplitude[..., None] * autos
            data[pol] = self._with_autocorrelations(observed, counts, power, by_group=by_group)
            if signal:
                data[pol] = signal.built.effects.recorded(data[pol], amplitude * signal.level(pol))
        return MockObservation(
            data=data,
            model=model,
            truth=truth,
            amplitude=amplitude,
            tip=tip,
            tilt=tilt,
            array=array,
            description=self.description or self._list_components(),
            raw=self.raw,
        )

    def _check_size(self, array: Antennas, baselines: int) -> None:
        samples = self.integrations * self.channels
        sizes.check_visibilities(samples * max(baselines, 1) * len(self.pols))
        if self.gains is not None:
            sizes.check_gain_modes(self.integrations, self.channels)
        if self.raw and self.raw.coupling:
            sizes.check_coupling(samples, len(array.numbers))

    def _draw_noise(self, truth: Visibilities, counts: Real, seed: int) -> list[Complex]:
        """Draw the noise of the data before the gains, and as much again for the model."""
        sigma = np.sqrt(self.noise.variance(truth) / counts)
        streams = (np.random.default_rng([seed, n, _POLS.index(truth.pol)]) for n in (1, 2))
        return [rng.standard_normal((*truth.data.shape, 2)) @ [1, 1j] * sigma for rng in streams]

    def _with_autocorrelations(
        self, observed: Visibilities, counts: Real, power: Inexact, *, by_group: bool
    ) -> Visibilities:
        """Add autocorrelations, and say how many baselines each datum is.

        `power` broadcasts to shape (time, frequency, antenna), and is in the data's units.
        """
        numbers = observed.antennas.numbers
        autos = np.repeat(numbers[: 1 if by_group else None, None], 2, axis=1)
        power = np.broadcast_to(power, (*observed.axes.shape, len(autos)))
        nsamples = np.broadcast_to(counts, observed.data.shape)
        return attrs.evolve(
            observed,
            pairs=np.r_[autos, observed.pairs],
            data=np.dstack([power, observed.data]),
            nsamples=np.dstack([np.ones(power.shape), nsamples]),
        )

    def _list_components(self) -> str:
        known, missing = (
            ", ".join(type(part).__name__ for part in parts) or "nothing"
            for parts in (self.sky, self.missing)
        )
        return f"Known: {known}. Missing: {missing}."

    def _axes(self, array: Antennas) -> Axes:
        from astropy.time import Time

        try:
            with offline():
                start = Time(self.start, scale="utc").jd
        except ValueError:
            raise InputError(
                f"start is {self.start!r}. Write it like '2020-01-01T02:52:00'."
            ) from None
        times = (
            start + (np.arange(self.integrations) + 0.5) * self.integration_time / SECONDS_PER_DAY
        )
        return Axes(
            times=times,
            lsts=headers.sidereal_times(times, array.site),
            durations=np.full(self.integrations, self.integration_time),
            freqs=self.first_frequency + self.channel_width * np.arange(self.channels),
            widths=np.full(self.channels, self.channel_width),
        )

    def _pairs(self, array: Antennas) -> tuple[Integer, Real, bool]:
        """Return the pairs to simulate, how many baselines each is, and whether they are groups."""
        every = sizes.all_pairs(array)
        averaged = self.averaged and not self.raw
        self._check_size(
            array, sizes.fewest_baselines(array, every, self.max_baseline, averaged=averaged)
        )
        pairs = every[within_cut(array.baselines(every), self.max_baseline, DEFAULT_TOLERANCE)]
        redundant = Layout.of(array, every, DEFAULT_TOLERANCE).redundant
        if self.raw and not redundant and self.max_baseline == _SHORT and len(pairs) < len(every):
            self._check_closure(array, pairs, every)
        if self.raw or not (self.averaged and redundant):
            return pairs, np.ones(len(pairs)), False
        groups = Groups.of(array.baselines(pairs))
        first = np.unique(groups.index, return_index=True)[1]
        return pairs[first], groups.sizes.astype(float), True

    def _check_closure(self, array: Antennas, pairs: Integer, every: Integer) -> None:
        """Refuse the default cut if it leaves an irregular array with few gains to solve."""
        counts = np.bincount(array.index(pairs).ravel(), minlength=len(array.numbers))
        if np.median(counts) < _FEWEST_BASELINES:
            longest = np.hypot(*array.baselines(every)[:, :2].T).max()
            raise InputError(
                f"Within max_baseline = {self.max_baseline:g} m, most antennas of this array have "
                f"under {_FEWEST_BASELINES} baselines, so their gains could not be solved. Raise "
                f"it: {np.ceil(longest):g} m takes all."
            )

    def _gains(self, axes: Axes, rng: np.random.Generator) -> list[Real]:
        def draw(families: tuple[Modes, ...]) -> float | Real:
            total: float | Real = 0.0
            for modes in families:
                std = (
                    modes.std.from_normal(rng.normal())
                    if isinstance(modes.std, Prior)
                    else modes.std
                )
                total = total + modes.shapes @ rng.normal(
                    0, 0 if std is None else std, modes.shapes.shape[2]
                )
            return total

        drawn: list[float | Real] = [1.0, 0.0, 0.0]
        if self.gains is not None:
            shaping = unknowns.of_gains(self.gains, axes)
            basis = shaping.at(rng.normal(size=len(shaping))).checked_basis(axes)
            drawn = [
                (basis.mean + draw(basis.amplitude)) * np.exp(draw(basis.log_amplitude)),
                draw(basis.slope),
                draw(basis.slope),
            ]
        try:
            given = [
                np.asarray(values, dtype=float) for values in (self.amplitude, self.tip, self.tilt)
            ]
            *gains, _ = np.broadcast_arrays(
                drawn[0] * given[0],
                drawn[1] + given[1],
                drawn[2] + given[2],
                np.ones((1, self.channels)),
            )
            np.broadcast_to(gains[0], axes.shape)
        except (TypeError, ValueError):
            raise InputError(
                f"amplitude, tip and tilt must each be a number, {self.channels} numbers, or "
                f"{self.integrations} rows of them."
            ) from None
        if not (gains[0] > 0).all():
            raise InputError("The true gain amplitude is not positive everywhere.")
        return [np.array(values) for values in gains]
