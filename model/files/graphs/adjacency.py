"""Adjacency matrices: the node of the row sends to the node of the column."""

from collections.abc import Sequence

import numpy as np

from ....bus.errors import InputError
from ..numbers import is_number
from ..sheets import Block
from .edges import Edge, check_count, checked_edge, scenario_names


def adjacent_edges(
    block: Block, names: Sequence[str], values: str | None, place: str
) -> list[Edge]:
    matrix, count = block.values, len(names)
    if matrix.shape != (count, count):
        raise InputError(
            f"{place} is {matrix.shape[0]}×{matrix.shape[1]}, but the adjacency matrix of the "
            f"scenario's {count} nodes is {count}×{count}; give a row and a column for each"
        )
    senders = _nodes(block.row_labels or block.column_labels, names, place)
    receivers = _nodes(block.column_labels or block.row_labels, names, place)
    check_count(int(np.count_nonzero(matrix)) - count, place)
    edges = []
    for row, column in np.argwhere(matrix != 0).tolist():
        if senders[row] == receivers[column]:
            continue
        where, entry = f"{place}: row {row + 1}, column {column + 1}", float(matrix[row, column])
        if entry < 0:
            raise InputError(f"{where} is {entry:g}; give the adjacency matrix, not the Laplacian")
        weight, delivery = (1.0, entry) if values == "delivery" else (entry, None)
        edges.append(checked_edge(where, (senders[row], receivers[column]), weight, delivery))
    return edges


def _nodes(labels: Sequence[str], names: Sequence[str], place: str) -> Sequence[str]:
    try:
        return scenario_names(labels, names, place) if labels else names
    except InputError:
        # Labels that only count, as pandas writes them, leave the order to decide.
        if list(labels) == [str(i) for i in range(len(labels))] and not any(map(is_number, names)):
            return names
        raise
