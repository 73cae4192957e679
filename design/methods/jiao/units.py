"""Units to design in. The paper's identity matrices assume that everything is of size about 1."""

from dataclasses import dataclass

import numpy as np

from ....bus.records import Array
from ....model.scenario import Scenario
from ...modes import balance_groups

# A scenario keeps its own units while all its sizes are within this factor of 1.
_EVEN_ENOUGH = 32
# Modes that move less than this in a step say nothing about the time scale.
_STILL = 1e-7
_NEGLIGIBLE = 1e-14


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


def choose_units(scenario: Scenario) -> Units:
    A, nodes, step = scenario.plant.A, scenario.nodes, scenario.run.step
    H = np.vstack([scenario.target(node) for node in nodes])
    speeds = np.abs(np.linalg.eigvals(A))
    speeds = speeds[speeds > _STILL / step]
    rate = min(float(np.median(speeds)), 1 / step) if len(speeds) else 0.01 / step
    states = _state_sizes(A / rate, H, np.vstack([node.C for node in nodes]))
    sensors = tuple(_sizes(node.C * states) for node in nodes)
    output, weight = float(np.abs(H * states).max(initial=0.0)) or 1.0, mean_weight(scenario)
    sizes = np.concatenate([states, *sensors, [output, rate, weight]])
    if np.abs(np.log(sizes)).max() <= np.log(_EVEN_ENOUGH):
        return Units(np.ones(len(A)), tuple(np.ones(len(node.C)) for node in nodes))
    return Units(states, sensors, output, rate, weight, rescaled=True)


def _sizes(rows: Array) -> Array:
    return np.where(rows.any(axis=1), np.abs(rows).max(axis=1), 1.0)


def _state_sizes(A: Array, H: Array, C: Array) -> Array:
    """Balanced within each group of states that all drive each other, then group against group.

    The second part is a least-squares fit that brings the logarithm of each link between groups,
    sensors and z near zero. Its result does not depend on the units that it starts from.
    """
    group, sizes = balance_groups(A)
    count = group.max() + 1
    rows = np.abs(np.vstack([A / sizes[:, None], H, C]) * sizes)
    owners = np.concatenate([group, np.full(len(H), count), count + 1 + np.arange(len(C))])
    links = np.zeros((count + 1 + len(C),) * 2)
    np.maximum.at(links, (owners[:, None], group), rows)
    present = links > _NEGLIGIBLE * links.max(axis=1, keepdims=True)
    np.fill_diagonal(present, False)
    logs, either = np.log(np.where(present, links, 1.0)), 1.0 * present + present.T
    fit = np.linalg.lstsq(np.diag(either.sum(axis=1)) - either, logs.sum(1) - logs.sum(0))[0]
    sizes = sizes * np.exp(fit[group])
    return sizes / np.sqrt(sizes.max() * sizes.min())
