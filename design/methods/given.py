"""`given`: gains that were designed elsewhere, for nodes that each keep the whole state.

continuous:  dw/dt = A w + B u + G v + Σ_j K_j W_j (w_j − w),    z_hat = H w
discrete:       w+ = A w + B u + G v + Σ_j K_j W_j (w_j − w),    z_hat = H w + J v

v = y − C w. A node's F stands for K_j = F times the link's weight, on links without their own K.
"""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from ...agents.gains import Certificate, Stage
from ...bus.errors import DesignError, InputError, suggest
from ...bus.records import Array
from ...model.network import no_such_link
from ...model.sampling import sample_plant
from ...model.scenario import Node, Scenario
from ...model.tables import Matrix, Name, Table
from ..continuous.error_system import error_system
from ..continuous.noise import noise_inputs
from ..continuous.norms import discrete_norms
from ..continuous.sampling import Ends, NetworkGains, assemble_nodes, sample_network
from ..method import Design, Method, Progress

# Norms take dense factorisations of the whole network's error system.
_MOST_STATES_JUDGED = 500


class NodeOptions(Table):
    name: Name
    G: Matrix | None = None
    F: Matrix | None = None
    J: Matrix | None = None


class LinkOptions(Table):
    sender: Name = Field(alias="from")
    receiver: Name = Field(alias="to")
    K: Matrix
    W: Matrix | None = None


class Options(Table):
    time: Literal["continuous", "discrete"] | None = None
    node: list[NodeOptions] = Field(default_factory=list)
    link: list[LinkOptions] = Field(default_factory=list)


def design(scenario: Scenario, options: Options, progress: Progress) -> Design:
    continuous = options.time == "continuous" if options.time else scenario.plant.continuous
    if not (options.node or options.link):
        raise DesignError(
            "the scenario gives no gains; add a [[design.given.node]] table with the name and G "
            "of each node"
        )
    try:
        gains, J = _read(scenario, options, continuous)
    except InputError as error:
        raise InputError(f"{scenario.place}: design.given.{error}") from None
    if continuous:
        nodes = sample_network(scenario, gains)
    else:
        scenario_in_steps = _in_steps(scenario)
        A, B = scenario_in_steps.plant.A, scenario_in_steps.plant.B
        stages = [
            Stage(G, tuple(gains.K[ends] for ends in gains.into(scenario, node)))
            for node, G in zip(scenario.nodes, gains.G, strict=True)
        ]
        plain = assemble_nodes(scenario, gains, A, B, stages)
        nodes = tuple(replace(node, J=direct) for node, direct in zip(plain, J, strict=True))
    return Design(nodes, _certificate(scenario, gains, J, continuous))


def _read(
    scenario: Scenario, options: Options, continuous: bool
) -> tuple[NetworkGains, list[Array]]:
    if continuous and not scenario.plant.continuous:
        raise InputError('time is "continuous" but the plant is discrete; give discrete gains')
    tables: dict[str, NodeOptions] = {}
    for table in options.node:
        if table.name not in scenario.index:
            raise InputError(
                f'node: there is no node "{table.name}"; {suggest(table.name, scenario.index)}'
            )
        if tables.setdefault(table.name, table) is not table:
            raise InputError(f'node "{table.name}" is there twice; keep one')
    G, J, K, n = [], [], {}, len(scenario.plant.A)
    for node in scenario.nodes:
        table = tables.get(node.name) or NodeOptions(name=node.name)
        gain, direct = _sensor_gains(scenario, node, table, continuous)
        G.append(gain)
        J.append(direct)
        if table.F is not None:
            F = _shaped(table.F, (n, n), f'node "{node.name}": F', "state", "state")
            K |= {(j.sender, node.name): j.weight * F for j in scenario.links_into(node.name)}
    own_K, W = _link_gains(scenario, options.link)
    return NetworkGains(G, K | own_K, W), J


def _sensor_gains(
    scenario: Scenario, node: Node, table: NodeOptions, continuous: bool
) -> tuple[Array, Array]:
    where, (measured, n) = f'node "{node.name}"', node.C.shape
    G, J = np.zeros((n, measured)), np.zeros((len(scenario.target(node)), measured))
    if not measured and not (table.G is None and table.J is None):
        raise InputError(f"{where} is a relay with no sensor; leave out its G and J")
    if measured and table.G is None:
        raise InputError(f"{where}: G is missing; add it, as a {n}×{measured} matrix")
    if continuous and table.J is not None:
        raise InputError(f'{where}: J is only for time = "discrete"; leave it out')
    if table.G is not None:
        G = _shaped(table.G, G.shape, f"{where}: G", "state", "row of the node's C")
    if table.J is not None:
        J = _shaped(table.J, J.shape, f"{where}: J", "row of H", "row of the node's C")
    return G, J


