"""What methods assume of a scenario. Each check raises a `DesignError` that names the culprit."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..bus.errors import DesignError
from ..bus.records import Array
from ..model.scenario import Node, Plant, Scenario
from .modes import HiddenMode, hidden_modes

# Larger plants would take many seconds, so only their states with no route to a sensor are checked.
_MOST_STATES_CHECKED = 600
_MOST_NAMED = 4


def require_continuous(scenario: Scenario) -> None:
    if not scenario.plant.continuous:
        raise DesignError(
            'this method needs a continuous plant, but plant.time is "discrete"; '
            'use the method "tuned", "centralized" or "given"'
        )


def require_detectable(scenario: Scenario) -> None:
    """All sensors together see every mode that does not decay."""
    if mode := _undetectable_mode(scenario.plant, scenario.nodes):
        raise DesignError(
            f"the plant is not detectable: no sensor sees {mode}, which does not decay; "
            "add a sensor that measures it"
        )


def require_strongly_connected(scenario: Scenario) -> None:
    """Every node hears every other, directly or through others."""
    groups = _deaf_groups(scenario)
    inside = {node.name for node in groups[0]}
    if outside := [node.name for node in scenario.nodes if node.name not in inside]:
        raise DesignError(
            f"the graph is not strongly connected: {_nodes([n.name for n in groups[0]])} cannot "
            f"hear {_nodes(outside)}, even through others; add an edge such as "
            f'["{outside[0]}", "{groups[0][0].name}"] to network.edges, or use the method "tuned"'
        )


def require_reachable_sensors(scenario: Scenario) -> None:
    """The sensors that each node hears, directly or through others, detect the plant."""
    require_detectable(scenario)
    # Every other node hears all that one of these groups hears.
    for group in _deaf_groups(scenario):
        if len(group) < len(scenario.nodes) and (mode := _undetectable_mode(scenario.plant, group)):
            raise DesignError(
                f"{_nodes([node.name for node in group])} cannot detect the plant: no sensor "
                f"within reach sees {mode}, which does not decay; add an edge to "
                f'"{group[0].name}" from a node that measures it'
            )


def _deaf_groups(scenario: Scenario) -> list[list[Node]]:
    """The groups of nodes that all hear each other, and nobody else."""
    ends = [(scenario.index[link.sender], scenario.index[link.receiver]) for link in scenario.links]
    senders, receivers = np.array(ends, dtype=np.int32).reshape(-1, 2).T
    graph = csr_array((np.ones(len(ends)), (senders, receivers)), (len(scenario.nodes),) * 2)
    _, group = connected_components(graph, connection="strong")
    hearing = set(group[receivers][group[senders] != group[receivers]])
    groups: dict[int, list[Node]] = {}
    for node, number in zip(scenario.nodes, group, strict=True):
        if number not in hearing:
            groups.setdefault(number, []).append(node)
    return list(groups.values())


def _undetectable_mode(plant: Plant, nodes: Sequence[Node]) -> str | None:
    A, C, states = plant.A, np.vstack([node.C for node in nodes]), np.arange(len(plant.A))
    if len(A) > _MOST_STATES_CHECKED:
        states = _states_without_route(A, C)
        if len(states) > _MOST_STATES_CHECKED:
            return None
        A, C = A[np.ix_(states, states)], C[:, states]
    modes = hidden_modes(A, C, continuous=plant.continuous)
    return _describe(modes[0], [plant.states[state] for state in states]) if modes else None


def _states_without_route(A: Array, C: Array) -> Array:
    """The states that neither are measured nor drive a measured one, however indirectly."""
    n = len(A)
    driven_by = np.zeros((n + 1, n + 1), dtype=bool)
    driven_by[:n, :n], driven_by[n, :n] = A != 0, C.any(axis=0)
    reached = breadth_first_order(csr_array(driven_by), n, return_predecessors=False)
    return np.setdiff1d(np.arange(n), reached)


def _describe(mode: HiddenMode, states: Sequence[str]) -> str:
    share = np.linalg.norm(np.linalg.qr(mode.vectors)[0], axis=1)
    share = (share / share.max()).round(6)
    main = [
        states[state]
        for state in map(int, np.argsort(-share, kind="stable"))
        if share[state] >= 0.3
    ]
    real, imaginary = round(mode.eigenvalue.real, 7) + 0.0, round(abs(mode.eigenvalue.imag), 7)
    value = f"{real:.4g} ± {imaginary:.4g}j" if imaginary else f"{real:.4g}"
    return f"the mode with eigenvalue {value} (mainly {_listed('state', main)})"


def _nodes(names: Sequence[str]) -> str:
    return _listed("node", names)


def _listed(noun: str, names: Sequence[str]) -> str:
    shown = ", ".join(f'"{name}"' for name in names[:_MOST_NAMED])
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"{noun}{'s' if len(names) > 1 else ''} {shown}{more}"
