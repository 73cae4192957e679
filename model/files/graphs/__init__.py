"""Who hears whom, from GraphML, GML, edge lists, adjacency matrices and positions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....bus.errors import InputError
from ..matrices import is_table, read_block
from ..options import FILE_RULES, FLAG, NUMBER, Rule, checked_options
from ..references import Reference, parse_reference
from ..sheets import Block, Row, Sheet, is_workbook, read_sheet, text_sheet
from ..text import read_text
from .adjacency import adjacent_edges
from .edges import Edge, links
from .lists import column_roles, listed_edges, without_networkx_data
from .markup import is_markup, markup_edges
from .positions import edges_in_range

__all__ = ["Edge", "read_graph"]

_RULES: dict[str, Rule] = FILE_RULES | {
    "directed": FLAG,
    "range": NUMBER,
    "kind": (("edges", "adjacency"), '"edges" or "adjacency"'),
    "values": (("weight", "delivery"), '"weight" or "delivery"'),
}


def read_graph(value: Any, folder: Path, names: Sequence[str]) -> list[Edge]:
    """The directed links between the named nodes, sorted, each once."""
    options = checked_options(value, _RULES)
    source = parse_reference(options["file"], folder)
    if source.selection is not None:
        raise InputError(f"{source}: a graph takes no selection; remove the brackets")
    edges, directed = _edges(source, options, names)
    if options.get("transpose"):
        edges = [replace(edge, sender=edge.receiver, receiver=edge.sender) for edge in edges]
    return links(edges, directed and options.get("directed", True), str(source))


def _edges(
    source: Reference, options: dict[str, Any], names: Sequence[str]
) -> tuple[list[Edge], bool]:
    reach, decimal = options.get("range"), options.get("decimal")
    if not is_table(source.path):
        sheet = _as_sheet(read_block(source, logical=True), str(source))
    elif is_workbook(source.path) or source.name:
        sheet = read_sheet(source, decimal)
    elif is_markup(text := read_text(source.path)):
        if reach is not None:
            raise InputError(f"{source} lists its own edges; range needs a table of positions")
        edges, directed = markup_edges(text, source.path, names)
        return edges, options.get("directed", directed)
    else:
        sheet = text_sheet(without_networkx_data(text), str(source), decimal, least_columns=2)
    if reach is None:
        return _list_or_matrix(sheet, source, options, names), True
    if not 0 < reach < math.inf:
        raise InputError(f"range is {reach}; give a positive distance in the file's own unit")
    return edges_in_range(sheet, names, reach), False


def _as_sheet(block: Block, place: str) -> Sheet:
    def rows() -> Any:
        for number, row in enumerate(block.values, start=1):
            yield Row(number, [repr(entry).removesuffix(".0") for entry in row.tolist()])

    return Sheet(place, rows)


def _list_or_matrix(
    sheet: Sheet, source: Reference, options: dict[str, Any], names: Sequence[str]
) -> list[Edge]:
    values, kind = options.get("values"), options.get("kind")

    def as_list(directed: bool | None = options.get("directed")) -> list[Edge]:
        return listed_edges(sheet, names, values, directed)

    def block() -> Block:
        layout = map(options.get, ("decimal", "header", "index"))
        return read_block(source, *layout, logical=True)

    top = list(itertools.islice(sheet.rows(), 20))
    headed = any({"sender", "receiver"} <= column_roles(r).keys() for r in [*sheet.comments, *top])
    if kind == "edges" or (headed and not kind):
        return as_list()
    try:
        matrix = block()
    except InputError:
        if kind or (top and sum(map(bool, top[-1].cells)) > 3):
            raise
        return as_list()
    rows, columns = matrix.values.shape
    if not kind and columns <= 3 and not rows == columns == len(names):
        return as_list()
    if not kind and columns <= 3 and matrix.values.diagonal().any():
        try:
            as_list(directed=True)
        except InputError:
            pass
        else:
            raise InputError(
                f"{source} could be an edge list or an adjacency matrix; add "
                'kind = "edges" or kind = "adjacency" beside the file key'
            )
    return adjacent_edges(matrix, names, values, str(source))
