"""A directed graph as a picture. Points are complex numbers, in pixels from the upper left."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ....bus.records import Array
from ..words import shortened
from .layout import positions
from .plots import Key, Shape

WIDTH = 960
_MOST_NAMED, _MOST_LABELLED, _MOST_ARROWS = 40, 32, 500


@dataclass(frozen=True)
class Vertex:
    name: str
    style: str
    hint: str


@dataclass(frozen=True)
class Edge:
    """`sender` and `receiver` are positions among the vertices."""

    sender: int
    receiver: int
    style: str
    label: str
    hint: str


@dataclass(frozen=True)
class Label:
    style: str
    x: int
    y: int
    text: str
    degrees: int = 0


@dataclass(frozen=True)
class Graph:
    macro: ClassVar[str] = "graph"
    width: ClassVar[int] = WIDTH
    height: int
    shapes: Sequence[Shape]
    labels: Sequence[Label]
    keys: Sequence[Key]


def draw_graph(vertices: Sequence[Vertex], edges: Sequence[Edge], keys: Sequence[Key]) -> Graph:
    """The larger the graph, the less is written on it."""
    ends = np.array([(edge.sender, edge.receiver) for edge in edges], dtype=int).reshape(-1, 2)
    named = len(vertices) <= _MOST_NAMED
    points, height = _fitted(positions(len(vertices), ends), named)
    lengths = np.abs(points[ends[:, 0]] - points[ends[:, 1]])
    usual = float(np.median(lengths)) if len(edges) else math.inf
    radius = float(np.clip(min(usual / 5, 60 / math.sqrt(len(vertices))), 3, 11))
    pairs = set(map(tuple, ends.tolist()))
    shapes, labels = [], []
    for edge, length in zip(edges, lengths, strict=True):
        start, end = points[edge.sender], points[edge.receiver]
        along = (end - start) / (length or 1)
        # The two directions between a pair of nodes run side by side.
        aside = along * 1j * radius * 0.45 * ((edge.receiver, edge.sender) in pairs)
        start, end = (point + aside for point in (start, end))
        if len(edges) <= _MOST_ARROWS and length > 4 * radius:
            path = _arrow(start + 1.3 * radius * along, end - 1.4 * radius * along, 0.7 * radius)
        else:
            path = f"M{_xy(start)}L{_xy(end)}"
        thin = "" if len(edges) <= 3 * _MOST_NAMED else " thin"
        shapes.append(Shape(f"edge {edge.style}{thin}", path, edge.hint))
        if len(edges) <= _MOST_LABELLED and length > 6 * len(edge.label) + 4 * radius:
            # Off the middle, where links often cross.
            spot = start + (end - start) * (0.5 if length < 260 else 0.33) + along * 10j
            degrees = (round(math.degrees(cmath.phase(along))) + 90) % 180 - 90
            labels.append(Label("along", round(spot.real), round(spot.imag), edge.label, degrees))
    for k, (vertex, point) in enumerate(zip(vertices, points, strict=True)):
        shapes.append(Shape(f"vertex {vertex.style}", _disc(point, radius), vertex.hint))
        if named:
            neighbours = ends[(ends == k).any(axis=1)].sum(axis=1) - k
            labels.append(_name(vertex.name, point, points[neighbours], radius))
    return Graph(height, shapes, labels, keys)


def _fitted(points: Array, named: bool) -> tuple[Array, int]:
    """Stretched sideways a little, as a page is wider than it is high."""
    x, y = (part - part.min() for part in (np.real(points), np.imag(points)))
    side, top = (150, 40) if named else (12, 12)
    tallest = float(np.clip(90 * math.sqrt(len(points)) + 60, 220, 620))
    wide, high = (WIDTH - 2 * side) / max(x.max(), 1e-9), tallest / max(y.max(), 1e-9)
    x, y = x * min(wide, 1.8 * high), y * min(wide, high)
    return x + (WIDTH - x.max()) / 2 + 1j * (y + top), round(y.max() + 2 * top)


def _xy(point: complex) -> str:
    return f"{point.real:.1f} {point.imag:.1f}"


def _arrow(start: complex, end: complex, size: float) -> str:
    back = (start - end) / abs(start - end) * size
    left, right = end + back * (1 + 0.4j), end + back * (1 - 0.4j)
    return f"M{_xy(start)}L{_xy(end)}M{_xy(end)}L{_xy(left)} {_xy(right)}z"


def _disc(centre: complex, radius: float) -> str:
    return f"M{_xy(centre - radius)}a{radius:.1f} {radius:.1f} 0 1 0 0-.1z"


def _name(name: str, point: complex, neighbours: Array, radius: float) -> Label:
    """On the side that is farthest from the node's links."""
    sides = np.exp(0.25j * np.pi * np.array([2, 6, 0, 4, 1, 3, 5, 7]))
    angles = np.abs(np.angle((neighbours - point)[:, None] / sides))
    side = complex(sides[angles.min(axis=0, initial=1.4).argmax()])
    spot = point + side * (radius + 7) + 5j * side.imag
    anchor = "middle" if abs(side.real) < 0.1 else "start" if side.real > 0 else "end"
    return Label(f"name {anchor}", round(spot.real), round(spot.imag), shortened(name, 16))
