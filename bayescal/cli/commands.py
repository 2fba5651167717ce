"""One function for each command. Those that draw import what they need when they run."""

import inspect
import itertools
import math
import shlex
from argparse import Namespace
from importlib import resources
from pathlib import Path

from bayescal import fields
from bayescal.cli import inputs, output
from bayescal.cli.output import say
from bayescal.config.components import REQUIRED, describe, parameters
from bayescal.config.configuration import Configuration
from bayescal.config.wording import brief
from bayescal.core import registry
from bayescal.core.data import Json
from bayescal.core.errors import InputError
from bayescal.core.remarks import remarks_on
from bayescal.formats import atomic
from bayescal.pipeline import api, application
from bayescal.pipeline.results import load
from bayescal.results.shortfalls import unconverged


def calibrate(arguments: Namespace) -> int:
    """Solve data files."""
    file = Configuration.read(arguments.config)
    smoothed = arguments.smooth or arguments.cutoff_ns is not None
    with output.progress_display() as progress:
        results = api.calibrate(
            arguments.data,
            config=inputs.configuration(file, arguments),
            smooth=inputs.smoother(file, arguments) if smoothed else None,
            join=None if arguments.join else False,
            gains=arguments.gains,
            raw=arguments.raw,
            seed=arguments.seed,
            progress=progress,
            log=say,
            **inputs.known_sky(arguments),
            **inputs.choosing(file, arguments),
            **inputs.running(arguments),
        )
    return output.outcome(results, arguments.out)


def relative(arguments: Namespace) -> int:
    """Solve raw files from their redundancy alone."""
    file = Configuration.read(arguments.config)
    with output.progress_display() as progress:
        results = api.calibrate_relative(
            arguments.data,
            config=file,
            progress=progress,
            log=say,
            **inputs.choosing(file, arguments),
            **inputs.running(arguments),
        )
    return output.outcome(results, arguments.out)


def smooth(arguments: Namespace) -> int:
    """Smooth gains."""
    file = Configuration.read(arguments.config)
    with output.progress_display() as progress:
        results = api.smooth_gains(
            arguments.gains,
            smoother=inputs.smoother(file, arguments),
            autos=arguments.autos,
            flags=file.flags() | inputs.flags(arguments),
            progress=progress,
            **inputs.running(arguments),
        )
    return output.outcome(results, arguments.out)


def compare(arguments: Namespace) -> int:
    """Rank the models of configuration files."""
    models = [
        (name, inputs.configuration(each, arguments))
        for path in arguments.config
        for name, each in Configuration.read(path).alternatives().items()
    ]
    if len(dict(models)) < len(models):
        raise InputError("Two models have the same name. Rename a file or an alternative.")
    chosen, *others = (inputs.choosing(each, arguments) for _, each in models)
    if any(other["options"] != chosen["options"] for other in others):
        raise InputError("The models would see different data: their [data] tables differ.")
    with output.progress_display() as progress:
        comparison = api.compare(
            dict(models),
            arguments.data,
            gains=arguments.gains,
            raw=arguments.raw,
            seed=arguments.seed,
            progress=progress,
            log=say,
            **inputs.known_sky(arguments),
            **chosen,
            **inputs.running(arguments),
        )
    output.table(comparison.table())
    for text in (comparison.verdict, *comparison.notes, *comparison.warnings):
        say(text)
    status = output.failure(unconverged(load(arguments.out)))
    say(f"The result is in {arguments.out}.")
    return status


def apply(arguments: Namespace) -> None:
    """Write calibrated visibilities."""
    calibrated = application.apply(
        arguments.data,
        arguments.gains,
        arguments.out,
        overwrite=arguments.overwrite,
        log=lambda text: say(f"Warning: {text}"),
    )
    flagged = calibrated.flag_array.mean()
    say(f"Wrote {arguments.out}. {flagged:.0%} of it is flagged, including whatever has no gains.")


