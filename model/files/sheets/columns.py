"""Sheets whose columns go by name or by position from 0: traces and recordings."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ....bus.errors import InputError, suggest
from ...units import TIME_UNITS
from ..numbers import quoted
from .sheet import Row, Sheet, is_heading, is_total

_HEADING_ROWS = 200
_UNIT_IN_NAME = re.compile(r"(?:[(\[_/]|\s)\s*(\w+)\s*[)\]]?$")
_DATUM = re.compile(r"\d+[:/.,-]\d|(?:nan|timeout|timed out)$", re.IGNORECASE)
_UNIT_WORDS = {"seconds": "s", "milliseconds": "ms", "msec": "ms", "microseconds": "us"}
_UNIT_WORDS |= {"minutes": "min", "hours": "h"}


@dataclass(frozen=True)
class Columns:
    """`header` has no cells if the file has none. `start` is the line of the first row of data."""

    sheet: Sheet
    header: Row
    start: int
    width: int

    def rows(self) -> Iterator[Row]:
        for row in self.sheet.rows():
            if row.number < self.start or row.cells == self.header.cells or is_total(row):
                continue  # Files that were joined repeat their header.
            if len(row.cells) > self.width:
                raise InputError(
                    f"{self.sheet.where(row)} has {len(row.cells)} cells but the table has "
                    f"{self.width} columns; look for a stray delimiter or a decimal comma"
                )
            yield row

    def refuse_blank_rows(self, remedy: str) -> None:
        """In a single column, a spreadsheet saves an empty cell as an empty line."""
        if self.width > 1:
            return
        lines = (row.number for row in self.sheet.rows() if row.number >= self.start)
        for before, after in itertools.pairwise(lines):
            if after > before + 1:
                raise InputError(
                    f"{self.sheet.where(Row(before + 1, []))} is empty or a comment, which could "
                    f"stand for a missing value; remove it, or {remedy}"
                )

    def position(self, column: str | int) -> int:
        names = self.header.cells
        if isinstance(column, int) and 0 <= column < self.width:
            return column
        found = [i for i, name in enumerate(names) if name == column]
        found = found or [i for i, name in enumerate(names) if folded(name) == folded(str(column))]
        if len(found) == 1 and isinstance(column, str):
            return found[0]
        by_position = f"give a position from 0 to {self.width - 1}"
        if len(found) > 1:
            raise InputError(f"{self.sheet.place} has {quoted(column)} twice; {by_position}")
        named = names and isinstance(column, str)
        remedy = suggest(str(column), filter(None, names)) if named else by_position
        raise InputError(f"{self.sheet.place} has no column {quoted(column)}; {remedy}")

    def time_unit(self, position: int, given: str | None) -> str | None:
        """The unit that was given, or else the one in a heading such as "rtt (ms)" or "t_s"."""
        if given is not None and _UNIT_WORDS.get(given, given) not in TIME_UNITS:
            raise InputError(f"unit {quoted(given)} is not known; {suggest('', TIME_UNITS)}")
        in_name = _UNIT_IN_NAME.search(self.header.cell(position).replace("_", " "))
        word = given or (in_name[1].lower() if in_name else "")
        unit = _UNIT_WORDS.get(word, word)
        # "rtt_min" is a minimum.
        doubtful = not given and word == "min" and self.header.cell(position)[-1].isalpha()
        return unit if unit in TIME_UNITS and not doubtful else None


def folded(name: str) -> str:
    """A name without the differences that nobody sees or means."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_columns(sheet: Sheet, wanted: Sequence[str | int | None]) -> Columns:
    """The header is the row that has most of the wanted names, or else the fullest heading."""
    top = list(itertools.islice(sheet.rows(), _HEADING_ROWS))
    names = {folded(name) for name in wanted if isinstance(name, str)}
    headings = list(itertools.takewhile(_is_above_data, top))

    def merit(row: Row) -> tuple[int, int, int]:
        return (
            len(names.intersection(map(folded, row.cells))),
            sum(map(bool, row.cells)),
            row.number,
        )

    def has_names(row: Row) -> bool:
        return merit(row)[0] > 0 and not any(row.cells == r.cells for r in headings)

    named = next(filter(has_names, [*sheet.comments, *top]), None)
    header = max([*headings, *filter(None, [named])], key=merit, default=Row(0, []))
    below = (row for row in top if row.number > header.number)
    data = list(itertools.dropwhile(_is_above_data, below))
    if not data:
        raise InputError(f"{sheet.place} has no rows of data; check that it is the right file")
    widest = max(len(row.cells) for row in data)
    # A single cell above several columns is a title, unless it was asked for.
    if len(header.cells) == 1 < widest and not merit(header)[0]:
        header = Row(0, [])
    return Columns(sheet, header, data[0].number, len(header.cells) or widest)


def _is_above_data(row: Row) -> bool:
    """A row of data may have no plain number: a clock time and "timeout", say."""
    return is_heading(row) and not any(map(_DATUM.match, row.cells))
