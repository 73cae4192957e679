"""Telling a matrix file's format from its content, and reading each file once."""

import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from ....bus.errors import InputError
from ..references import Reference
from ..sheets import Block, is_workbook, numeric_block, sheet_names, text_sheet, workbook_sheet
from ..text import file_version, read_bytes, read_text
from .arrays import as_real
from .literal import parse_literal
from .market import is_market, market_matrix
from .mat5 import is_mat4, is_mat5, mat4_variables, mat5_variables
from .mat73 import hdf5_variables, is_hdf5
from .npy import npy_array, npz_variables
from .octave import is_octave, octave_variables
from .variables import Unreadable, look_up, walk

_REMEMBERED = 8
_LITERAL = re.compile(r"(?:\s*[%#].*\n)*\s*(?:[\w.]+\s*=\s*)?(?:\S+\s*\*\s*)?\[[\s\[]*[-+−.\d]")
_ROWS_ON_ONE_LINE = re.compile(r"(?=[^;]*\d +[-+−.\d])(?=[^;]*;.)[-+−.\deE ;]+")


def read_block(
    source: Reference,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
    *,
    logical: bool = False,
) -> Block:
    """The whole matrix, shared between callers. `logical` takes true and false as 1 and 0."""
    whole, version = Reference(source.path, source.name), file_version(source.path)
    return _block(whole, version, decimal, header, index, logical)


def is_table(path: Path) -> bool:
    """Whether the file is a workbook or delimited text, and so may have names in its cells."""
    return _contents(path, file_version(path)) is None


def variable_names(path: Path) -> dict[str, str | None]:
    """Every variable or sheet, with the reason if it cannot be read. A lone matrix is named ""."""
    tree = _contents(path, file_version(path))
    if tree is None:
        return dict.fromkeys(sheet_names(path) if is_workbook(path) else [""])
    return {name: e.problem if isinstance(e, Unreadable) else None for name, e in walk(tree)}


@lru_cache(_REMEMBERED)
def _block(
    source: Reference,
    version: tuple[int, ...],
    decimal: str | None,
    header: bool | None,
    index: bool | None,
    logical: bool,
) -> Block:
    path, tree = source.path, _contents(source.path, version)
    if tree is None and is_workbook(path):
        return numeric_block(workbook_sheet(path, source.name, decimal), header, index)
    if tree is None and not source.name:
        sheet = text_sheet(read_text(path, any_script=True), str(path), decimal)
        return numeric_block(sheet, header, index)
    value = look_up(tree, source)
    try:
        return Block(as_real(value * 1 if logical and value.dtype == bool else value))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


@lru_cache(_REMEMBERED)
def _contents(path: Path, version: tuple[int, ...]) -> Any:
    """The file's tree of variables, or None for a table."""
    start = read_bytes(path, count=520)
    if start.startswith(b"\x93NUMPY"):
        return lambda: npy_array(path)
    if start.startswith(b"PK\x03\x04"):
        return None if is_workbook(path) else cache(lambda: npz_variables(path))
    for fits, variables in (
        (is_hdf5, hdf5_variables),
        (is_mat5, mat5_variables),
        (is_mat4, mat4_variables),
    ):
        if fits(start):
            return variables(path)
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(f"{path} is a pickle, which is never loaded; use numpy.savez instead")
    text = read_text(path, any_script=True)
    if is_octave(text):
        return octave_variables(text, path)
    if is_market(text) or path.suffix.lower() == ".mtx":
        return lambda: market_matrix(text, path)
    if path.suffix == ".m" and text.count("=") > 1:
        raise InputError(f"{path} is a script, and is never run; run it, then save('model.mat')")
    literal = _LITERAL.match(text[:65536]) or _ROWS_ON_ONE_LINE.fullmatch(text.strip())
    return (lambda: parse_literal(text)) if literal else None
