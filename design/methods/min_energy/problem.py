"""The scenario in the paper's terms:

dx/dt = A x + B w,    y_i = C_i x + noise_i v_i,    message = W x̂_j + density × ε
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ....bus.errors import DesignError, InputError
from ....bus.records import Array
from ....model.network import no_such_link
from ....model.scenario import Node, Scenario
from ...continuous.sampling import Ends
from ...structured.weights import checked_weight, narrowed, sensor_noise
from .options import KEY, Options


@dataclass(frozen=True, eq=False)
class Edge:
    """`sender` and `receiver` are positions in the scenario, and `ends` their names."""

    ends: Ends
    sender: int
    receiver: int
    W: Array
    density: float


@dataclass(frozen=True, eq=False)
class Sensor:
    """`weighted` is C' R⁻¹, where R is the noise's intensity. `edges` are those into the node."""

    C: Array
    noise: Array
    weighted: Array
    edges: tuple[Edge, ...]

    @property
    def information(self) -> Array:
        return self.weighted @ self.C


@dataclass(frozen=True, eq=False)
class Problem:
    """P weighs the stacked errors of all nodes."""

    A: Array
    B: Array
    P: Array
    sensors: tuple[Sensor, ...]

    @property
    def edges(self) -> list[Edge]:
        return [edge for sensor in self.sensors for edge in sensor.edges]


def state_problem(scenario: Scenario, options: Options) -> Problem:
    if not scenario.plant.E.any():
        raise DesignError(
            "this method needs a disturbance that drives the plant; add plant.E, or use the "
            'method "tuned"'
        )
    messages = _messages(scenario, options)
    sensors = tuple(_sensor(scenario, node, messages) for node in scenario.nodes)
    P = _weight(scenario, options)
    if not P.any():
        raise DesignError(
            "the weight on the errors is zero, so there is nothing to bound; check H, or for "
            'weight = "consensus" that there are links'
        )
    return Problem(scenario.plant.A, narrowed(scenario.plant.E), P, sensors)


def _sensor(scenario: Scenario, node: Node, messages: dict[Ends, Array]) -> Sensor:
    noise = sensor_noise(node)
    levels = np.linalg.norm(noise, axis=1, keepdims=True)
    if not levels.all() or np.linalg.matrix_rank(noise / levels, 1e-7) < len(noise):
        raise DesignError(
            f'this method needs noise in every measurement, but node "{node.name}" has one, or a '
            "combination, with none; give it a noise_std above zero"
        )
    index = scenario.index
    edges = tuple(
        Edge(ends, index[link.sender], index[node.name], messages[ends], link.model.noise_density)
        for link in scenario.links_into(node.name)
        for ends in [(link.sender, node.name)]
    )
    return Sensor(node.C, noise, np.linalg.solve(noise @ noise.T, node.C).T, edges)


def _messages(scenario: Scenario, options: Options) -> dict[Ends, Array]:
    n = len(scenario.plant.A)

    def checked(W: Array, key: str) -> Array:
        if W.shape[1] != n:
            problem = f"has {W.shape[1]} columns but the plant has {n} states; give {n}"
        elif np.linalg.matrix_rank(W) < len(W):
            problem = "has a row that adds nothing to the others; remove it"
        else:
            return W
        raise InputError(f"{scenario.place}: {key} {problem}")

    common = np.eye(n) if options.W is None else checked(options.W, f"{KEY}.W")
    messages = {(link.sender, link.receiver): common for link in scenario.links}
    for number, table in enumerate(options.link, start=1):
        ends, key = (table.sender, table.receiver), f"{KEY}.link number {number}"
        if ends not in messages:
            problem = no_such_link(*ends, list(scenario.index), scenario.links)
            raise InputError(f"{scenario.place}: {key}: {problem}")
        messages[ends] = checked(table.W, f"{key}: W")
    return messages


def _weight(scenario: Scenario, options: Options) -> Array:
    n, count = len(scenario.plant.A), len(scenario.nodes)
    if isinstance(options.weight, np.ndarray):
        where = f"{scenario.place}: {KEY}.weight"
        return checked_weight(options.weight, n * count, where, "each state of each node")
    if options.weight != "consensus":
        return np.asarray(block_diag(*(H.T @ H for H in map(scenario.target, scenario.nodes))))
    # Half from each direction, which is the usual Laplacian when links go both ways.
    halves = np.zeros((count, count))
    for link in scenario.links:
        halves[scenario.index[link.sender], scenario.index[link.receiver]] = link.weight / 2
    both = halves + halves.T
    return np.kron(np.diag(both.sum(axis=1)) - both, np.eye(n))
