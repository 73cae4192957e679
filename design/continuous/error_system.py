"""The assembled error system of a network of full-state filters, on which designs are judged.

de/dt = A e + B d,   z − z_hat = C e,   with e stacking x − w_i over the nodes
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ...bus.records import Array
from ...model.scenario import Scenario
from .noise import noise_inputs
from .norms import h2_norm, hinf_norm
from .sampling import NetworkGains


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    A: Array
    B: Array
    C: Array

    def norm(self, kind: str) -> float:
        """The "h2" or "hinf" norm, which is infinite if the error does not decay."""
        return (h2_norm if kind == "h2" else hinf_norm)(self.A, self.B, self.C)


def error_system(scenario: Scenario, gains: NetworkGains) -> ErrorSystem:
    """Over perfect links. It holds for a discrete plant too, with e+ in place of de/dt."""
    A, nodes = scenario.plant.A, scenario.nodes
    E, noises = noise_inputs(scenario)
    blocks = np.zeros((len(nodes), len(A), len(nodes), len(A)))
    for i, (node, G) in enumerate(zip(nodes, gains.G, strict=True)):
        blocks[i, :, i] = A - G @ node.C
        for ends in gains.into(scenario, node):
            coupling = gains.K[ends] @ gains.message(ends)
            blocks[i, :, i] -= coupling
            blocks[i, :, scenario.index[ends[0]]] += coupling
    return ErrorSystem(
        blocks.reshape(len(nodes) * len(A), -1),
        np.vstack([E - G @ D for G, D in zip(gains.G, noises, strict=True)]),
        np.asarray(block_diag(*(scenario.target(node) for node in nodes))),
    )
