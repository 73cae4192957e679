"""A column of times: numbers, clock times, or dates with times."""

import re
from array import array
from datetime import UTC, datetime

import numpy as np

from ...bus.errors import InputError
from ...bus.records import Array
from ..units import TIME_UNITS
from .numbers import quoted
from .sheets import Columns, Row

_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"(\d{1,4})([./-])(\d\d?)\2(\d{1,4}),?[ T]+(\d\d?)(:[\d:.,]+) ?([AP]M)?", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(\d\d?)[ -]({'|'.join(_MONTHS)})[a-z]*[ -](?=\d)", re.I)
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
_DAY = 86_400
_ISO = 'write times as numbers, or as in "2024-01-31 13:00:05.2"'


def elapsed_seconds(table: Columns, position: int, unit: str) -> Array:
    """Each row's time since the first row's. `unit` is that of plain numbers."""
    sheet, first = table.sheet, next(table.rows())
    text = first.cell(position)
    if _CLOCK.fullmatch(text):
        times = np.array([_clock(table, row, position) for row in table.rows()])
        if times.max() < _DAY:
            times = np.unwrap(times, discont=0.9 * _DAY, period=_DAY)  # Past midnight.
    elif re.match(r"\d+([./-])\d+\1\d", text) or _NAMED_MONTH.match(text):
        times = _dates(table, position)
    else:
        numbers = np.array(array("d", (sheet.number(row, position, _ISO) for row in table.rows())))
        with np.errstate(over="ignore"):
            return (numbers - numbers[0]) * TIME_UNITS[unit]
    return times - times[0]


def _clock(table: Columns, row: Row, position: int) -> float:
    clock = _CLOCK.fullmatch(row.cell(position))
    if not clock:
        raise _not_a_time(table, row, position)
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))


def _dates(table: Columns, position: int) -> Array:
    """Day first or month first: either will do if both give the same intervals."""
    readings, failures = [], []
    for day_first in (True, False):
        times = array("d")
        for row in table.rows():
            try:
                times.append(_moment(row.cell(position), day_first))
            except (ValueError, OverflowError):
                failures.append(row)
                break
        else:
            readings.append(np.array(times) - times[0])
    if not readings:
        raise _not_a_time(table, max(failures), position)
    if not np.allclose(readings[0], readings[-1], rtol=0, atol=1):
        row = next(table.rows())
        raise InputError(
            f"{table.sheet.where(row, position)}: {quoted(row.cell(position))} could start with "
            f"the day or with the month; {_ISO}"
        )
    return readings[0]


def _moment(text: str, day_first: bool) -> float:
    text = _NAMED_MONTH.sub(lambda m: f"{m[1]}.{_MONTHS.index(m[2].lower()) + 1}.", text)
    if date := _DATE.fullmatch(text):
        one, mark, two, three, hour, rest, half = date.groups()
        year, month, day = (three, two, one) if day_first or mark == "." else (three, one, two)
        if len(one) == 4:
            year, month, day = one, two, three
        hour = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        text = year if len(year) > 2 else f"20{year:0>2}"
        text += f"-{month:0>2}-{day:0>2} {hour:02}{rest}"
    moment = datetime.fromisoformat(text.removesuffix(" UTC"))
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def _not_a_time(table: Columns, row: Row, position: int) -> InputError:
    where = table.sheet.where(row, position)
    return InputError(f"{where}: cannot read the time {quoted(row.cell(position))}; {_ISO}")
