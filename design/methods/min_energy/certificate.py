"""The checks of minimum-energy gains: each node's local level, and the whole network's γ."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....agents.step import block_diagonal
from ....bus.records import Array
from ....model.scenario import Scenario
from ...continuous.error_system import error_system
from ...continuous.norms import hinf_norm
from ...continuous.sampling import NetworkGains
from ...structured.weights import LEVEL_TOLERANCE, narrowed, square_root
from .problem import Problem
from .riccati import Riccati


def network_norm(scenario: Scenario, problem: Problem, gains: NetworkGains) -> float:
    """The H∞ norm to the error weighted by P, from all noise, with w counted once for each node."""
    count, own = len(problem.sensors), []
    for sensor, L in zip(problem.sensors, gains.G, strict=True):
        links = (gains.K[edge.ends] * edge.density for edge in sensor.edges)
        own.append(narrowed(np.hstack([L @ sensor.noise, *links])))
    B = np.hstack([np.tile(problem.B, (count, 1)) / math.sqrt(count), block_diagonal(own)])
    return hinf_norm(error_system(scenario, gains).A, B, square_root(problem.P))


def local_norm(equation: Riccati, Q: Array) -> float:
    """At most 1 if the gains from Q give the node its local level."""
    sensor, design, (L, K) = equation.sensor, equation.design, equation.gains(Q)
    links = list(zip(sensor.edges, design.trust, K, strict=True))
    loop = equation.A - L @ sensor.C - sum(gain @ edge.W for edge, _, gain in links)
    heard = (Q @ edge.W.T @ square_root(trust) for edge, trust, _ in links)
    inputs = np.hstack([equation.B, L @ sensor.noise, *heard])
    return math.sqrt(design.rho + sum(design.tau)) * hinf_norm(loop, inputs, np.eye(len(Q)))


def node_figures(
    scenario: Scenario, equations: Sequence[Riccati], local_norms: Sequence[float]
) -> dict[str, Any]:
    """`sensitivity` is the least eigenvalue of Z̄ over the node's links: more is more tolerant."""
    figures = {}
    for node, equation, norm in zip(scenario.nodes, equations, local_norms, strict=True):
        design, edges = equation.design, equation.sensor.edges
        tolerances = [
            max(tau * (1 / float(np.linalg.norm(trust, 2)) - edge.density**2), 0.0)
            for edge, tau, trust in zip(edges, design.tau, design.trust, strict=True)
        ]
        holds = norm <= 1 + LEVEL_TOLERANCE
        figures[node.name] = {
            "local_gamma": max(norm, 1.0) / math.sqrt(design.rho) if holds else None,
            "sensitivity": min(tolerances, default=None),
        }
    return figures
