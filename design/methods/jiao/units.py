"""Units to design in. The paper's identity matrices assume that everything is of size about 1."""

from dataclasses import dataclass

import numpy as np

from ....bus.records import Array
from ....model.scenario import Scenario
from ...continuous.norms import balancing_units
from ...modes import in_even_units

# A scenario keeps its own units while all its sizes are within this factor of 1.
_EVEN_ENOUGH = 32
# Modes that move less than this in a step say nothing about the time scale.
_STILL = 1e-7


@dataclass(frozen=True, eq=False)
class Units:
    """The size of each state, of each node's measurements, of z, of 1/time and of link weights."""

    states: Array
    sensors: tuple[Array, ...]
    output: float = 1.0
    rate: float = 1.0
    weight: float = 1.0
    rescaled: bool = False


def mean_weight(scenario: Scenario) -> float:
    return float(np.mean([link.weight for link in scenario.links] or [1.0]))


def choose_units(scenario: Scenario, E: Array) -> Units:
    A, nodes, step = scenario.plant.A, scenario.nodes, scenario.run.step
    H = np.vstack([scenario.target(node) for node in nodes])
    speeds = np.abs(np.linalg.eigvals(A))
    speeds = speeds[speeds > _STILL / step]
    rate = min(float(np.median(speeds)), 1 / step) if len(speeds) else 0.01 / step
    states = _state_sizes(A / rate, E, np.vstack([H, *(node.C for node in nodes)]))
    sensors = tuple(_sizes(node.C * states) for node in nodes)
    output, weight = float(np.abs(H * states).max(initial=0.0)) or 1.0, mean_weight(scenario)
    sizes = np.concatenate([states, *sensors, [output, rate, weight]])
    if np.abs(np.log(sizes)).max() <= np.log(_EVEN_ENOUGH):
        return Units(np.ones(len(A)), tuple(np.ones(len(node.C)) for node in nodes))
    return Units(states, sensors, output, rate, weight, rescaled=True)


def _sizes(rows: Array) -> Array:
    return np.where(rows.any(axis=1), np.abs(rows).max(axis=1), 1.0)


def _state_sizes(A: Array, E: Array, C: Array) -> Array:
    """First by how each state shows in the outputs C, then evened out against what drives it."""
    A, C, shown = in_even_units(A, C)
    E = E / shown[:, None]
    sizes = shown * balancing_units(A, E / (np.abs(E).max() or 1.0), C)
    return sizes / np.sqrt(sizes.max() * sizes.min())
