"""A user's arguments laid over a configuration file: the components and the data of a job."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias, cast

import attrs

from bayescal import fields
from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import RelativeCalibrator
from bayescal.calibration.selection import check_comparable
from bayescal.calibration.solver import Solver
from bayescal.config.components import Builder
from bayescal.config.configuration import Configuration, DataOptions, with_models
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.formats.flags import Flags
from bayescal.instrument.arrays import placed
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE
from bayescal.pipeline.objects import Sources, Spill, spilled
from bayescal.pipeline.results import Results
from bayescal.pipeline.selection import Selection
from bayescal.reduction.detection import needs_relative_gains
from bayescal.reduction.flagging.base import Flagger
from bayescal.results.smooth import MERGED
from bayescal.sky.base import SkyComponent
from bayescal.sky.known.model_files import ModelFiles
from bayescal.sky.known.phase_centre import PhaseCentreSource

Config: TypeAlias = Calibrator | Mapping[str, object] | Configuration | str | Path | None


def folder_for(out: str | Path | None) -> Path:
    """Return an output folder. Without a name, it is one that lasts until Python exits."""
    if not isinstance(out, str | Path | None):
        raise InputError(f"out must be a path, not {out!r}.")
    if out is not None:
        return Path(out).expanduser()
    parent = tempfile.mkdtemp(prefix="bayescal-")
    atexit.register(shutil.rmtree, parent, ignore_errors=True)
    return Path(parent, "result")


def configuration_of(config: Config) -> Configuration:
    """Read a TOML file. A calibrator comes with the defaults of everything else."""
    if isinstance(config, Configuration):
        return config
    if config is None:
        return Configuration()
    if isinstance(config, Calibrator):
        return Configuration(overrides={"array": config.array, "tolerance": config.tolerance})
    if isinstance(config, Mapping):
        return Configuration(overrides=dict(config))
    if not isinstance(config, str | Path):
        raise InputError(
            f"Expected a Calibrator or a TOML file, or a dictionary, not a {type(config).__name__}."
        )
    return Configuration.read(Path(config).expanduser())


@contextmanager
def inputs_beside(folder: Path) -> Iterator[Spill]:
    """Keep objects next to an output folder, where workers on other machines can see them too."""
    with spilled(folder.absolute().parent / f".{folder.absolute().name}-inputs") as spill:
        yield spill


def with_solver(calibrator: Calibrator, solver: Solver | str | None) -> Calibrator:
    """Replace a calibrator's solver. Its own settings still hold if it is only named again."""
    if isinstance(solver, str):
        named = Builder(Path.cwd()).structure(solver, Solver)
        solver = None if type(named) is type(calibrator.solver) else cast(Solver, named)
    return calibrator if solver is None else attrs.evolve(calibrator, solver=solver)


def _lasting(data: Sources) -> Sources:
    return tuple(data) if isinstance(data, Iterator) else data


