"""A deployment's logs as an ordinary run folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...agents.gains_file import load_gains, read_json
from ...agents.realtime.deployed.logs import Status
from ...agents.realtime.rows import node_row
from ...bus.errors import InputError
from ...bus.network.keys import SECRET_FILE
from ...bus.records import Array, from_data
from ...design.method import Progress, no_progress
from ...model.load import load_scenario, override
from ...model.scenario import Recording, Scenario
from ..engines.processes.assembly import Assembler, cut, truth_row
from ..engines.resources import check_disk
from ..engines.wiring import Wiring
from ..results.folders import check_free, writing_to
from ..results.recorder import Recorder, open_run
from ..results.summarise import summarise
from ..results.summary import Summary
from ..studies.forecast import for_this_run, forecast
from .export import DEPLOYMENT_FILE, FORMAT, Deployment
from .findings import lives_of, node_findings
from .measured import link_findings, measure_links, save_measured
from .stretches import Logs, Stretch, find_stretches, latest_run, within

_BLOCKS_AT_ONCE = 8


def gather(
    folder: Path,
    copies: Sequence[Path] = (),
    out: Path | None = None,
    *,
    force: bool = False,
    progress: Progress = no_progress,
) -> Summary:
    """`folder` is what `export` wrote. Logs are looked for in it, and in `copies`."""
    deployment = _read_deployment(folder)
    if out and any((out / name).exists() for name in (DEPLOYMENT_FILE, SECRET_FILE)):
        raise InputError(f"{out}: this belongs to a deployment, keys and all; choose another --out")
    check_free(out, force)
    exported = replace(load_scenario(folder / "scenario.toml"), name=deployment.scenario)
    gains = load_gains(folder / "gains.json")
    logs, strangers, warnings = _find_logs(Wiring(exported, gains), deployment, [folder, *copies])
    first, end = _span([s for name, own in logs.items() if name is not None for s in own])
    has_truth = _has_truth(exported, logs, first, end, warnings)
    if has_truth:
        plant_first, plant_end = _span(logs[None])
        first, end = max(first, plant_first), min(end, plant_end)
    logs = {name: within(own, first, end) for name, own in logs.items()}
    settings = _run_settings(exported, logs, first, end)
    if not has_truth:
        recording = _recording(Wiring(exported, gains), logs, first, end)
        settings |= {"recording": recording, "input": None, "disturbance": None}
        settings |= _nothing_added(exported)
        if recording.truth is None:
            logs[None] = []
    wiring = Wiring(override(exported, settings), gains)
    expected = for_this_run(wiring.scenario, gains, forecast(exported, gains))
    if expected.rms_error is not None and not deployment.simulated_links:
        note = "the prediction is for the scenario's links, whereas this run had real ones"
        expected = replace(expected, note="; ".join(filter(None, [note, expected.note])))

    check_disk(wiring, out or Path("runs"))
    recorder = open_run(wiring, out, force, progress, expected)
    recorder.measured.warnings += warnings
    with writing_to(recorder.folder):
        unread = _record(wiring, recorder, logs, first)
        models = measure_links(wiring, logs, first, end)
        save_measured(exported, models, recorder.folder)
    recorder.measured.warnings += node_findings(logs, strangers, unread)
    recorder.measured.warnings += link_findings(wiring, models)
    return recorder.finish(summarise(recorder, expected, "deployment"))


def _read_deployment(folder: Path) -> Deployment:
    path = folder / DEPLOYMENT_FILE
    if not path.is_file():
        raise InputError(
            f"{folder}: there is no {DEPLOYMENT_FILE} in it; give the --out of `estimesh export` "
            "first, and any folders with copies of the logs after it"
        )
    return from_data(Deployment, read_json(path, "deployment file", FORMAT), str(path))


def _find_logs(
    wiring: Wiring, deployment: Deployment, folders: Sequence[Path]
) -> tuple[Logs, list[Status], list[str]]:
    scenario = wiring.scenario
    rows: dict[str | None, Any] = {
        m.name: (node_row(m, std=False), node_row(m)) for m in wiring.members
    }
    rows[None] = (truth_row(wiring),) * 2
    found, strangers, warnings = find_stretches(folders, deployment.id, rows)
    latest = latest_run(found, scenario.run.step)
    if not latest:
        problem = f"{folders[0]}: no node of this export has a log there"
        remedy = "copy each node's logs folder back, or name the folders that hold the copies"
        raise InputError("; ".join([problem, *warnings[:3], remedy]))
    if len(latest) < len(found):
        warnings.append("the logs hold more than one run, and only the latest is gathered")
    logs: Logs = {name: [] for name in rows}
    for stretch in latest:
        logs[stretch.status.node].append(stretch)
    return logs, strangers, warnings


def _span(stretches: Sequence[Stretch]) -> tuple[int, int]:
    return min(s.first for s in stretches), max(s.end for s in stretches)


def _has_real_sensors(logs: Logs) -> bool:
    return any(stretch.status.real_sensor for own in logs.values() for stretch in own)


def _nothing_added(scenario: Scenario) -> dict[str, None]:
    """Settings that keep a replay from spoiling readings which have had their real faults."""
    spoiled = {"node.*.dropout": None, "node.*.outliers": None}
    return spoiled | ({"actual": None} if scenario.actual else {})


def _has_truth(scenario: Scenario, logs: Logs, first: int, end: int, warnings: list[str]) -> bool:
    if scenario.recording or _has_real_sensors(logs):
        return False
    if not within(logs[None], first, end):
        warnings.append("the plant has no log of this run, so there is no true state")
        return False
    return True


def _run_settings(scenario: Scenario, logs: Logs, first: int, end: int) -> dict[str, Any]:
    """The error counts from a while after the last process has first joined."""
    run = scenario.run
    joined = max(first, *(_span(own)[0] for own in logs.values() if own))
    settle = joined - first + min(run.first_step_at(run.settle), (end - joined) // 5)
    return {"run.duration": (end - first) * run.step, "run.settle": settle * run.step}


def _pieces(stretches: Sequence[Stretch], first: int, end: int) -> list[Array]:
    return [stretch.rows(first, end) for stretch in within(stretches, first, end)]


def _recording(wiring: Wiring, logs: Logs, first: int, end: int) -> Recording:
    """What the nodes read, so that the run folder can replay it."""
    scenario = wiring.scenario
    y = np.full((end - first, scenario.sensor_rows[-1].stop), np.nan)
    u = np.zeros((end - first, scenario.plant.inputs))
    for member in wiring.members:
        pieces = _pieces(logs[member.name], first, end)
        rows, there = cut(pieces, node_row(member), first, end - first)
        y[:, wiring.sensor_rows(member)] = rows["y"]
        told = there & ~rows["unread"]
        u[told] = rows["u"][told]
    if scenario.recording and wiring.true_states and not _has_real_sensors(logs):
        played, _ = cut(_pieces(logs[None], first, end), truth_row(wiring), first, end - first)
        if np.isfinite(played["x"]).any():
            return Recording(y, u, truth=played["x"].copy())
    return Recording(y, u)


def _record(wiring: Wiring, recorder: Recorder, logs: Logs, origin: int) -> dict[str, float]:
    """Returns each member's share of the readings that were due and did not come."""
    measured = recorder.measured
    assembler, steps = Assembler(wiring, recorder, origin, fed_on_time=False), wiring.timing.steps
    going = True
    while going and recorder.steps < steps:
        first = origin + recorder.steps
        count = min(_BLOCKS_AT_ONCE * wiring.block_steps(), steps - recorder.steps)
        pieces = {name or "": _pieces(own, first, first + count) for name, own in logs.items()}
        going = assembler.store(count, pieces[""], pieces)
    measured.started, measured.ended = 1.0, 1.0 + recorder.steps * wiring.timing.step
    if len(lives_of(logs[None])) > 1 or assembler.plantless_steps:
        measured.warnings.append(
            f"the plant was restarted from x0 or stood still; the {assembler.plantless_steps:,} "
            "steps without it have no true state and are left out of the error"
        )
    for member in wiring.members:
        name, lives = member.name, lives_of(logs[member.name])
        if lives:
            measured.pids[name] = lives[-1].pid
            measured.peak_rss_mb[name] = max(life.peak_rss_mb for life in lives)
    return {
        name: steps / (assembler.due_steps[name] or 1)
        for name, steps in assembler.unread_steps.items()
    }
