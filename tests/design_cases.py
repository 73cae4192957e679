"""Small scenarios for the tests of the continuous design methods."""

from pathlib import Path

import numpy as np

from estimesh.design.designer import design_gains
from estimesh.model import load_scenario, override
from estimesh.model.build import from_document

OSCILLATOR = [[0.1, 1], [-1, 0.1]]


def small(plant, nodes, network=None, step=0.01):
    """Nodes are named "0", "1", ... and stand on a ring. A bare matrix is a C with some noise."""
    tables = [n if isinstance(n, dict) else {"C": n, "noise_density": 0.1} for n in nodes]
    document = {
        "plant": plant,
        "node": [{"name": str(i), **table} for i, table in enumerate(tables)],
        "network": network or {"topology": "ring"},
        "run": {"step": step, "duration": 100 * step},
    }
    return from_document(document, "case", "case.toml", Path())


def designed(scenario, method, **options):
    return design_gains(override(scenario, {f"design.{method}": options}), method)


def benchmark():
    return load_scenario("benchmark")


def two_oscillators(network=None, step=0.01, **plant):
    """Both grow, and each of two sensors sees only one. The third node is a relay."""
    A = np.kron(np.diag([1, 2]), OSCILLATOR)
    nodes = [[[1, 0, 0, 0]], [[0, 0, 1, 0]], {}]
    return small({"A": A, "E": 0.1 * np.eye(4), **plant}, nodes, network, step)


def random_scenario(seed, decades=0.0):
    """Sensors that see only some blocks, on a weighted directed graph. Some are not detectable.

    With `decades`, the same physical system in units that differ by up to that many powers of ten.
    """
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 3, size=rng.integers(1, 4))
    block, count = np.repeat(np.arange(len(sizes)), sizes), rng.integers(1, 5)
    n = len(block)
    A = rng.normal(size=(n, n)) * (block[:, None] == block)
    E, H = rng.normal(size=(n, rng.integers(1, 4))), rng.normal(size=(rng.integers(1, 3), n))
    turn = np.linalg.qr(rng.normal(size=(n, n))).Q if seed % 2 else np.eye(n)
    units = np.random.default_rng(seed + 1000)
    states = 10 ** units.uniform(-decades, decades, n)
    rate, output = 10 ** units.uniform(-decades, decades, 2)
    into, back = states[:, None] * turn, turn.T / states
    nodes = []
    for _ in range(count):
        C = rng.normal(size=(rng.integers(1, 3), n)) * (rng.random(len(sizes)) < 0.7)[block]
        gain = 10 ** units.uniform(-decades, decades)
        noise = {"D": 0.3 * gain * rng.normal(size=(len(C), E.shape[1]))}
        if rng.random() < 0.7:
            noise = {"noise_density": gain * 10 ** rng.uniform(-2, 0)}
        nodes.append({"C": gain * C @ back, **noise} if C.any() else {})
    pairs = [(i, j) for i in range(count) for j in range(count) if i != j]
    edges = [
        [str(i), str(j), rng.uniform(0.3, 3)]
        for i, j in pairs
        if j == (i + 1) % count or rng.random() < 0.3
    ]
    plant = {"A": rate * into @ A @ back, "E": rate * into @ E, "H": output * H @ back}
    return small(plant, nodes, {"edges": edges}, 0.01 / rate)