def _to_flux(flux: float | bool | None) -> float | None:
    if flux is None or flux is False:
        return None
    return 1.0 if flux is True else fields.to_float(flux, "Jy", "point_source", (1e-12, 1e12))


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """The arguments of `calibrate` that say which data are used, and how they are prepared."""

    data: Sources = attrs.field(converter=_lasting)
    model_column: bool = fields.flag(default=False)
    point_source: float | None = attrs.field(default=None, converter=_to_flux)
    gains: "Sources | Results" = ()
    raw: bool | None = fields.flag(default=None)
    flags: "Flags | Sources" = ()
    flaggers: Sequence[Flagger] = fields.parts(Flagger, default=())
    relative: RelativeCalibrator | None = fields.part(RelativeCalibrator, default=None)
    options: DataOptions | None = fields.part(DataOptions, default=None)

    def alternatives(self, models: Mapping[str, object] | str | Path) -> dict[str, Config]:
        """Return the models of a comparison, having checked that they would see the same data."""
        if isinstance(models, str | Path):
            models = configuration_of(models).alternatives()
        check_comparable(models)
        configs = cast(dict[str, Config], dict(models))
        seen, *others = (
            (
                self.options or each.data_options(),
                each.flags(),
                each.table.get("relative"),
                each.table.get("flaggers"),
            )
            for each in map(configuration_of, configs.values())
        )
        if any(other != seen for other in others):
            raise InputError(
                "The models would see different data: their [data] tables differ, or their "
                "flaggers, or their [flags] or [relative] tables."
            )
        return configs

    def calibrator(self, config: Config, models: tuple[Path, ...]) -> Calibrator:
        """Return the model of the observation, with the known sky that the arguments give."""
        configuration = configuration_of(config)
        orientation = (self.options or configuration.data_options()).x_orientation
        if bool(models) + self.model_column + (self.point_source is not None) > 1:
            raise InputError(
                "--model, --model-column and --point-source each give the whole known sky, so "
                "choose one. To add skies up, list them under [[sky]]."
            )
        whole = self._whole_sky()
        if isinstance(config, Calibrator):
            if models and any(part.stored_in() for part in config.sky):
                raise InputError(
                    "The calibrator has model files already, so model might count twice. Leave "
                    "it out, or give config as a dictionary of the calibrator's other arguments."
                )
            return attrs.evolve(
                config, sky=tuple(with_models(list(config.sky), models, orientation, whole))
            )
        return configuration.calibrator(models=models, x_orientation=orientation, whole=whole)

    def _whole_sky(self) -> SkyComponent | None:
        if self.point_source is not None:
            return PhaseCentreSource(flux=self.point_source)
        if not self.model_column:
            return None
        given = self.data if isinstance(self.data, list | tuple | set) else [self.data]
        files = tuple(Path(file) for file in given if isinstance(file, str | Path))
        if len(files) < len(given):
            raise InputError("model_column needs the data as the paths of Measurement Sets.")
        return ModelFiles(files=files, column="MODEL_DATA")

    def selection(self, config: Config, spill: Spill, *, tolerant: bool = True) -> Selection:
        """Open the data, and find out whether they are raw.

        If `tolerant`, a raw night does without any files that cannot be read.
        """
        configuration, raw = configuration_of(config), self.raw
        options, relative = self.options or configuration.data_options(), self._relative(config)
        given = self.gains.folder if isinstance(self.gains, Results) else self.gains
        gains = [
            path / MERGED if path.is_dir() else path
            for path in spill.paths(given, "gains", "UVCal")
        ]
        if gains and raw:
            raise InputError("--raw solves for the relative gains, so it does not go with --gains.")
        flags = configuration.flags() | flags_of(self.flags, spill)
        data = spill.paths(self.data, "data", "UVData")
        dataset = Dataset.open(data, gains, options.x_orientation, flags, tolerant=True)
        if raw is None:
            antennas = placed(relative.array, dataset.files.antennas)
            raw = not gains and needs_relative_gains(dataset, antennas, relative.tolerance)
        if dataset.files.unreadable and not (raw and tolerant):
            raise InputError(next(iter(dataset.files.unreadable.values())))
        return Selection.of(dataset, options, relative, is_raw=raw)

    def _relative(self, config: Config) -> RelativeCalibrator:
        """Lay `relative` over the configuration's, whose flaggers and antennas serve all steps."""
        stated = configuration_of(config).relative_calibrator()
        if (own := self.relative) is None:
            return attrs.evolve(stated, flaggers=(*stated.flaggers, *self.flaggers))
        return attrs.evolve(
            own,
            array=own.array or stated.array,
            tolerance=stated.tolerance if own.tolerance == DEFAULT_TOLERANCE else own.tolerance,
            flaggers=(*stated.flaggers, *own.flaggers, *self.flaggers),
        )


def flags_of(flags: "Flags | Sources", spill: Spill) -> Flags:
    """Return flags that may be given as their files, or as `UVFlag` objects."""
    return flags if isinstance(flags, Flags) else Flags(files=spill.paths(flags, "flags", "UVFlag"))
