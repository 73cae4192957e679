"""Where a graph's nodes go: so that distances on the page follow distances in hops.

networkx would take longer to import than the whole report takes to write.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ....bus.records import Array

# Past this, the matrix of all distances costs too much, and the nodes go on a circle.
_MOST_NODES = 1_200
_PIVOTS = 40


def positions(nodes: int, edges: Array) -> Array:
    """Complex numbers, with the longer extent along the real axis. `edges` has two columns."""
    linked = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(nodes, nodes))
    linked = linked + linked.T
    crowded = nodes <= 16 and linked.nnz >= 3 * nodes
    if crowded or not len(edges):
        return _circle(np.arange(nodes))
    if nodes > _MOST_NODES:
        return _circle(_depth_first(linked))
    hops = csgraph.shortest_path(linked, unweighted=True).astype(np.float32)
    apart = np.isinf(hops)
    hops[apart] = hops[~apart].max() / 2 + 1
    points = _relaxed(_projected(hops), hops)
    points -= points.mean()
    elongation = np.sum(points**2) / np.sum(np.abs(points) ** 2)
    # A ring has no longer extent, and looks best with its first node straight to the left.
    ring_like = abs(elongation) < 0.05 and linked.nnz == 2 * nodes
    points *= np.exp(-1j * (np.angle(points[0]) if ring_like else np.angle(elongation) / 2))
    return -points if points[0].real > 0 else points


def _circle(order: Array) -> Array:
    return -np.exp(2j * np.pi * np.argsort(order) / len(order))


def _depth_first(linked: sparse.csr_array) -> Array:
    _, parts = csgraph.connected_components(linked)
    _, starts = np.unique(parts, return_index=True)
    return np.concatenate([csgraph.depth_first_order(linked, start)[0] for start in starts])


def _projected(hops: Array) -> Array:
    """Classical scaling on the distances to a few pivots."""
    random = np.random.default_rng(0)
    squares = hops[:, random.permutation(len(hops))[:_PIVOTS]].astype(float) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = (directions[:, :2] * np.sqrt(sizes[:2])) @ [1, 1j]
    # Nodes with the same neighbours would otherwise stay on one spot.
    jitter = random.normal(scale=0.05, size=(len(hops), 2)) @ [1, 1j]
    return points * hops.max() / (2 * np.abs(points).max()) + jitter


def _relaxed(points: Array, hops: Array) -> Array:
    """Stress majorization, in which near neighbours weigh most."""
    inverse = np.divide(1, hops, out=np.zeros_like(hops), where=hops > 0)
    weights = inverse**2
    total = weights.sum(axis=1, keepdims=True)
    xy = np.column_stack([np.real(points), np.imag(points)]).astype(np.float32)
    for _ in range(int(np.clip(2e7 / hops.size, 15, 200))):
        x, y = xy.T
        push = inverse / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-9)
        wanted = ((weights - push) @ xy + push.sum(axis=1, keepdims=True) * xy) / total
        xy += 0.8 * (wanted - xy)
    return xy.astype(float) @ [1, 1j]
