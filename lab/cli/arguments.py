"""The commands and their options. Imports nothing heavy, so that --help is quick."""

import math
from argparse import Action, ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from pathlib import Path
from typing import Any

_EPILOG = """\
examples:
  estimesh run power-grid
  estimesh run benchmark --set network.loss=30% --set network.delay=20ms
  estimesh sweep power-grid --vary network.loss=0,20%,40%,60%

exit codes: 0 done, 1 the run failed, 2 bad input, 3 no design found, 130 interrupted"""


class _ShowVersion(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"estimesh {version('estimesh')}")
        parser.exit()


def positive(text: str) -> float:
    try:
        if 0 < (number := float(text)) < math.inf:
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number above zero")


def make_parser() -> ArgumentParser:
    from .deploy_arguments import add_deployment

    parser = ArgumentParser(
        prog="estimesh",
        description="Design distributed state estimators, run them as one process per sensor,\n"
        "and see what delays and drops do to them.",
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    _add_run_and_design(commands)
    _add_studies(commands)
    _add_files(commands)
    add_deployment(commands)
    return parser


def command(commands: Any, name: str, handler: str, summary: str) -> ArgumentParser:
    """`handler` is "module:function", which takes the arguments and returns an `Outcome`."""
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(handler=handler)
    return parser


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and no more")


def add_plugin(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="FILE.py|MODULE",
        help="load a method or node algorithm of your own",
    )


def add_scenario(parser: ArgumentParser, *, gains: bool = False) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a .toml file, or a bundled name")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change one key of the scenario, such as network.loss=30%% (repeatable)",
    )
    if gains:
        parser.add_argument(
            "--gains", type=Path, metavar="FILE", help="use these, not a new design"
        )
    add_plugin(parser)
    add_json(parser)


def add_out(parser: ArgumentParser, metavar: str, text: str, *, required: bool = False) -> None:
    parser.add_argument("--out", type=Path, metavar=metavar, help=text, required=required)
    parser.add_argument("--force", action="store_true", help="replace what --out already holds")


def _add_run_and_design(commands: Any) -> None:
    run = command(commands, "run", ".run_command:run", "design the filters, run them, summarise")
    add_scenario(run, gains=True)
    add_out(run, "DIR", "the run folder (default: a new one under runs/)")
    run.add_argument(
        "--engine",
        choices=["processes", "batch"],
        default="processes",
        help="one process for each node (default), or the same arithmetic in one process",
    )
    run.add_argument("--realtime", action="store_true", help="pace the processes by the clock")
    run.add_argument(
        "--speed", type=positive, metavar="FACTOR", help="with --realtime: 2 is twice as fast"
    )
    run.add_argument(
        "--timeout",
        type=positive,
        default=30.0,
        metavar="SECONDS",
        help="how long the processes may stand still before one counts as hung (default 30)",
    )

    design = command(commands, "design", ".design_command:design", "gains and their certificate")
    add_scenario(design)
    add_out(design, "FILE", "save the gains here, for --gains")


def _add_studies(commands: Any) -> None:
    compare = command(commands, "compare", ".study_commands:compare", "all methods side by side")
    add_scenario(compare)
    add_out(compare, "DIR", "the folder for the chart (default: a new one under runs/)")

    sweep = command(
        commands, "sweep", ".study_commands:sweep", "Monte Carlo over a grid of settings"
    )
    add_scenario(sweep, gains=True)
    sweep.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B,C",
        help="a key and its values (repeatable: every combination runs)",
    )
    sweep.add_argument(
        "--runs", type=int, default=100, metavar="N", help="seeds a point (default 100)"
    )
    sweep.add_argument("--redesign", action="store_true", help="design anew for each point")
    sweep.add_argument("--jobs", type=int, metavar="N", help="local processes (default: all cores)")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add_out(sweep, "DIR", "the folder for the results; the same command resumes in it")

    margin = command(
        commands, "margin", ".study_commands:margin", "the loss and delay that the gains survive"
    )
    add_scenario(margin, gains=True)
    margin.add_argument(
        "--factor", type=positive, default=2.0, help="how much the error may grow (default 2)"
    )


def _add_files(commands: Any) -> None:
    add_json(command(commands, "examples", ".file_commands:examples", "list the bundled scenarios"))

    init = command(commands, "init", ".file_commands:init", "write a scenario file to start from")
    init.add_argument("name", nargs="?", metavar="NAME", help="a bundled one (default power-grid)")
    init.add_argument("--from", dest="source", type=Path, metavar="FILE", help="your own model")
    init.add_argument("--nodes", type=int, metavar="N", help="with --from: how many sensor nodes")
    add_out(init, "FILE", "the file to write (default: NAME.toml)")
    add_json(init)

    report = command(commands, "report", ".file_commands:report", "rebuild a folder's report.html")
    report.add_argument("folder", type=Path, metavar="DIR", help="a run, sweep or compare folder")
    add_json(report)

    convert = command(
        commands, "convert", ".file_commands:convert", "a run's arrays as CSV or .mat"
    )
    convert.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    add_out(convert, "FILE", "the .csv or .mat file to write", required=True)
    add_json(convert)
