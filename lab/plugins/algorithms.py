"""Making a `NodeAlgorithm` a method that scenarios can name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...agents.algorithm import ALGORITHMS, OPTION_PREFIX, NodeAlgorithm, node_model
from ...agents.gains import Incoming, NodeGains, Outgoing
from ...bus.errors import DesignError
from ...bus.records import Array


def register_algorithm(
    name: str, algorithm: type[NodeAlgorithm], options: Mapping[str, Any] | None = None
) -> None:
    """Make the class available as `design.method = name`.

    `options` has the default of each number or matrix that its table in the scenario may set.
    """
    ALGORITHMS[name] = algorithm
    try:
        from pydantic import create_model

        from ...design.method import Design, Method
        from ...design.registry import register_method
        from ...model.tables import Matrix, Table
    except ImportError:
        return  # A light install only runs nodes.

    fields: dict[str, Any] = {
        key: (Matrix if np.ndim(default) else float, default)
        for key, default in (options or {}).items()
    }
    table = create_model("Options", __base__=Table, **fields)
    method = Method(lambda scenario, chosen, _: Design(_nodes(name, scenario, dict(chosen))), table)
    register_method(name, method)


def _nodes(name: str, scenario: Any, options: Mapping[str, Any]) -> tuple[NodeGains, ...]:
    from ...model.sampling import sample_plant

    plant = sample_plant(scenario)
    shared = {OPTION_PREFIX + key: np.array(value, dtype=float) for key, value in options.items()}
    shared |= {"A": plant.Ah, "B": plant.Bh, "Q": plant.Q}
    R, parameters, widths = plant.R, {}, {}
    for node, rows in zip(scenario.nodes, scenario.sensor_rows, strict=True):
        own = shared | {"C": node.C, "R": R[rows, rows], "H": scenario.target(node)}
        senders = [link.sender for link in scenario.links_into(node.name)]
        try:
            first = ALGORITHMS[name](node_model(node.name, senders, own)).message()
        except Exception as error:
            raise DesignError(
                f'node "{node.name}" cannot start: {type(error).__name__}: {error}'
            ) from error
        parameters[node.name], widths[node.name] = own, np.size(first)

    def sized(rows: int, columns: int = 0) -> Array:
        return np.zeros((rows, columns))

    return tuple(
        NodeGains(
            node,
            Phi=sized(0),
            B=sized(0, own["B"].shape[1]),
            G=sized(0, len(own["C"])),
            C=sized(len(own["C"])),
            O=sized(len(own["H"])),
            J=sized(len(own["H"]), len(own["C"])),
            incoming=tuple(
                Incoming(j.sender, sized(0, widths[j.sender]), sized(widths[j.sender]), False)
                for j in scenario.links_into(node)
            ),
            outgoing=tuple(
                Outgoing(link.receiver, sized(widths[node])) for link in scenario.links_from(node)
            ),
            algorithm=name,
            parameters=own,
        )
        for node, own in parameters.items()
    )
