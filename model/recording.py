"""Recorded measurements and inputs, put on the run's grid of steps."""

import csv
import itertools
import math
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from ..bus.errors import InputError, suggest
from ..bus.records import Array
from .files.references import parse_reference
from .files.sheets import Columns, find_columns, is_gap, read_sheet
from .files.timestamps import elapsed_seconds
from .limits import MAX_MATRIX_ENTRIES
from .scenario import Node, Plant, Recording, Scenario
from .tables import Name, Table, validate

# Plain times whose usual spacing is this many steps are more likely in another unit.
_SUSPECT_SPACING = 200


def _column(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"{value!r} is not a column; give its heading, or its position from 0")
    return value


def _offset(value: Any) -> float | None:
    if isinstance(value, str) and value == "first":
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(f'{value!r} is not an offset; give a number, or "first"')
    return float(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Column = Annotated[str | int, PlainValidator(_column)]
ColumnList = Annotated[list[Column], BeforeValidator(_listed)]


class RecordingTable(Table):
    file: Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)]
    time: Column | None = None
    unit: str | None = None
    decimal: Literal[".", ","] | None = None
    measurements: dict[Name, ColumnList]
    inputs: ColumnList = Field(default_factory=list)
    offsets: dict[Name, Annotated[float | None, PlainValidator(_offset)]] = Field(
        default_factory=dict
    )


@dataclass(frozen=True, eq=False)
class _Gridded(Recording):
    """Keeps the samples, so that a scenario varied to another step gets another grid."""

    step: float
    times: Array
    samples: Array


def read_recording(
    table: Any, folder: Path, plant: Plant, nodes: Sequence[Node], step: float
) -> Recording:
    """The [recording] table's data with a row for each step. A `Recording` is only checked."""
    outputs, inputs = sum(len(node.C) for node in nodes), plant.B.shape[1]
    if isinstance(table, Recording):
        _check(table, outputs, inputs)
        if isinstance(table, _Gridded) and table.step != step:
            return _on_grid(table.times, table.samples, outputs, step)
        return table
    checked = validate(RecordingTable, table, "", folder, "recording")
    wanted = _wanted_columns(checked, nodes, inputs)
    try:
        source = parse_reference(checked.file, folder)
        columns = find_columns(read_sheet(source, checked.decimal), [checked.time, *wanted])
        samples = _samples(columns, [columns.position(name) for name in wanted], checked.offsets)
        if checked.time is not None:
            times = _times(columns, columns.position(checked.time), checked.unit, step)
        else:
            columns.refuse_blank_rows('write "nan" for a gap')
            times = np.arange(len(samples)) * step
        return _on_grid(times, samples, outputs, step)
    except InputError as error:
        raise InputError(f"recording: {error}") from None


def write_recording(scenario: Scenario, path: Path) -> dict[str, Any]:
    """Write the gridded data as CSV, and return the table that reads it back exactly."""
    recording = scenario.recording
    if recording is None:
        raise InputError(f"{scenario.place} has no [recording] to write")
    # Headings are our own: a node's name could be taken for a formula by a spreadsheet.
    outputs = [f"y{i}" for i in range(recording.y.shape[1])]
    inputs = [f"u{i}" for i in range(recording.u.shape[1])]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *outputs, *inputs])
        for k, (y, u) in enumerate(zip(recording.y, recording.u, strict=True)):
            writer.writerow([f"{k * scenario.run.step:.15g}", *y.tolist(), *u.tolist()])
    sensors = zip(scenario.nodes, scenario.sensor_rows, strict=True)
    measurements = {node.name: outputs[rows] for node, rows in sensors if len(node.C)}
    table = {"file": path.name, "time": "time", "unit": "s", "measurements": measurements}
    return table | {"inputs": inputs} if inputs else table


def _check(recording: Recording, outputs: int, inputs: int) -> None:
    steps = len(recording.y)
    for key, data, width, each in (
        ("y", recording.y, outputs, "row of the nodes' C"),
        ("u", recording.u, inputs, "column of plant.B"),
    ):
        if data.shape != (steps, width) or not steps:
            raise InputError(
                f"recording: {key} is {'×'.join(map(str, data.shape))} but must be "
                f"{steps or 'steps'}×{width}: a row for each step, and a column for each {each}"
            )
    if np.isinf(recording.y).any() or not np.isfinite(recording.u).all():
        raise InputError("recording: give finite numbers; only y may have NaN, for a gap")


