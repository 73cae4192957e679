"""Measured delays and losses, from ping or from a column of a table."""

import math
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...bus.errors import InputError, suggest
from ...bus.records import Array
from ..units import TIME_UNITS
from .numbers import parse_number, quoted
from .ping import is_ping, ping_round_trips
from .references import Reference, parse_reference
from .sheets import Columns, Row, Sheet, find_columns, is_gap, is_workbook, read_sheet
from .text import file_version, read_text

_LOSS = 'write "nan" for a lost message'


def read_trace(
    path: Path,
    column: str | int | None = None,
    unit: str | None = None,
    round_trip: bool | None = None,
) -> Array:
    """One-way latencies in seconds, NaN for a loss. Round trips are halved.

    Unless `round_trip` says otherwise, ping's times are round trips and a table's are one-way.
    """
    source = parse_reference(str(path), Path())
    return _latencies(source, file_version(source.path), column, unit, round_trip).copy()


@lru_cache(8)  # Many links may share one trace.
def _latencies(
    source: Reference,
    version: tuple[int, ...],
    column: str | int | None,
    unit: str | None,
    round_trip: bool | None,
) -> Array:
    text = "" if is_workbook(source.path) else read_text(source.path, any_script=True)
    if not is_ping(text):
        seconds = _from_table(read_sheet(source), column, unit)
        return seconds / 2 if round_trip else seconds
    if column is not None or unit not in (None, "ms"):
        raise InputError(f"{source} is ping's output, which is in ms; leave column and unit out")
    seconds = ping_round_trips(text, str(source)) / 1000
    if not seconds.size:
        raise InputError(f"{source} lists no packets; save ping's whole output")
    return seconds if round_trip is False else seconds / 2


def _from_table(sheet: Sheet, column: str | int | None, given: str | None) -> Array:
    table = find_columns(sheet, [column])
    position = _only_column(table) if column is None else table.position(column)
    unit = table.time_unit(position, given)
    if unit is None:
        raise InputError(
            f"{sheet.place} does not say what unit its times are in; add one, as in "
            'trace = {file = "delays.csv", unit = "ms"}'
        )
    table.refuse_blank_rows(_LOSS)
    values = np.fromiter((_latency(sheet, row, position, unit) for row in table.rows()), float)
    scale = TIME_UNITS[unit]
    return values / round(1 / scale) if scale < 1 else values * scale


def _only_column(table: Columns) -> int:
    names = table.header.cells or ["column"] * table.width
    named = [position for position, name in enumerate(names) if name]
    if len(named) == 1:
        return named[0]
    choices = suggest("", filter(None, names)) if table.header.cells else "count them from 0"
    raise InputError(
        f"{table.sheet.place} has {table.width} columns; say which holds the times, as in "
        f'trace = {{file = "delays.csv", column = 1, unit = "ms"}}, and {choices}'
    )


def _latency(sheet: Sheet, row: Row, position: int, unit: str) -> float:
    text = row.cell(position)
    if is_gap(text) or text.lower() == "inf":
        return math.nan
    latency = parse_number(re.sub(rf"\s*{unit}$", "", text), sheet.decimal)
    if latency is None or not math.isfinite(latency):
        latency = sheet.number(row, position, f"give a time in {unit}, or {_LOSS}")
    if latency < 0:
        raise InputError(f"{sheet.where(row, position)}: {quoted(text)} is negative; {_LOSS}")
    return latency
