"""The command line's options laid over a configuration file."""

from argparse import Namespace

import attrs

from bayescal.calibration.calibrator import Calibrator
from bayescal.cli.startup import import_pyuvdata_uncompiled
from bayescal.config.configuration import Configuration, DataOptions
from bayescal.core.data import Json
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.formats.flags import Flags
from bayescal.pipeline.gain_output import GainOutput
from bayescal.pipeline.job import Job
from bayescal.pipeline.plan import Selection
from bayescal.reduction.raw_data import needs_relative_gains


def given(options: Json) -> Json:
    """Drop the options that are None."""
    return {name: value for name, value in options.items() if value is not None}


def _with_unit(number: float | None, unit: str) -> str | None:
    return None if number is None else f"{number} {unit}"


def _in_hertz(bands: list[list[float]], flag: str) -> list[list[float]]:
    if any(not 1 <= edge <= 1e6 for band in bands for edge in band):
        raise InputError(f"{flag} takes frequencies in MHz, as in {flag} 151 169.")
    return [[1e6 * edge for edge in band] for band in bands]


def job(arguments: Namespace) -> Job:
    """Return where and how to work, having checked the folder."""
    names = ("overwrite", "resume", "report", "workers", "scheduler")
    found = Job(
        folder=arguments.out,
        output=GainOutput(calfits=arguments.calfits, per_file=arguments.per_file),
        **{name: getattr(arguments, name) for name in names if hasattr(arguments, name)},
    )
    found.check_folder()
    return found


def data_options(configuration: Configuration, arguments: Namespace) -> DataOptions:
    """Return the choice of data."""
    option, bands = vars(arguments).get, _in_hertz(arguments.band or [], "--band")
    changes = {
        "pols": arguments.pol and tuple(arguments.pol),
        "bands": {f"{min(band) / 1e6:g}-{max(band) / 1e6:g} MHz": band for band in bands} or None,
        "x_orientation": arguments.x_orientation,
        "block_duration": _with_unit(option("block_minutes"), "min"),
        "block_bandwidth": _with_unit(option("block_mhz"), "MHz"),
        "block_channels": option("block_channels"),
    }
    return attrs.evolve(configuration.data_options(), **given(changes))


def selection(configuration: Configuration, arguments: Namespace) -> Selection:
    """Open the data, and find out whether they are raw."""
    options, relative = data_options(configuration, arguments), configuration.relative_calibrator()
    flags = configuration.flags() | Flags(
        files=arguments.flags,
        antennas=[each for word in arguments.flag_antenna for each in word.split(",") if each],
        bands=_in_hertz(arguments.flag_band, "--flag-band"),
    )
    gains, raw = getattr(arguments, "gains", ()), getattr(arguments, "raw", True)
    if gains and raw:
        raise InputError("--raw solves for the relative gains, so it does not go with --gains.")
    import_pyuvdata_uncompiled()
    dataset = Dataset.open(arguments.data, gains, options.x_orientation, flags, tolerant=True)
    if raw is None:
        raw = not gains and needs_relative_gains(dataset, relative.tolerance)
    # Only a raw night is solved file by file, and can do without one.
    if dataset.files.unreadable and not (raw and hasattr(arguments, "resume")):
        raise InputError(next(iter(dataset.files.unreadable.values())))
    return Selection.of(dataset, options, relative if raw else None)


def calibrator(configuration: Configuration, arguments: Namespace) -> Calibrator:
    """Return the model of the observation."""
    overrides = {
        "max_baseline": arguments.max_baseline,
        "min_baseline": arguments.min_baseline,
        "weights": getattr(arguments, "weights", None),
        "memory_limit": _with_unit(arguments.memory_limit, "GB"),
    }
    return configuration.calibrator(
        models=tuple(arguments.model),
        method=getattr(arguments, "method", None),
        sampler=arguments.sampler,
        x_orientation=data_options(configuration, arguments).x_orientation,
        **given(overrides),
    )
