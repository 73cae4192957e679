"""Sheets of an .xlsx workbook, whole or as a range such as "Sheet1!B2:D4"."""

import io
import re
import warnings
import zipfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from ....bus.errors import InputError, suggest
from ...limits import MAX_MATRIX_ENTRIES
from ..numbers import quoted
from ..text import check_bytes, parsing, read_bytes, unpacked_sizes
from .sheet import Row, Sheet, decimal_mark, is_heading, trimmed

_RANGE = re.compile(r"(?:'?(.*?)'?!)?(\$?[A-Z]{1,3}\$?[1-9]\d*:\$?[A-Z]{1,3}\$?[1-9]\d*)", re.I)
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_LAST_ROW = 2**20


def is_workbook(path: Path) -> bool:
    if read_bytes(path, count=4) != b"PK\x03\x04":
        return False
    return not any(name.endswith(".npy") for name in unpacked_sizes(path))


def sheet_names(path: Path) -> list[str]:
    return [page.title for page in _open(path).worksheets]


def workbook_sheet(path: Path, name: str, decimal: str | None = None) -> Sheet:
    """With no name, the only sheet that has numbers on it."""
    ranged = _RANGE.fullmatch(name)
    title, cells = (ranged[1] or "", ranged[2]) if ranged else (name, None)
    pages = {page.title: page for page in _open(path).worksheets}
    if title:
        alike = [known for known in pages if known.strip().lower() == title.lower()]
        if not alike:
            known = ", ".join(map(quoted, pages))
            raise InputError(f"{path} has no sheet {quoted(title)}, only {known}; name one of them")
        pages = {alike[0]: pages[alike[0]]}
    with parsing(path, "an .xlsx workbook"), warnings.catch_warnings(action="ignore"):
        filled = {title: rows for title in pages if (rows := _rows(pages[title], cells, path))}
    tables = {title: rows for title, rows in filled.items() if not all(map(is_heading, rows))}
    filled = tables or filled
    if len(filled) > 1:
        raise InputError(
            f'{path} has several sheets; name one, as in "{path.name}:{next(iter(filled))}", and '
            + suggest("", filled)
        )
    rows = next(iter(filled.values()), [])
    sheet = Sheet(f"{path}:{name}" if name else str(path), rows.__iter__, workbook=True)
    return replace(sheet, decimal=decimal or decimal_mark(sheet, "."))


def _open(path: Path) -> Any:
    import openpyxl

    members = unpacked_sizes(path)
    if "[Content_Types].xml" not in members:
        raise InputError(f"{path} is an archive but not a workbook; save it as .xlsx or CSV")
    check_bytes(sum(members.values()), f"{path}, unpacked,")
    with parsing(path, "an .xlsx workbook"), warnings.catch_warnings(action="ignore"):
        file = io.BytesIO(read_bytes(path))
        # A formula with no saved value would look like an empty cell, so show it as it is.
        with zipfile.ZipFile(file) as archive:
            pages = (archive.read(name) for name in members if "worksheets/" in name)
            calculated = not any(map(_UNCALCULATED.search, pages))
        return openpyxl.load_workbook(file, read_only=True, data_only=calculated, keep_links=False)


def _rows(page: Any, cells: str | None, path: Path) -> list[Row]:
    from openpyxl.utils import range_boundaries

    page.reset_dimensions()  # Many programs state them wrongly.
    left, top, right, bottom = range_boundaries(cells) if cells else (1, 1, None, None)
    margin = [""] * ((left or 1) - 1)
    rows, count = [], 0
    values = page.iter_rows(top, bottom, left, right, values_only=True)
    for number, row in enumerate(values, start=top or 1):
        count += len(row)
        if count > MAX_MATRIX_ENTRIES or number > _LAST_ROW:
            raise InputError(
                f"{path}: the sheet spans more than the limit of {MAX_MATRIX_ENTRIES:,} cells or "
                f'{_LAST_ROW:,} rows; name a range, such as "{path.name}:{page.title}!A1:D4"'
            )
        if (kept := trimmed(number, [*margin, *map(_text, row)])).cells:
            rows.append(kept)
    return rows


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
