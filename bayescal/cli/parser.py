"""The commands and their flags."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

_EDGES: dict[str, Any] = {
    "type": float,
    "action": "append",
    "nargs": 2,
    "metavar": ("LOW_MHZ", "HIGH_MHZ"),
}


class _Version(argparse.Action):
    """Looks the version up only when asked: that takes as long as all the rest of --help."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        from importlib import metadata

        print(metadata.version("bayescal"))
        parser.exit()


def _at_least(minimum: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}")
        return int(text)

    return whole_number


def _add_output(
    parser: argparse.ArgumentParser, *, metavar: str = "DIR", required: bool = True
) -> None:
    parser.add_argument(
        "--out", type=Path, metavar=metavar, required=required, help="where to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=_at_least(0), default=0, metavar="N", help="default: 0")


def _add_files(parser: argparse.ArgumentParser, flag: str, summary: str) -> None:
    parser.add_argument(
        flag, type=Path, action="extend", nargs="+", default=[], metavar="FILE", help=summary
    )


def _add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_files(parser, "--flags", "UVFlag files, or HERA's a-priori YAML")
    add(
        "--flag-antenna",
        action="extend",
        nargs="+",
        default=[],
        metavar="N",
        help="leave out antennas, or one feed as in 12e",
    )
    add("--flag-band", **_EDGES, default=[], help="leave out these channels; may be repeated")


def _add_cutoff(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cutoff-ns", type=float, metavar="N", help="smooth at this delay, but keep reflections"
    )


def _add_data(parser: argparse.ArgumentParser, band: str) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="+", metavar="DATA", help="uvh5, uvfits, MIRIAD or MS files")
    _add_output(parser)
    add("--band", **_EDGES, help=band)
    add("--pol", action="append", help="ee, nn, xx, yy, rr or ll; may be repeated (default: all)")
    add("--x-orientation", choices=["east", "north"], help="for files that do not record it")
    _add_flags(parser)
    add(
        "--flagger",
        action="append",
        default=[],
        metavar="NAME",
        help="run this one too; may be repeated",
    )
    add("--no-report", dest="report", action="store_false", help="draw no plots")


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    _add_data(parser, "solve this band in one piece; may be repeated (default: all, in sub-bands)")
    add = parser.add_argument
    _add_files(parser, "--model", "model visibilities, for each baseline or each redundant group")
    add("--model-column", action="store_true", help="the model is the data's MODEL_DATA column")
    add(
        "--point-source",
        type=float,
        nargs="?",
        const=1.0,
        metavar="FLUX",
        help="the model is a source of this many Jy at the phase centre (default: 1)",
    )
    _add_files(parser, "--gains", "redundant gains, as calfits or calh5 (default: solve for them)")
    add(
        "--raw",
        action=argparse.BooleanOptionalAction,
        help="whether to solve for relative gains first (default: if the data are not redundant)",
    )
    add(
        "--max-baseline",
        type=float,
        metavar="METRES",
        help="leave out longer baselines (default: use all that the fitted sky allows)",
    )
    add("--min-baseline", type=float, metavar="METRES", help="leave out shorter baselines")
    add("--solver", metavar="NAME", help="sky, redundant or a plug-in (default: automatic)")
    add(
        "--skip-check",
        action="append",
        choices=["rival_prior", "band_means", "free_gains", "swapped_feeds"],
        help="leave out one of the checks of a fit; may be repeated",
    )
    add("--sampler", metavar="NAME", help="see 'bayescal components' (default: importance)")
    _add_seed(parser)
    add("--block-minutes", type=float, metavar="N", help="longest block (default: 11)")
    add("--block-mhz", type=float, metavar="N", help="widest sub-band (default: 20, if redundant)")
    add(
        "--block-channels",
        type=_at_least(1),
        metavar="N",
        help="most channels in a sub-band (default: 256)",
    )
    add(
        "--memory-limit",
        type=float,
        metavar="GB",
        help="larger blocks lose their longest baselines (default: 8)",
    )


def _add_gain_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE.toml", help="see 'bayescal init'")
    add("--calfits", action="store_true", help="write the gains as calfits too")
    add("--casa", action="store_true", help="write them as a CASA calibration table too")
    add("--hyperdrive", action="store_true", help="write them as hyperdrive's solutions too")
    add("--per-file", action="store_true", help="write one gain file for each input file too")


