"""Axes and graph layouts, for awkward input."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimesh.lab.report.drawing.layout import positions
from estimesh.lab.report.drawing.scales import finite, linear, magnitudes


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.floats(), max_size=4), st.sampled_from([linear, magnitudes]))
def test_an_axis_holds_any_values_and_its_ticks_say_where_they_are(numbers, make):
    values = finite([numbers])
    scale = make(values := np.abs(values) if make is magnitudes else values, "")
    with np.errstate(all="ignore"):
        inside = scale.at(values[values > 0] if scale.log else values)
    assert ((inside >= -1e-6) & (inside <= 1 + 1e-6)).all()
    assert 2 <= len({tick.text for tick in scale.ticks}) == len(scale.ticks) <= 9
    for tick in scale.ticks:
        value = float(tick.text.replace("−", "-").replace(",", ""))
        assert scale.at(value) == pytest.approx(tick.position, abs=2e-3)


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(2),
        nx.star_graph(12),
        nx.complete_graph(6),
        nx.cycle_graph(100),
        nx.cycle_graph(1300),
        nx.disjoint_union(nx.cycle_graph(4), nx.empty_graph(2)),
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(10, 10)),
    ],
)
def test_a_layout_keeps_nodes_apart_and_links_short(graph):
    edges = np.array(graph.edges)
    points = positions(len(graph), edges)
    apart = np.abs(points[:, None] - points)
    links = apart[tuple(edges.T)]
    assert apart[np.triu_indices(len(graph), 1)].min() > 0.3 * np.median(links)
    assert links.max() < 1.5 * np.median(links)
