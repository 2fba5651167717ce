"""The TOML configuration. docs/configuration.md describes it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import attrs

from bayescal import fields
from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import RelativeCalibrator
from bayescal.calibration.solver import Solver
from bayescal.calibration.specification import CHECKS, adapts
from bayescal.config.components import Builder, parameters
from bayescal.core.data import Json
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.registry import named
from bayescal.formats.dataset import Paths
from bayescal.formats.flags import Flags, to_band
from bayescal.formats.toml_files import read_toml
from bayescal.reduction.flagging.base import Flagger
from bayescal.samplers.base import Sampler
from bayescal.simulation.simulator import Simulation
from bayescal.sky.base import SkyComponent
from bayescal.sky.known.model_files import ModelFiles
from bayescal.sky.missing.automatic import AutomaticSky
from bayescal.smoothing.smoother import Smoother

FORMAT_VERSION = 1
METHODS = ("bayescal", "abscal")

_SECTIONS = ("data", "flags", "relative", "smooth")
_SHARED = ("array", "tolerance", "flaggers")
_OF_THE_JOB = ("method", "join", "flaggers")


def _to_bands(bands: Mapping[str, object] | Iterable[object]) -> dict[str, tuple[float, float]]:
    if isinstance(bands, Mapping):
        converted = {name: to_band(edges) for name, edges in bands.items()}
    else:
        converted = {
            f"{low / 1e6:g}-{high / 1e6:g} MHz": (low, high) for low, high in map(to_band, bands)
        }
    return dict(sorted(converted.items(), key=lambda item: item[1]))


def _to_pols(pols: str | Iterable[str]) -> tuple[str, ...]:
    return (pols,) if isinstance(pols, str) else tuple(pols)


@attrs.frozen(kw_only=True)
class DataOptions:
    """Which data to calibrate, and how to cut them into blocks.

    Attributes:
        pols: By default, all parallel hands.
        bands: Pairs of frequencies, in a list or by name. Each is solved as one piece. By default
            the whole band is cut into sub-bands.
        x_orientation: For files that do not say where their x feeds point.
        block_duration: The longest time span of a block.
        block_bandwidth: The widest automatic sub-band. By default it is 20 MHz for the redundant
            solver, and unlimited for one that fits each antenna.
        block_channels: The most channels in an automatic sub-band.
    """

    pols: tuple[str, ...] = attrs.field(default=(), converter=_to_pols)
    bands: Json = attrs.field(factory=dict, converter=_to_bands)
    x_orientation: str | None = fields.choice("east", "north", default=None)
    block_duration: float = fields.quantity("s", default="11 min", within=(1, 86_400))
    block_bandwidth: float | None = fields.quantity("Hz", default=None, within=(1e4, 1e10))
    block_channels: int = fields.integer(default=256, minimum=1)


@attrs.frozen(kw_only=True)
class Configuration:
    """A configuration file's tables. Options from the command line are laid over them.

    Attributes:
        path: The file, or None if there is none.
        table: Its content.
        overrides: Options that replace the file's: `method`, the names of a `sampler` and a
            `solver`, checks to `skip`, and other arguments of `Calibrator`.
    """

    path: Path | None = None
    table: Json = attrs.field(factory=dict)
    overrides: Json = attrs.field(factory=dict)

    @classmethod
    def read(cls, path: Path | None) -> "Configuration":
        """Parse a file. None gives the defaults."""
        if path is None:
            return cls()
        table = read_toml(path, "a TOML configuration")
        version = table.pop("format_version", FORMAT_VERSION)
        if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
            raise InputError(
                f"{path} has format_version {version!r}, but this bayescal reads {FORMAT_VERSION}. "
                "If the file is newer, upgrade bayescal."
            )
        return cls(path=path, table=table)

    @contextmanager
    def _builder(self) -> Iterator[Builder]:
        try:
            yield Builder(self.path.absolute().parent if self.path else Path.cwd())
        except InputError as error:
            raise InputError(f"{self.path}: {error}" if self.path else str(error)) from error

    def _section(self, name: str) -> Mapping[str, object]:
        if not isinstance(section := self.table.get(name, {}), Mapping):
            raise InputError(f"{self.path}: {name} must be a table, written [{name}].")
        return section

    def data_options(self) -> DataOptions:
        """Return the [data] table."""
        section = self._section("data")
        with self._builder() as builder:
            if not isinstance(section.get("bands", {}), Mapping):
                raise InputError(
                    'bands have names, as in bands = { high = ["151 MHz", "169 MHz"] }.'
                )
            if isinstance(duration := section.get("block_duration"), int | float):
                raise InputError(f'block_duration needs its unit, as in "{duration} min".')
            return builder.build(DataOptions, section)

    def flags(self) -> Flags:
        """Return the [flags] table."""
        section = dict(self._section("flags"))
        with self._builder() as builder:
            # The other keys take several forms, which `Flags` tells apart itself.
            forms = {key: section.pop(key) for key in ("antennas", "bands") if key in section}
            return builder.build(Flags, section, **forms)

    def relative_calibrator(self) -> RelativeCalibrator:
        """Return the [relative] table, with the top-level keys that it shares."""
        section = self._section("relative")
        with self._builder() as builder:
            self._check_keys()
            for key in section.keys() & set(_SHARED):
                raise InputError(
                    f"{key} serves every step, so it must stand above the first [table]."
                )
            shared = {key: self.table[key] for key in _SHARED if key in self.table}
            given = {key: self.overrides[key] for key in _SHARED if key in self.overrides}
            return builder.build(RelativeCalibrator, {**section, **shared}, **given)

    def smoother(self) -> Smoother:
        """Return the [smooth] table."""
        section = self._section("smooth")
        with self._builder() as builder:
            self._check_keys()
            return builder.build(Smoother, section)

    def joins(self) -> bool:
        """Tell whether blocks are to be joined."""
        with self._builder() as builder:
            return bool(builder.structure(self.table.get("join", True), bool))

    def _check_keys(self) -> None:
        known = [*parameters(Calibrator), *_SECTIONS, *_OF_THE_JOB, "alternatives"]
        for key in sorted(self.table.keys() - set(known)):
            raise unknown_name("key", key, known)

    def alternatives(self) -> dict[str, "Configuration"]:
        """Give each [alternatives.NAME] laid over the other keys, or else the file by its name."""
        common = {key: value for key, value in self.table.items() if key != "alternatives"}
        found = {}
        for name, table in self._section("alternatives").items():
            if not isinstance(table, Mapping) or table.keys() & {*_SECTIONS, "flaggers"}:
                raise InputError(
                    f"{self.path}: alternatives.{name} must be a table without flaggers, [data], "
                    "[flags] or [relative]."
                )
            found[name] = attrs.evolve(self, table={**common, **table})
        return found or {self.path.stem if self.path else "default": self}

    def calibrator(
        self,
        *,
        models: tuple[Path, ...] = (),
        x_orientation: str | None = None,
        whole: SkyComponent | None = None,
    ) -> Calibrator:
        """Compose the calibrator.

        The method "bayescal" adds the default fitted sky if none is listed, and "abscal" drops any.

        Args:
            models: Model visibility files to add to the sky.
            x_orientation: For model files that do not record it.
            whole: A component to add that is the whole known sky.
        """
        overrides = dict(self.overrides)
        arguments, method = self._calibrator_arguments(overrides.pop("method", None))
        for key in sorted(overrides.keys() - {*parameters(Calibrator), "skip"}):
            raise unknown_name("argument of Calibrator", key, parameters(Calibrator))
        for key, base in (("sampler", Sampler), ("solver", Solver)):
            # The file's settings for a component still hold if it is named again.
            if isinstance(overrides.get(key), str):
                chosen = Builder(Path.cwd()).structure(overrides.pop(key), base)
                if type(arguments.get(key)) is not type(chosen):
                    arguments[key] = chosen
        if skipped := overrides.pop("skip", ()):
            arguments["checks"] = [
                each for each in arguments.get("checks", CHECKS) if each not in skipped
            ]
        with self._builder():
            given = overrides.pop("sky", arguments.pop("sky", ()))
            listed = list(given) if isinstance(given, list | tuple) else [given]
            sky = with_models(listed, models, x_orientation, whole)
        if method == "abscal":
            sky = [component for component in sky if component.has_known_part()]
        elif not any(component.fitted_terms() for component in sky):
            sky.append(AutomaticSky())
        with self._builder():
            return Calibrator(**{**arguments, **overrides, "sky": tuple(sky)})

    def _calibrator_arguments(self, method: str | None) -> tuple[Json, str]:
        """Return the file's arguments of `Calibrator`, and `method` or else the file's."""
        table = {
            key: value for key, value in self.table.items() if key not in (*_SECTIONS, *_OF_THE_JOB)
        }
        with self._builder() as builder:
            if "alternatives" in table:
                raise InputError("[alternatives] is for bayescal compare.")
            if table.keys() & {"model", "models"} or str(table.get("gains")).endswith(
                (".calfits", ".calh5")
            ):
                raise InputError(
                    "model and gain files are given with --model and --gains. The key gains "
                    "names a gain model."
                )
            self._check_keys()
            if (
                method := method or str(self.table.get("method", METHODS[0])).lower()
            ) not in METHODS:
                raise unknown_name("method", method, METHODS)
            return builder.arguments(Calibrator, table), method

    def simulation(self, base: Simulation | None = None) -> Simulation:
        """Return the simulation that the file describes, or `base` with the file's changes."""
        with self._builder() as builder:
            if base is None:
                return builder.build(Simulation, self.table)
            changes = builder.arguments(Simulation, self.table)
            if {"sky", "missing"} & changes.keys():
                changes.setdefault("description", None)
            return attrs.evolve(base, **changes)


