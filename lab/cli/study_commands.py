"""`estimesh compare`, `sweep` and `margin`."""

from argparse import Namespace
from pathlib import Path

from ..studies.compare import compare_methods
from ..studies.grid import parse_vary, value_text
from ..studies.results import Comparison, Sweep
from ..studies.sweep import SweepOptions, run_sweep
from .display import NO_FIGURE, counted, duration, figure, percent, progress_bar, say, table
from .inputs import gains_of, scenario_of
from .outcome import Outcome


def compare(arguments: Namespace) -> Outcome:
    scenario = scenario_of(arguments)
    with progress_bar("Comparing") as progress:
        comparison = compare_methods(scenario, arguments.out, arguments.force, progress)
    return Outcome(comparison, lambda: _show_comparison(comparison))


def _show_comparison(comparison: Comparison) -> None:
    say(f"{comparison.scenario}: every method, on the scenario's step and network", "bold")
    rows = [
        (
            "no filter" if row.method == "none" else row.method,
            row.norm or NO_FIGURE,
            figure(row.bound),
            figure(row.achieved),
            "unstable" if row.stable is False else figure(row.rms_error),
            figure(row.ratio_to_limit),
            NO_FIGURE if row.state_size is None else row.state_size,
            row.bytes_per_step,
            duration(row.design_seconds),
        )
        for row in comparison.methods
        if row.applies
    ]
    header = (
        "method",
        "norm",
        "bound",
        "true",
        "RMS error",
        "× limit",
        "states",
        "B/step",
        "design",
    )
    table(header, rows, names=2)
    say()
    for row in comparison.methods:
        if row.reason:
            say(f"{row.method}{'' if row.applies else ' does not apply'}: {row.reason}")
    say(f"Report: {Path(comparison.folder, 'report.html')}")


def sweep(arguments: Namespace) -> Outcome:
    vary = parse_vary(arguments.vary)
    options = SweepOptions(
        arguments.runs,
        arguments.redesign,
        arguments.out,
        arguments.force,
        arguments.scheduler,
        arguments.jobs,
    )
    scenario = scenario_of(arguments)
    gains = gains_of(arguments, scenario) if arguments.gains else None
    try:
        with progress_bar("Sweeping") as progress:
            result = run_sweep(scenario, vary, gains, options, progress)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("the same command, without --force, resumes the sweep") from None
    return Outcome(result, lambda: _show_sweep(result))


def _show_sweep(result: Sweep) -> None:
    gains = "designed for each point" if result.redesign else f"fixed ({result.method})"
    say(f"{result.scenario}: {counted(result.runs, 'run')} a point, gains {gains}", "bold")
    rows = [
        (
            *map(value_text, point.settings.values()),
            figure(point.rms_error),
            NO_FIGURE
            if point.rms_error_low is None
            else f"{figure(point.rms_error_low)} to {figure(point.rms_error_high)}",
            "unstable" if point.predicted_stable is False else figure(point.predicted_rms_error),
            figure(point.limit_rms_error),
            percent(point.diverged_share),
        )
        for point in result.points
    ]
    header = (*result.keys, "RMS error", "95% interval", "predicted", "limit", "diverged")
    table(header, rows, names=len(result.keys))
    say()
    for note in dict.fromkeys(point.note for point in result.points if point.note):
        say(f"Note: {note}")
    if result.resumed_runs:
        say(f"{counted(result.resumed_runs, 'run')} came from the folder; --force starts over.")
    say(f"Table: {Path(result.folder, 'sweep.csv')}")
    say(f"Report: {Path(result.folder, 'report.html')}")