def _wanted_columns(table: RecordingTable, nodes: Sequence[Node], inputs: int) -> list[str | int]:
    names = [node.name for node in nodes]
    for name in table.measurements.keys() - set(names):
        raise InputError(
            f'recording.measurements: there is no node "{name}"; {suggest(name, names)}'
        )
    wanted = []
    for node in nodes:
        columns = table.measurements.get(node.name, [])
        if len(columns) != len(node.C):
            raise InputError(
                f'recording.measurements: node "{node.name}" needs a column for each row of its '
                f"C; give {len(node.C)}, not {len(columns)}"
            )
        wanted += columns
    if len(table.inputs) != inputs:
        raise InputError(
            f"recording.inputs needs a column for each column of plant.B; give {inputs}, not "
            f"{len(table.inputs)}, or change plant.B"
        )
    if not wanted:
        raise InputError("recording: no node has a sensor to replay; give one a C")
    return wanted + table.inputs


def _samples(table: Columns, positions: list[int], offsets: Mapping[str, float | None]) -> Array:
    sheet, values = table.sheet, array("d")
    for row in table.rows():
        values.extend(
            math.nan if is_gap(row.cell(i)) else sheet.number(row, i, "for a gap, leave it empty")
            for i in positions
        )
        _check_size(len(values), sheet.place)
    samples = np.array(values).reshape(-1, len(positions))
    for name, offset in offsets.items():
        by_position = name.isdecimal() and name not in table.header.cells
        position = table.position(int(name) if by_position else name)
        if position not in positions:
            raise InputError(f'offsets: column "{name}" is no measurement or input; remove it')
        for column in (samples[:, i] for i, used in enumerate(positions) if used == position):
            column -= column[np.isnan(column).argmin()] if offset is None else offset
    return samples


def _times(table: Columns, position: int, given: str | None, step: float) -> Array:
    unit = table.time_unit(position, given)
    times = elapsed_seconds(table, position, unit or "s")
    place = table.sheet.place
    _check_size(float(np.abs(times).max()) / step, f"{place}, at a run.step of {step:g} s,")
    advances = np.diff(times) * (-1 if times[-1] < 0 and np.all(np.diff(times) <= 0) else 1)
    if np.any(advances < -step):
        at = int(np.argmax(advances < -step))
        row = next(itertools.islice(table.rows(), at + 1, None))
        raise InputError(
            f"{table.sheet.where(row, position)}: the time goes back by {-advances[at]:g} s; "
            "sort the rows by time, and keep one experiment in a file"
        )
    spacing = float(np.median(advances)) if advances.size else step
    one_step = len(times) > 1 and np.ptp(times) < step / 2
    if unit is None and (one_step or spacing > _SUSPECT_SPACING * step):
        raise InputError(
            f"{place}: in seconds, its rows are {spacing / step:.3g} steps apart; add the unit of "
            'its times, as in unit = "ms", or change run.step'
        )
    return times - times.min()


def _check_size(entries: float, what: str) -> None:
    if not entries <= MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{what} comes to more than the limit of {MAX_MATRIX_ENTRIES:,} values; check the "
            "unit of its times, raise run.step, or use a shorter recording"
        )


def _on_grid(times: Array, samples: Array, outputs: int, step: float) -> Recording:
    """A step takes the nearest measurement, and the input that holds at its middle."""
    _check_size(times.max() / step * samples.shape[1], f"at a run.step of {step:g} s, it")
    # The margin keeps samples that lie midway between two steps from going either way by rounding.
    steps = np.floor(times / step + 0.5 + 1e-9).astype(int)
    grid = np.full((steps.max() + 1, samples.shape[1]), np.nan)
    nearest_first = np.lexsort((np.abs(times - steps * step), steps))
    in_order = np.argsort(times, kind="stable")
    for number, column in enumerate(samples.T):
        order = nearest_first if number < outputs else in_order
        known = order[~np.isnan(column[order])]
        if number < outputs:
            filled, first = np.unique(steps[known], return_index=True)
            grid[filled, number] = column[known[first]]
        elif known.size:
            latest = np.searchsorted(steps[known], np.arange(len(grid)), side="right") - 1
            grid[:, number] = column[known[latest.clip(0)]]
        else:
            raise InputError(f"input number {number - outputs + 1} has only gaps; give its values")
    y, u = map(np.ascontiguousarray, np.hsplit(grid, [outputs]))
    return _Gridded(y, u, step, times, samples)