def demo(arguments: Namespace) -> None:
    """Take a simulated raw file to smooth gains, beside standard calibration."""
    from bayescal.reduction.inspection import sentences
    from bayescal.study.demo import DESCRIPTION, INPUT, LEGEND, run_demo

    unused = (Path(f"bayescal-demo{f'-{n}' if n > 1 else ''}") for n in itertools.count(1))
    folder = arguments.out or next(
        path for path in unused if arguments.overwrite or not path.exists()
    )
    say(DESCRIPTION)
    with output.progress_display() as progress:
        results, table = run_demo(folder, arguments.seed, arguments.overwrite, progress)
    for line in sentences(results.inspection):
        say(line)
    output.table(table)
    say(f"{LEGEND}\nSee {folder / 'demo.png'} and {folder / 'report.html'}.")
    say("This command does the same. Put your own raw files and model in it:")
    data, model = (shlex.quote(str(folder / INPUT / f"{name}.uvh5")) for name in ("data", "model"))
    say(f"  bayescal calibrate {data} --model {model} --smooth --out result")


def _real_skies(arguments: Namespace) -> Json:
    from bayescal.sky.known.maps import GlobalSkyModel, HealpixMap
    from bayescal.sky.known.sources import Catalogue

    gsm = arguments.gsm and GlobalSkyModel(file=None if arguments.gsm is True else arguments.gsm)
    diffuse = HealpixMap(file=arguments.map) if arguments.map else gsm
    return inputs.given(
        {
            "diffuse": diffuse,
            "catalogue": arguments.catalogue and Catalogue(file=arguments.catalogue),
        }
    )


def simulate(arguments: Namespace) -> None:
    """Write a mock observation."""
    from bayescal.simulation.mock import FILES, TRUE_GAINS
    from bayescal.simulation.scenarios import scenario

    atomic.check_writable(arguments.out, FILES, overwrite=arguments.overwrite)
    skies = _real_skies(arguments)
    if arguments.scenario is None and (skies or arguments.config is None):
        raise InputError("Give --scenario, or a --config that lists its own sky.")
    base = arguments.scenario and scenario(arguments.scenario, seed=arguments.seed, **skies)
    simulation = Configuration.read(arguments.config).simulation(base)
    for note in remarks_on(simulation):
        say(f"Note: {note}")
    with output.progress_display() as progress:
        mock = simulation.run(seed=arguments.seed, progress=progress)
    mock.write(arguments.out, overwrite=arguments.overwrite)
    written = (*FILES, TRUE_GAINS) if mock.raw else FILES
    say(f"{mock.description}\nWrote {', '.join(written)} in {arguments.out}.")


def reproduce(arguments: Namespace) -> None:
    """Run the paper's study."""
    from bayescal.study.experiment import Experiment
    from bayescal.study.reproduction import FILES, run_study

    atomic.check_writable(arguments.out, FILES, overwrite=arguments.overwrite)
    field = fields.to_float(f"{arguments.field_of_view} deg", "deg", "--field-of-view", (5, 180))
    experiment = Experiment(field_of_view=math.radians(field), **_real_skies(arguments))
    with output.progress_display() as progress:
        caption, table = run_study(experiment, arguments.seeds, arguments.out, progress)
    say(caption)
    output.table(table)
    say(f"The table and the figures are in {arguments.out}.")


def report(arguments: Namespace) -> None:
    """Rebuild a report."""
    say(f"Wrote {load(arguments.folder).write_report()}.")


def components(arguments: Namespace) -> None:
    """List what is installed. A broken plug-in is reported in its place."""
    for kind in registry.BASES:
        say(f"{registry.base_class(kind).__name__} (bayescal.{kind})")
        for name, (entry, *_) in registry.installed(kind).items():
            try:
                cls = registry.lookup(kind, name)
                summary, known = (inspect.getdoc(cls) or "").partition("\n")[0], parameters(cls)
            except Exception as error:
                say(f"  {name}: UNUSABLE. {error}")
                continue
            say(f"  {name} [{registry.package_of(entry)}]: {summary}")
            for key, parameter in known.items():
                unit = f" ({parameter.unit})" if parameter.unit else ""
                if parameter.default is REQUIRED or parameter.default is None:
                    say(
                        f"      {key}{unit}: "
                        f"{'optional' if parameter.default is None else 'required'}"
                    )
                else:
                    say(f"      {key} = {brief(describe(parameter.default, parameter.unit))}")
        say()


def init(arguments: Namespace) -> None:
    """Write the annotated default configuration."""
    file = arguments.file
    atomic.check_writable(file.parent, [file.name], overwrite=arguments.overwrite)
    with atomic.staged(file.parent) as scratch:
        (scratch / file.name).write_bytes(
            resources.files("bayescal.config").joinpath("starter.toml").read_bytes()
        )
    say(
        f"Wrote {file}. Use it with: bayescal calibrate DATA --model FILE --config {file} --out DIR"
    )
