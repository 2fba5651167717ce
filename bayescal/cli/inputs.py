"""The command line's options laid over a configuration file."""

from argparse import Namespace

import attrs

from bayescal.config.configuration import Configuration, DataOptions, flagger_named
from bayescal.core.data import Json
from bayescal.core.errors import InputError
from bayescal.formats.flags import Flags
from bayescal.smoothing.smoother import Smoother


def given(options: Json) -> Json:
    """Drop the options that are None."""
    return {name: value for name, value in options.items() if value is not None}


def _with_unit(number: float | None, unit: str) -> str | None:
    return None if number is None else f"{number} {unit}"


def _in_hertz(bands: list[list[float]], flag: str) -> list[list[float]]:
    if any(not 1 <= edge <= 1e6 for band in bands for edge in band):
        raise InputError(f"{flag} takes frequencies in MHz, as in {flag} 151 169.")
    return [[1e6 * edge for edge in band] for band in bands]


def running(arguments: Namespace) -> Json:
    """Return the arguments that say where and how to work."""
    names = ("out", "overwrite", "resume", "report", "workers", "scheduler")
    forms = ("calfits", "casa", "hyperdrive", "per_file")
    return {name: getattr(arguments, name) for name in names + forms if hasattr(arguments, name)}


def known_sky(arguments: Namespace) -> Json:
    """Return the arguments that give the known sky."""
    return {name: getattr(arguments, name) for name in ("model", "model_column", "point_source")}


def configuration(file: Configuration, arguments: Namespace) -> Configuration:
    """Lay the options on the model over a file's."""
    option = vars(arguments).get
    overrides = {
        name: option(name)
        for name in ("method", "sampler", "solver", "weights", "max_baseline", "min_baseline")
    }
    overrides |= {
        "memory_limit": _with_unit(arguments.memory_limit, "GB"),
        "skip": arguments.skip_check,
    }
    return attrs.evolve(file, overrides=given(overrides))


def choosing(file: Configuration, arguments: Namespace) -> Json:
    """Return the arguments that say which data are used."""
    return {
        "options": data_options(file, arguments),
        "flags": flags(arguments),
        "flaggers": list(map(flagger_named, arguments.flagger)),
    }


def data_options(configuration: Configuration, arguments: Namespace) -> DataOptions:
    """Return the choice of data."""
    option, bands = vars(arguments).get, _in_hertz(arguments.band or [], "--band")
    changes = {
        "pols": arguments.pol and tuple(arguments.pol),
        "bands": bands or None,
        "x_orientation": arguments.x_orientation,
        "block_duration": _with_unit(option("block_minutes"), "min"),
        "block_bandwidth": _with_unit(option("block_mhz"), "MHz"),
        "block_channels": option("block_channels"),
    }
    return attrs.evolve(configuration.data_options(), **given(changes))


def flags(arguments: Namespace) -> Flags:
    """Return what the user leaves out."""
    return Flags(
        files=arguments.flags,
        antennas=[each for word in arguments.flag_antenna for each in word.split(",") if each],
        bands=_in_hertz(arguments.flag_band, "--flag-band"),
    )


def smoother(configuration: Configuration, arguments: Namespace) -> Smoother:
    """Return what smooths the gains."""
    changes = {
        "cutoff": _with_unit(arguments.cutoff_ns, "ns"),
        "unflag": getattr(arguments, "unflag", False) or None,
    }
    return attrs.evolve(configuration.smoother(), **given(changes))
