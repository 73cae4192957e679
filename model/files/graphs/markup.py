"""GraphML and GML."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ....bus.errors import InputError
from ..numbers import parse_number, quoted
from ..text import parsing
from .edges import Edge, checked_edge, scenario_names

_GML_GRAPH = re.compile(r"(?:^|(?<=\s))graph\s*\[")


def is_markup(text: str) -> bool:
    return text.lstrip().startswith("<") or _GML_GRAPH.search(text[:65536]) is not None


def markup_edges(text: str, path: Path, names: Sequence[str]) -> tuple[list[Edge], bool]:
    """The edges, and whether the file says that they are directed."""
    graph = _parse(text.strip(), path)
    name_of = dict(zip(graph, _matched(graph, names, str(path)), strict=True))
    edges = []
    for sender, receiver, own in graph.edges(data=True):
        ends = name_of[sender], name_of[receiver]
        where = f"{path}: the edge from {quoted(ends[0])} to {quoted(ends[1])}"
        data = {key.lower(): v for key, v in (graph.graph.get("edge_default", {}) | own).items()}
        weight, delivery = (_number(data, key, where) for key in ("weight", "delivery"))
        edges.append(checked_edge(where, ends, 1.0 if weight is None else weight, delivery))
    return edges, graph.is_directed()


def _parse(text: str, path: Path) -> Any:
    import networkx

    if not text.startswith("<"):
        with parsing(path, "a GML file"):
            # networkx refuses parallel edges unless the file announces them.
            text = re.sub(r"(?<=\s)(?:multigraph|key)\s+\d+\b(?![^\"\n]*\"\s*$)", "", text)
            return networkx.parse_gml(_GML_GRAPH.sub("graph [ multigraph 1 ", text, 1), label="id")
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which are not read; export plain GraphML")
    with parsing(path, "a GraphML file"), warnings.catch_warnings(action="ignore"):
        return networkx.parse_graphml(text, force_multigraph=True)


def _matched(graph: Any, names: Sequence[str], place: str) -> list[str]:
    labels = [str(data.get("label", data.get("name", node))) for node, data in graph.nodes.items()]
    try:
        return scenario_names(labels, names, place)
    except InputError as by_label:
        ids = list(map(str, graph))
        try:
            return scenario_names(ids, names, place)
        except InputError as by_id:
            closer = len(set(names) & set(ids)) > len(set(names) & set(labels))
            raise (by_id if closer else by_label) from None


def _number(data: Mapping[str, Any], key: str, where: str) -> float | None:
    if key not in data:
        return None
    text = str(data[key])
    number = parse_number(text.removesuffix("%"))
    if number is None or not math.isfinite(number):
        raise InputError(f"{where}: {key} is {quoted(text)}; give a number")
    return number / 100 if text.endswith("%") else number
