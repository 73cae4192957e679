"""Edge lists: a sender, a receiver, and perhaps a weight or a delivery rate on each line."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from ....bus.errors import InputError
from ..numbers import is_number
from ..sheets import Row, Sheet, folded
from .edges import Edge, check_count, checked_edge, scenario_names

_ROLES = {
    "sender": {"from", "sender", "source", "src", "tx"},
    "receiver": {"to", "receiver", "target", "dst", "dest", "destination", "rx"},
    "weight": {"weight", "w"},
    "delivery": {"delivery", "prr", "pdr"},
    "loss": {"loss"},
}


def without_networkx_data(text: str) -> str:
    """networkx ends each line with a dict, such as {'weight': 2.5}."""

    def weight(data: re.Match[str]) -> str:
        found = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", data[0])
        return data[1] + (found[1] if found else "1")

    return re.sub(r"([ \t,;])\{(?:'.*)?\}[ \t]*$", weight, text, flags=re.MULTILINE)


def split_heading(sheet: Sheet, names: Sequence[str]) -> tuple[Row, list[Row]]:
    """Names are words too, so the data starts at the first row with a number or a node's name."""
    known = set(map(folded, names))

    def is_data(row: Row) -> bool:
        cells = list(filter(None, row.cells))
        named = any(folded(cell) in known for cell in cells)
        roles = column_roles(row).keys() >= {"sender", "receiver"}
        if all(folded(cell) in known for cell in cells[:2]) and len(cells) > 1:
            return True
        return not roles and len(cells) > 1 and (named or all(map(is_number, cells[1:])))

    rows = []
    for row in sheet.rows():
        check_count(len(rows) // 2, sheet.place)
        rows.append(row)
    start = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        start = 1 if len(rows) > 1 and column_roles(rows[0]) else 0
    if not rows:
        raise InputError(f"{sheet.place} has no rows; check that it is the right file")
    above = [*sheet.comments, *rows[:start]]
    width = max(len(row.cells) for row in rows[start:])
    fitting = [row for row in above if len(row.cells) >= width]
    # Of a title, a header and a row of units, the header has the most different cells.
    header = max(reversed(fitting), key=lambda row: len(set(row.cells)), default=Row(0, []))
    return header, [row for row in rows[start:] if row.cells != header.cells]


def column_roles(header: Row) -> dict[str, int]:
    words = [set(re.findall(r"[a-z]+", cell.lower())) for cell in header.cells]
    columns = {role: [i for i, w in enumerate(words) if w & _ROLES[role]] for role in _ROLES}
    roles = {role: found[0] for role, found in columns.items() if found}
    # "from/to" is the corner of an adjacency matrix.
    return {} if roles.get("sender", -1) == roles.get("receiver") else roles


def listed_edges(
    sheet: Sheet, names: Sequence[str], values: str | None, directed: bool | None
) -> list[Edge]:
    """`values` is "weight" or "delivery": the meaning of a third column with no telling name."""
    header, rows = split_heading(sheet, names)
    roles = column_roles(header)
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if header.cells and not header.cell(margin):
        margin += 1  # An index column.
    named_ends = roles.keys() >= {"sender", "receiver"}
    ends = (roles["sender"], roles["receiver"]) if named_ends else (margin, margin + 1)
    roles = {role: i for role, i in roles.items() if i not in ends and role in list(_ROLES)[2:]}
    third = max(ends) + 1
    if not roles and (values or not header.cells):
        percent = any(row.cell(third).endswith("%") for row in rows)
        roles[values or ("delivery" if percent else "weight")] = third
    edges = []
    for row in rows:
        if not all(map(row.cell, ends)) or len(row.cells) > (len(header.cells) or third + 1):
            raise InputError(
                f"{sheet.where(row)} is not an edge; write a sender, a receiver and at most one "
                "number, and put a name that has spaces in quotes"
            )
        found = {role: _value(sheet, row, i, header) for role, i in roles.items() if row.cell(i)}
        delivery = 1 - found["loss"] if "loss" in found else found.get("delivery")
        pair = [row.cell(end) for end in ends]
        edges.append(checked_edge(sheet.where(row), pair, found.get("weight", 1.0), delivery))
        if directed is None and "Undirected" in row.cells[third:]:  # Gephi's Type column.
            edges.append(replace(edges[-1], sender=pair[1], receiver=pair[0]))
    labels = list(dict.fromkeys(itertools.chain(*((e.sender, e.receiver) for e in edges))))
    name_of = dict(
        zip(labels, scenario_names(labels, names, sheet.place, repeats=True), strict=True)
    )
    edges = [replace(e, sender=name_of[e.sender], receiver=name_of[e.receiver]) for e in edges]
    says_direction = named_ends and "source" not in header.cell(ends[0]).lower()
    if directed is None and not says_direction and _looks_undirected(edges):
        raise InputError(
            f"{sheet.place} lists no link in both directions, so read one way some nodes would "
            f'never hear others; write graph = {{file = "...", directed = false}} for links both '
            "ways, or directed = true"
        )
    return edges


def _value(sheet: Sheet, row: Row, column: int, header: Row) -> float:
    text = row.cell(column)
    bare = Row(row.number, [*row.cells[:column], text.removesuffix("%").strip()])
    return sheet.number(bare, column) / (100 if "%" in text + header.cell(column) else 1)


def _looks_undirected(edges: Sequence[Edge]) -> bool:
    import networkx

    pairs = {(e.sender, e.receiver) for e in edges if e.sender != e.receiver}
    if not pairs or any((receiver, sender) in pairs for sender, receiver in pairs):
        return False
    return not networkx.is_strongly_connected(networkx.DiGraph(list(pairs)))
