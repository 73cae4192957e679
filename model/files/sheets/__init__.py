"""Tables in CSV files, plain text and workbooks."""

from ....bus.errors import InputError
from ..references import Reference
from ..text import read_text
from .block import Block, numeric_block
from .columns import Columns, find_columns, folded
from .delimited import text_sheet
from .sheet import Row, Sheet, is_gap, is_heading
from .workbook import is_workbook, sheet_names, workbook_sheet

__all__ = [
    "Block",
    "Columns",
    "Row",
    "Sheet",
    "find_columns",
    "folded",
    "is_gap",
    "is_heading",
    "is_workbook",
    "numeric_block",
    "read_sheet",
    "sheet_names",
    "text_sheet",
    "workbook_sheet",
]


def read_sheet(source: Reference, decimal: str | None = None) -> Sheet:
    """A workbook's sheet or a text file, whose columns may have names."""
    if source.selection is not None:
        raise InputError(f"{source}: only a matrix takes a selection; remove the brackets")
    if is_workbook(source.path):
        return workbook_sheet(source.path, source.name, decimal)
    if source.name:
        raise InputError(f'{source.path} is not a workbook; remove ":{source.name}"')
    return text_sheet(read_text(source.path, any_script=True), str(source), decimal, named=True)