def with_models(
    sky: list[SkyComponent],
    models: tuple[Path, ...],
    x_orientation: str | None,
    whole: SkyComponent | None,
) -> list[SkyComponent]:
    """Put the model files or the `whole` known sky first, having checked that none counts twice."""
    if whole is not None and any(part.has_known_part() for part in sky):
        raise InputError(
            "--model-column and --point-source each give the whole known sky, but the "
            "configuration has one too. To add skies up, list them all under [[sky]]."
        )
    sky = sky if whole is None else [whole, *sky]
    listed = [file.resolve() for part in sky for file in set(part.stored_in())]
    if (listed and models) or len(set(listed)) < len(listed):
        raise InputError(
            "Sky components add up, so a model might count twice. Name each "
            "model file once, either all with --model or all under [[sky]]."
        )
    return [
        part.with_x_orientation(x_orientation)
        for part in ([ModelFiles(files=models)] if models else []) + sky
    ]


def departures(calibrator: Calibrator) -> list[str]:
    """Name the defaults that a sky or a spectrum of the user's own has displaced."""
    terms = [term for part in calibrator.sky for term in part.fitted_terms() if term is part]
    notes = []
    if terms and not adapts(calibrator):
        notes.append(
            f"The fitted sky is {' and '.join(named(terms))} alone. The default is added only to "
            'a sky that has no fitted term; list kind = "automatic" to have both.'
        )
    for name, term in named(terms).items():
        usual = getattr(attrs.fields(type(term)).spectrum.default, "index_scatter", 0)
        if usual and not getattr(term.spectrum, "index_scatter", 0):
            notes.append(
                f"The spectrum of {name} has no index_scatter, where its default has {usual:g}."
            )
    return notes


def flagger_named(name: str) -> Flagger:
    """Return an installed flagger with its defaults."""
    return cast(Flagger, Builder(Path.cwd()).structure(name, Flagger))


def load_calibrator(
    path: str | Path, *, models: Paths = (), alternative: str | None = None
) -> Calibrator:
    """Return the calibrator that the command line makes of a TOML file.

    Args:
        path: The file. Its tables on data, flags and smoothing are not used.
        models: Model visibility files, as `--model` gives them.
        alternative: The name of one of its [alternatives], if it has any.
    """
    configuration = Configuration.read(fields.existing_path(path, "path"))
    if alternative is not None:
        if alternative not in (known := configuration.alternatives()):
            raise unknown_name("alternative", alternative, known)
        configuration = known[alternative]
    return configuration.calibrator(
        models=fields.existing_paths(models, "models"),
        x_orientation=configuration.data_options().x_orientation,
    )
