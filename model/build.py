"""From checked tables to a scenario: the checks that span tables, and the defaults."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..bus.errors import InputError, suggest
from ..bus.records import Array
from . import network
from .files import is_matrix_file, read_matrix
from .limits import MAX_NODES, MAX_STATES, MAX_STEPS
from .recording import read_recording
from .scenario import Fault, Link, Node, Plant, Recording, RunSettings, Scenario, Signal
from .schema import FORMAT, FaultTable, NodeTable, RunTable, ScenarioTable, SignalTable
from .tables import Table, validate


def from_document(document: Mapping[str, Any], name: str, place: str, folder: Path) -> Scenario:
    stated = document.get("format", FORMAT)
    if isinstance(stated, int) and not 1 <= stated <= FORMAT:
        raise InputError(
            f"{place}: format = {stated}, but this version of Estimesh reads up to format "
            f"{FORMAT}; upgrade Estimesh"
        )
    tables = validate(ScenarioTable, document, place, folder)
    try:
        return _build(tables, name, place, folder)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _build(tables: ScenarioTable, name: str, place: str, folder: Path) -> Scenario:
    names = [node.name for node in tables.node]
    if len(names) > MAX_NODES:
        raise InputError(f"{len(names):,} nodes are more than the limit of {MAX_NODES:,}")
    _refuse_repeats(names, "node")
    plant, step = _plant(tables), tables.run.step
    nodes = tuple(_node(table, plant, step) for table in tables.node)
    graph = network.expand_graph(tables.network, names, folder)
    links = network.build_links(graph, names, step)
    recording = None
    if tables.recording is not None:
        if tables.input or tables.disturbance:
            raise InputError("a [recording] replaces the plant; remove [[input]], [[disturbance]]")
        recording = read_recording(tables.recording, folder, plant, nodes, step)
    options = {
        method: _method_options(method, table, folder)
        for method, table in (tables.design.model_extra or {}).items()
    }
    document = _plain(tables.model_copy(update={"network": graph, "recording": recording}))
    document["design"] = {"method": tables.design.method, **options}
    return Scenario(
        name=name,
        description=tables.description,
        plant=plant,
        nodes=nodes,
        links=links,
        on_loss=graph.on_loss,
        max_age=network.max_age(graph, links, len(plant.A), step),
        faults=tuple(_fault(i + 1, table, names, links) for i, table in enumerate(tables.fault)),
        inputs=_signals(tables.input, "input", "B", plant.B.shape[1]),
        disturbances=_signals(tables.disturbance, "disturbance", "E", plant.E.shape[1]),
        recording=recording,
        method=tables.design.method,
        options=options,
        run=_run(tables.run, recording),
        place=place,
        folder=folder,
        document=document,
    )


def _plain(value: Any) -> Any:
    """The keys that were given, as dicts and lists."""
    if isinstance(value, Table):
        return {
            field.alias or key: _plain(getattr(value, key))
            for key, field in type(value).model_fields.items()
            if key in value.model_fields_set and getattr(value, key) is not None
        }
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _method_options(key: str, table: Any, folder: Path) -> dict[str, Any]:
    def with_files_read(value: Any, where: str) -> Any:
        if is_matrix_file(value):
            try:
                return read_matrix(value, folder)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
        if isinstance(value, Mapping):
            return {k: with_files_read(item, f"{where}.{k}") for k, item in value.items()}
        return [with_files_read(v, where) for v in value] if isinstance(value, list) else value

    if not isinstance(table, Mapping):
        raise InputError(
            f'design: unknown key "{key}"; [design] takes "method", and a method\'s options go '
            "in its own table, such as [design.h2]"
        )
    return with_files_read(table, f"design.{key}")


def _refuse_repeats(names: Iterable[object], where: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f'{where}: "{name}" is there {count} times; give each its own name')


def _one_for_each_state(matrix: Array, axis: int, states: int, where: str) -> Array:
    # A flat list has no direction of its own, so it can be the column that is needed.
    if axis == 0 and matrix.shape == (1, states):
        return matrix.T
    if matrix.shape[axis] != states:
        lines = ("rows", "columns")[axis]
        remedy = "transpose it" if matrix.shape[1 - axis] == states else f"give {states} {lines}"
        raise InputError(
            f"{where} has {matrix.shape[axis]} {lines} but the plant has {states} states; {remedy}"
        )
    return matrix


def _plant(tables: ScenarioTable) -> Plant:
    table = tables.plant
    n, columns = table.A.shape
    if n != columns:
        raise InputError(f"plant.A is {n}×{columns}; it must be square, a row for each state")
    if n > MAX_STATES:
        raise InputError(f"plant.A has {n:,} states, more than the limit of {MAX_STATES:,}")
    names = table.states or [f"x{i}" for i in range(n)]
    x0 = np.zeros(n) if table.x0 is None else table.x0
    for key, entries in (("states", names), ("x0", x0)):
        if len(entries) != n:
            raise InputError(
                f"plant.{key} has {len(entries)} entries but the plant has {n} states; give {n}"
            )
    _refuse_repeats(names, "plant.states")
    noises = next((node.D.shape[1] for node in tables.node if node.D is not None), 0)
    B = np.zeros((n, 0)) if table.B is None else _one_for_each_state(table.B, 0, n, "plant.B")
    E = np.zeros((n, noises)) if table.E is None else _one_for_each_state(table.E, 0, n, "plant.E")
    H = np.eye(n) if table.H is None else _one_for_each_state(table.H, 1, n, "plant.H")
    return Plant(table.A, B, E, H, x0, tuple(names), table.time == "continuous")


def _node(table: NodeTable, plant: Plant, step: float) -> Node:
    where, (n, noises) = f'node "{table.name}"', plant.E.shape
    C = np.zeros((0, n)) if table.C is None else _one_for_each_state(table.C, 1, n, f"{where}: C")
    H = None if table.H is None else _one_for_each_state(table.H, 1, n, f"{where}: H")
    D = np.zeros((len(C), noises)) if table.D is None else table.D
    if D.shape != (len(C), noises):
        raise InputError(
            f"{where}: D is {D.shape[0]}×{D.shape[1]} but must be {len(C)}×{noises}: "
            "a row for each row of C, and a column for each column of plant.E"
        )
    density = np.zeros(len(C))
    for key, scale in (("noise_std", math.sqrt(step)), ("noise_density", 1.0)):
        if (levels := getattr(table, key)) is not None:
            density = _spread(levels, len(C), f"{where}: {key}", "row of C") * scale
    own = None
    if table.states is not None:
        own = tuple(_state_index(state, plant, f"{where}: states") for state in table.states)
        _refuse_repeats((plant.states[state] for state in own), f"{where}: states")
    return Node(table.name, C, D, density, table.dropout, H, own)


def _state_index(state: int | str, plant: Plant, where: str) -> int:
    if isinstance(state, str):
        if state not in plant.states:
            raise InputError(
                f'{where}: no state is named "{state}"; {suggest(state, plant.states)}'
            )
        return plant.states.index(state)
    if not 0 <= state < len(plant.A):
        raise InputError(f"{where}: there is no state {state}; count from 0 to {len(plant.A) - 1}")
    return state


def _spread(values: Array, count: int, where: str, each: str) -> Array:
    if len(values) not in (1, count):
        raise InputError(
            f"{where} has {len(values)} entries; give one number, or {count}, one for each {each}"
        )
    return np.broadcast_to(values, count).copy()


def _fault(number: int, table: FaultTable, names: Sequence[str], links: Sequence[Link]) -> Fault:
    where, end = f"fault number {number}", math.inf if table.end is None else table.end
    if table.link:
        if table.link not in {(link.sender, link.receiver) for link in links}:
            raise InputError(f"{where}: link: {network.no_such_link(*table.link, names, links)}")
        return Fault("link", table.link, table.start, end)
    kind, name = ("node", table.node) if table.node else ("sensor", str(table.sensor))
    if name not in names:
        raise InputError(f'{where}: {kind}: there is no node "{name}"; {suggest(name, names)}')
    return Fault(kind, (name,), table.start, end)


def _signals(tables: list[SignalTable], key: str, matrix: str, width: int) -> tuple[Signal, ...]:
    signals = []
    for number, table in enumerate(tables, start=1):
        where, worst = f"{key} number {number}", table.kind == "worst-case"
        if key == "input" and table.kind not in ("step", "sine"):
            raise InputError(f'{where}: a known input\'s kind is "step" or "sine"')
        if not (width or worst):
            raise InputError(f"{where} has no way into the plant; add plant.{matrix}")
        each = "sinusoid" if worst else f"column of plant.{matrix}"
        amplitude = _spread(table.amplitude, 1 if worst else width, f"{where}: amplitude", each)
        end = math.inf if table.end is None else table.end
        signals.append(
            Signal(table.kind, amplitude, table.start, end, table.frequency or 0.0, table.phase)
        )
    return tuple(signals)


def _run(table: RunTable, recording: Recording | None) -> RunSettings:
    if table.duration is not None:
        wanted = table.duration / table.step
    elif recording:
        wanted = len(recording.y)
    else:
        raise InputError('run.duration is missing; add it, such as duration = "60s"')
    if not 0.5 < wanted <= MAX_STEPS:
        raise InputError(
            f"run.duration / run.step is {wanted:.3g} steps; it must be from 1 to {MAX_STEPS:,}"
        )
    steps = round(wanted)
    if recording and steps > len(recording.y):
        raise InputError(
            f"run.duration is longer than the recording's {len(recording.y) * table.step:g} s; "
            "shorten it, or leave it out"
        )
    settle = steps // 5 * table.step if table.settle is None else table.settle
    run = RunSettings(table.step, steps, table.seed, settle, table.noise)
    if run.first_step_at(settle) >= steps:
        raise InputError(
            f"run.settle = {settle:g} s leaves nothing of the {steps * table.step:g} s run to "
            "measure; lower it, or raise run.duration"
        )
    return run
