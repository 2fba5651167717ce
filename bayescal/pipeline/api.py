"""The ways in. The command line parses its arguments and calls these."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bayescal.calibration.relative import RelativeCalibrator
from bayescal.calibration.selection import compare_on_block
from bayescal.calibration.solver import Solver
from bayescal.config.configuration import Configuration, DataOptions
from bayescal.config.wording import settings_lines
from bayescal.core.data import Visibilities
from bayescal.core.errors import InputError
from bayescal.core.progress import Log, Progress, silent
from bayescal.formats.flags import Flags
from bayescal.pipeline.calibration import Finish, run_calibration
from bayescal.pipeline.comparison import plan_comparison, run_comparison
from bayescal.pipeline.gain_output import GainOutput
from bayescal.pipeline.job import Job
from bayescal.pipeline.objects import Sources
from bayescal.pipeline.plan import Plan
from bayescal.pipeline.relative import run_relative
from bayescal.pipeline.request import (
    Config,
    Request,
    configuration_of,
    folder_for,
    inputs_beside,
    with_solver,
)
from bayescal.pipeline.results import Results, with_notes
from bayescal.pipeline.smoothing import run_smoothing
from bayescal.reduction.flagging.base import Flagger
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution
from bayescal.smoothing.smoother import Inputs, Smoother


def calibrate(
    data: Sources,
    *,
    model: Sources = (),
    model_column: bool = False,
    point_source: float | bool | None = None,
    out: str | Path | None = None,
    config: Config = None,
    smooth: bool | Smoother | None = None,
    join: bool | None = None,
    solver: Solver | str | None = None,
    gains: "Sources | Results" = (),
    raw: bool | None = None,
    flags: "Flags | Sources" = (),
    flaggers: Sequence[Flagger] = (),
    relative: RelativeCalibrator | None = None,
    options: DataOptions | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    calfits: bool = False,
    casa: bool = False,
    hyperdrive: bool = False,
    per_file: bool = False,
    report: bool = True,
    progress: Progress = silent,
    log: Log | None = None,
) -> Results:
    """Flag, solve and smooth a night, block by block, as `bayescal calibrate` does.

    `smooth`, `join`, `solver`, `relative` and `options` are by default those of `config`. A block
    that fails or a file that is lost raises no error while others succeed, so look at the result's
    `failures`.

    Args:
        data: Visibility files or `UVData` objects, in any order.
        model: Model visibilities, likewise. They are added to the sky of `config`.
        model_column: Whether the model is the MODEL_DATA of the data's Measurement Sets.
        point_source: The flux in Jy of a source at the phase centre, as the model. True is 1 Jy.
        out: The folder to write. Without it, the result lasts until Python exits.
        config: A `Calibrator`, a TOML file, or a dictionary of some arguments of `Calibrator`. The
            last two get `AutomaticSky` if they list no fitted sky.
        smooth: Whether to smooth the gains, or the `Smoother` that is to do so.
        join: Whether to remove the steps between blocks.
        solver: What fits each block, or its name, such as "sky" or "redundant".
        gains: Redundant gains of the data, as files, `UVCal` objects or a relative result.
        raw: Whether to solve for relative gains first. By default, if the data are not redundant.
        flags: Data to leave out, beyond those of `config`: `Flags`, flag files or `UVFlag` objects.
        flaggers: Further ones, beyond the built-in ones and those of `config`.
        relative: What flags raw data and finds their relative gains.
        options: The polarisations and bands to solve, and the size of the blocks.
        seed: The same seed gives the same result, however the work is run.
        workers: The number of local processes. By default, as many as cores and memory allow.
        scheduler: The address of a Dask scheduler to use in their place.
        resume: Whether to do only what an earlier run in `out` left undone.
        overwrite: Whether an earlier result may be replaced.
        calfits: Whether to write the gains as calfits too.
        casa: Whether to write them as a CASA calibration table too, gains.bcal.
        hyperdrive: Whether to write them as hyperdrive's solutions too, gains.fits.
        per_file: Whether to write one gain file for each data file too.
        report: Whether to write report.html.
        progress: Called with the name of each stage and its finished fraction.
        log: Called with each line of the settings and the notes on them, before the work begins.
    """
    job = Job(
        folder=folder_for(out),
        overwrite=overwrite,
        resume=resume,
        output=GainOutput(calfits=calfits, casa=casa, hyperdrive=hyperdrive, per_file=per_file),
        report=report,
        workers=workers,
        scheduler=scheduler,
    )
    request = Request(
        data=data,
        model_column=model_column,
        point_source=point_source,
        gains=gains,
        raw=raw,
        flags=flags,
        flaggers=flaggers,
        relative=relative,
        options=options,
    )
    finish = Finish.of(configuration_of(config), join, smooth)
    with job.claimed(), inputs_beside(job.folder) as spill:
        calibrator = request.calibrator(config, spill.paths(model, "model", "UVData"))
        calibrator = with_solver(calibrator, solver)
        plan = Plan.of(request.selection(config, spill), {"": calibrator}, seed, job.begun())
        _announce(plan, log)
        return with_notes(*run_calibration(job, plan, finish, progress))


def calibrate_relative(
    data: Sources,
    *,
    out: str | Path | None = None,
    config: RelativeCalibrator | Configuration | str | Path | None = None,
    flags: "Flags | Sources" = (),
    flaggers: Sequence[Flagger] = (),
    options: DataOptions | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    calfits: bool = False,
    casa: bool = False,
    hyperdrive: bool = False,
    per_file: bool = False,
    report: bool = True,
    progress: Progress = silent,
    log: Log | None = None,
) -> Results:
    """Flag raw data and solve them from their redundancy alone, as `bayescal relative` does.

    `config` is a `RelativeCalibrator` or a TOML file. `calibrate` describes the other arguments.
    """
    job = Job(
        folder=folder_for(out),
        overwrite=overwrite,
        resume=resume,
        output=GainOutput(calfits=calfits, casa=casa, hyperdrive=hyperdrive, per_file=per_file),
        report=report,
        workers=workers,
        scheduler=scheduler,
    )
    relative, file = (config, None) if isinstance(config, RelativeCalibrator) else (None, config)
    request = Request(
        data=data, raw=True, flags=flags, flaggers=flaggers, relative=relative, options=options
    )
    with job.claimed(), inputs_beside(job.folder) as spill:
        selection = request.selection(file, spill).for_redundancy()
        if log is not None:
            for note in selection.dataset.notes:
                log(f"Note: {note}")
        return with_notes(*run_relative(job, selection, progress))


def smooth_gains(
    gains: Sequence[Path],
    *,
    smoother: Smoother,
    out: Path,
    autos: Sequence[Path],
    flags: Flags,
    workers: int | None,
    overwrite: bool,
    calfits: bool,
    casa: bool,
    hyperdrive: bool,
    per_file: bool,
    report: bool,
    progress: Progress,
) -> Results:
    """Do as `Smoother.smooth` does, and write the report and the further forms of the gains."""
    output = GainOutput(calfits=calfits, casa=casa, hyperdrive=hyperdrive, per_file=per_file)
    job = Job(folder=out, overwrite=overwrite, output=output, report=report, workers=workers)
    inputs = Inputs(gains=tuple(gains), autos=tuple(autos), flags=flags)
    with job.claimed():
        return with_notes(*run_smoothing(job, smoother, inputs, progress))


def compare(
    models: Mapping[str, Config | Solution] | str | Path,
    visibilities: "Visibilities | Sources | None" = None,
    *,
    model: Sources = (),
    model_column: bool = False,
    point_source: float | bool | None = None,
    out: str | Path | None = None,
    gains: "Sources | Results" = (),
    raw: bool | None = None,
    flags: "Flags | Sources" = (),
    flaggers: Sequence[Flagger] = (),
    relative: RelativeCalibrator | None = None,
    options: DataOptions | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress = silent,
    log: Log | None = None,
) -> Comparison:
    """Rank named models by their evidence. Whatever they have in common is computed once.

    Args:
        models: Calibrators or TOML files by name, or one TOML file with [alternatives]. On one
            block, some may be solutions that exist already.
        visibilities: One block; or data files or `UVData` objects, which are cut into blocks. The
            arguments beyond `seed` and `progress` are for those, and `calibrate` describes them.
    """
    for_files = (
        model,
        model_column,
        point_source,
        out,
        gains,
        raw,
        flags,
        flaggers,
        relative,
        options,
        workers,
        scheduler,
        resume,
    )
    if visibilities is None and not isinstance(models, Mapping):
        raise InputError("compare needs the data on which to solve the models.")
    if visibilities is None or isinstance(visibilities, Visibilities):
        if isinstance(models, str | Path) or any(
            each not in ((), None, False) for each in for_files
        ):
            raise InputError("On one block, compare takes only seed and progress. Give it files.")
        return compare_on_block(models, visibilities, seed=seed, progress=progress)
    job = Job(
        folder=folder_for(out),
        overwrite=overwrite,
        resume=resume,
        report=report,
        workers=workers,
        scheduler=scheduler,
    )
    request = Request(
        data=visibilities,
        model_column=model_column,
        point_source=point_source,
        gains=gains,
        raw=raw,
        flags=flags,
        flaggers=flaggers,
        relative=relative,
        options=options,
    )
    configs = request.alternatives(models)
    with job.claimed(), inputs_beside(job.folder) as spill:
        files = spill.paths(model, "model", "UVData")
        calibrators = {name: request.calibrator(each, files) for name, each in configs.items()}
        selection = request.selection(next(iter(configs.values())), spill, tolerant=False)
        plan = plan_comparison(selection, calibrators, seed, job.begun())
        _announce(plan, log)
        return run_comparison(job, plan, progress)


def _announce(plan: Plan, log: Log | None) -> None:
    if log is None:
        return
    blocks = len(plan.tasks) // len(plan.calibrators)
    for name in plan.calibrators:
        for line in settings_lines(plan.configuration(name), blocks, name):
            log(line)