def _add_job(parser: argparse.ArgumentParser) -> None:
    _add_gain_output(parser)
    _add_running(parser)


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--resume", action="store_true", help="do only what an earlier run left undone")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=_at_least(1), metavar="N", help="local processes (default: the cores)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")


def _add_real_skies(parser: argparse.ArgumentParser) -> None:
    diffuse = parser.add_mutually_exclusive_group()
    diffuse.add_argument(
        "--gsm",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="use GSM2016, from a local copy or else a download of 300 MB",
    )
    diffuse.add_argument(
        "--map", type=Path, metavar="FILE", help="use a HEALPix map as the diffuse sky"
    )
    parser.add_argument(
        "--catalogue", type=Path, metavar="FILE", help="use these sources, such as GLEAM"
    )


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="bayescal",
        description="Bayesian calibration of redundant radio interferometers.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "take a simulated raw file to smooth gains, in about a minute")
    _add_output(demo, required=False)
    _add_seed(demo)

    calibrate = command("calibrate", "go from raw or redundant data files to absolute gains")
    _add_inputs(calibrate)
    _add_job(calibrate)
    add = calibrate.add_argument
    add(
        "--method",
        choices=["bayescal", "abscal"],
        help="with or without a fitted sky (default: bayescal)",
    )
    add(
        "--weights",
        choices=["noise", "equal"],
        help="how --method abscal weights the baseline groups (default: noise)",
    )

    add("--smooth", action="store_true", help="smooth each antenna's gain, and keep both")
    _add_cutoff(calibrate)
    add("--no-join", dest="join", action="store_false", help="leave the steps between blocks")

    smooth = command(
        "smooth", "find each antenna's smooth gain, with the help of its autocorrelation"
    )
    smooth.add_argument(
        "gains",
        type=Path,
        nargs="+",
        metavar="GAINS",
        help="result folders, or calh5 or calfits files",
    )
    _add_output(smooth)
    _add_gain_output(smooth)
    _add_files(smooth, "--autos", "the raw data, for their autocorrelations (a result has its own)")
    _add_flags(smooth)
    _add_cutoff(smooth)
    smooth.add_argument(
        "--workers", type=_at_least(1), metavar="N", help="threads (default: the cores)"
    )
    smooth.add_argument("--unflag", action="store_true", help="clear the flags of bridged gaps")
    smooth.add_argument("--no-report", dest="report", action="store_false", help="draw no plots")

    relative = command("relative", "flag raw data and solve for relative gains; needs no model")
    _add_data(relative, "solve only this band; may be repeated")
    _add_job(relative)

    apply = command("apply", "write calibrated visibilities")
    apply.add_argument("data", type=Path, metavar="DATA")
    apply.add_argument(
        "--gains", type=Path, required=True, metavar="FILE", help="such as DIR/gains.calh5"
    )
    _add_output(apply, metavar="FILE.uvh5")

    compare = command("compare", "rank models of the same data by their evidence")
    _add_inputs(compare)
    _add_running(compare)
    compare.add_argument(
        "--config",
        type=Path,
        action="extend",
        nargs="+",
        required=True,
        metavar="FILE.toml",
        help="one file a model, or one with [alternatives.NAME] tables",
    )

    simulate = command("simulate", "write mock data, their model and the true gains")
    simulate.add_argument(
        "--scenario",
        choices=["low", "moderate", "high"],
        help="the paper's observation at this incompleteness",
    )
    simulate.add_argument(
        "--config",
        type=Path,
        metavar="FILE.toml",
        help="any observation, or changes to the scenario",
    )
    _add_output(simulate)
    _add_seed(simulate)
    _add_real_skies(simulate)

    reproduce = command("reproduce", "run the paper's study")
    _add_output(reproduce)
    reproduce.add_argument(
        "--seeds", type=_at_least(1), default=1, metavar="N", help="random skies (default: 1)"
    )
    reproduce.add_argument(
        "--field-of-view",
        type=float,
        default=40.0,
        metavar="DEGREES",
        help="default: 40, as in the paper; 180 is the whole sky",
    )
    _add_real_skies(reproduce)

    command("report", "rebuild a result's report.html").add_argument(
        "folder", type=Path, metavar="DIR"
    )
    command("components", "list the installed components and their parameters")

    init = command("init", "write a configuration file to start from")
    init.add_argument(
        "file",
        type=Path,
        nargs="?",
        default=Path("bayescal.toml"),
        metavar="FILE",
        help="default: bayescal.toml",
    )
    init.add_argument("--overwrite", action="store_true", help="replace an existing file")
    return parser