def _link_gains(
    scenario: Scenario, tables: list[LinkOptions]
) -> tuple[dict[Ends, Array], dict[Ends, Array]]:
    K, W, n = {}, {}, len(scenario.plant.A)
    known = {(link.sender, link.receiver) for link in scenario.links}
    for table in tables:
        ends, width = (table.sender, table.receiver), n if table.W is None else len(table.W)
        where = f'link "{table.sender}" to "{table.receiver}"'
        if ends not in known:
            raise InputError(f"link: {no_such_link(*ends, list(scenario.index), scenario.links)}")
        if ends in K:
            raise InputError(f"{where} is there twice; keep one")
        if table.W is not None:
            W[ends] = _shaped(table.W, (width, n), f"{where}: W", "value sent", "state")
        K[ends] = _shaped(table.K, (n, width), f"{where}: K", "state", "value sent")
    return K, W


def _shaped(matrix: Array, shape: tuple[int, ...], where: str, row: str, column: str) -> Array:
    # A flat list has no direction of its own, so it can be the column that is needed.
    if len(matrix) == 1 and matrix.T.shape == shape:
        return matrix.T
    if matrix.shape != shape:
        each = f"give a row for each {row} and a column for each {column}"
        raise InputError(
            f"{where} is {matrix.shape[0]}×{matrix.shape[1]} but must be {shape[0]}×{shape[1]}; "
            + ("transpose it" if matrix.T.shape == shape else each)
        )
    return matrix


def _in_steps(scenario: Scenario) -> Scenario:
    """The same scenario with its plant sampled."""
    sampled = sample_plant(scenario)
    plant = replace(scenario.plant, A=sampled.Ah, B=sampled.Bh, E=sampled.Ew, continuous=False)
    rows = zip(scenario.nodes, scenario.sensor_rows, strict=True)
    return replace(scenario, plant=plant, nodes=tuple(replace(n, D=sampled.Dw[r]) for n, r in rows))


def _certificate(
    scenario: Scenario, gains: NetworkGains, J: list[Array], continuous: bool
) -> Certificate:
    """No guarantee was designed for, so the true norms go in the details."""
    details: dict[str, Any] = {"time": "continuous" if continuous else "discrete"}
    details |= {"h2_norm": None, "hinf_norm": None}
    notes = []
    if unused := [j for j in scenario.links if (j.sender, j.receiver) not in gains.K]:
        notes.append(
            f"Links without a K or an F carry nothing: {len(unused)} of {len(scenario.links)}, "
            f'such as "{unused[0].sender}" to "{unused[0].receiver}".'
        )
    if len(scenario.nodes) * len(scenario.plant.A) > _MOST_STATES_JUDGED:
        notes.append(f"Norms are worked out only up to {_MOST_STATES_JUDGED} states in all.")
        return Certificate(details=details, notes=tuple(notes))
    with np.errstate(all="ignore"):
        if continuous:
            system = error_system(scenario, gains)
            h2, hinf = system.norm("h2"), system.norm("hinf")
        else:
            h2, hinf = _sampled_norms(scenario, gains, J)
    if math.isfinite(h2 + hinf):
        details |= {"h2_norm": h2, "hinf_norm": hinf}
    else:
        notes.append("With these gains the error does not decay, even over perfect links.")
    return Certificate(details=details, notes=tuple(notes))


def _sampled_norms(scenario: Scenario, gains: NetworkGains, J: list[Array]) -> tuple[float, float]:
    in_steps = _in_steps(scenario)
    system, direct = error_system(in_steps, gains), np.asarray(block_diag(*J))
    C = system.C - direct @ block_diag(*(node.C for node in scenario.nodes))
    h2, hinf = discrete_norms(system.A, system.B, C, -direct @ np.vstack(noise_inputs(in_steps)[1]))
    # A continuous d of 1, held over a step, is a sampled noise of √step.
    return h2, hinf * (math.sqrt(scenario.run.step) if scenario.plant.continuous else 1.0)


METHOD = Method(design, Options)
