"""From continuous gains to discrete nodes, for filters in which each node keeps the whole state:

    dw_i/dt = A w_i + B u + G_i (y_i − C_i w_i) + Σ_j K_ji (W_ji w_j − W_ji w_i)

Over a step the innovation is held and full-state messages follow the model, so that the sampled
error does not depend on the plant's state. For a partial message the difference is held too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...agents.gains import Incoming, NodeGains, Outgoing, Stage
from ...bus.errors import DesignError
from ...bus.records import Array
from ...model.sampling import driven_response, hold
from ...model.scenario import Node, Scenario

# A link's sender and receiver.
Ends = tuple[str, str]


@dataclass(frozen=True, eq=False)
class NetworkGains:
    """G for each node, in the scenario's order, and K for each link that is used.

    A link without a W carries the whole state.
    """

    G: Sequence[Array]
    K: Mapping[Ends, Array]
    W: Mapping[Ends, Array] = field(default_factory=dict)

    def message(self, ends: Ends) -> Array:
        """The link's W."""
        return self.W[ends] if ends in self.W else np.eye(len(self.K[ends]))

    def into(self, scenario: Scenario, node: Node) -> list[Ends]:
        pairs = ((link.sender, node.name) for link in scenario.links_into(node.name))
        return [ends for ends in pairs if ends in self.K]


def sample_network(scenario: Scenario, gains: NetworkGains) -> tuple[NodeGains, ...]:
    """The nodes for the scenario's step. Raises `DesignError` if they overflow within it."""
    with np.errstate(all="ignore"):
        Phi, B = hold(scenario.plant.A, scenario.plant.B, scenario.run.step)
    return assemble_nodes(scenario, gains, Phi, B, sample_stages(scenario, gains))


def sample_stages(scenario: Scenario, gains: NetworkGains) -> tuple[Stage, ...]:
    """Each node's discrete G and K: one step of its `schedule`, if the gains vary with time."""
    return tuple(
        sample_stage(scenario, node, G, [(gains.K[e], gains.message(e)) for e in links])
        for node, G in zip(scenario.nodes, gains.G, strict=True)
        for links in [gains.into(scenario, node)]
    )


def sample_stage(
    scenario: Scenario, node: Node, G: Array, links: Sequence[tuple[Array, Array]]
) -> Stage:
    """One node's discrete gains, from its G and the (K, W) of its links in order of sender."""
    A, h = scenario.plant.A, scenario.run.step
    with np.errstate(all="ignore"):
        local = A - G @ node.C - sum(K @ W for K, W in links)

        def held(gain: Array) -> Array:
            return driven_response(local, gain, np.zeros((gain.shape[1],) * 2), h)

        sampled = [driven_response(local, K, A, h) if _whole(W) else held(K) for K, W in links]
        stage = Stage(held(G), tuple(sampled))
    if not all(np.isfinite(matrix).all() for matrix in (stage.G, *stage.K)):
        raise DesignError(
            f'the filter of node "{node.name}" overflows within one step of {h:g} s; '
            "shorten run.step, or lower the gains",
            "solver",
        )
    return stage


def assemble_nodes(
    scenario: Scenario, gains: NetworkGains, Phi: Array, B: Array, stages: Sequence[Stage]
) -> tuple[NodeGains, ...]:
    """Nodes with the links and messages of `gains`, and the discrete gains of `stages`."""
    nodes = []
    for node, stage in zip(scenario.nodes, stages, strict=True):
        incoming = tuple(
            Incoming(ends[0], K, gains.message(ends), _whole(gains.message(ends)))
            for ends, K in zip(gains.into(scenario, node), stage.K, strict=True)
        )
        outgoing = tuple(
            Outgoing(link.receiver, gains.message((node.name, link.receiver)))
            for link in scenario.links_from(node.name)
            if (node.name, link.receiver) in gains.K
        )
        O = scenario.target(node)
        J = np.zeros((len(O), len(node.C)))
        nodes.append(NodeGains(node.name, Phi, B, stage.G, node.C, O, J, incoming, outgoing))
    return tuple(nodes)


def _whole(W: Array) -> bool:
    return np.array_equal(W, np.eye(W.shape[1]))
