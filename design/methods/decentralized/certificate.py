"""The check of decentralized filters, on the plant and all the filters together."""

from collections.abc import Sequence

import numpy as np

from ....agents.gains import Certificate
from ....agents.step import block_diagonal
from ....model.scenario import Scenario
from ...continuous.noise import noise_inputs
from ...continuous.norms import hinf_norm
from ...structured.weights import certified_level
from .inequalities import Solution
from .structure import Subsystem


def certify(
    scenario: Scenario, subsystems: Sequence[Subsystem], solution: Solution, pole_limit: float
) -> Certificate:
    level = max(solution.gammas)
    achieved = level * _normalised_norm(scenario, subsystems, solution)
    bound = certified_level(level, achieved, "raise backoff, or lower pole_limit")
    nodes = {
        scenario.nodes[subsystem.node].name: {
            "holds": [scenario.plant.states[state] for state in subsystem.held],
            "gamma": gamma * (bound / level),
            "fastest_pole": float(np.abs(np.linalg.eigvals(own.A)).max()),
        }
        for subsystem, own, gamma in zip(subsystems, solution.filters, solution.gammas, strict=True)
    }
    details = {"least_gamma": solution.least, "pole_limit": pole_limit, "nodes": nodes}
    return Certificate("hinf", bound, achieved, details)


def _normalised_norm(
    scenario: Scenario, subsystems: Sequence[Subsystem], solution: Solution
) -> float:
    """The H∞ norm with each input divided by the RMS of the levels of the subsystems it enters."""
    A, (E, noises) = scenario.plant.A, noise_inputs(scenario)
    nodes = [scenario.nodes[subsystem.node] for subsystem in subsystems]
    C = np.vstack([node.C for node in nodes])
    D = np.vstack([noises[subsystem.node] for subsystem in subsystems])
    H = np.vstack([scenario.target(n, s.held) for n, s in zip(nodes, subsystems, strict=True)])
    Af, Bf, Cf, Df = (
        block_diagonal([getattr(own, letter) for own in solution.filters]) for letter in "ABCD"
    )
    users, total = np.zeros((2, E.shape[1]))
    for subsystem, gamma in zip(subsystems, solution.gammas, strict=True):
        users[subsystem.inputs] += 1
        total[subsystem.inputs] += gamma**2
    weights = np.sqrt(np.divide(users, total, out=0 * total, where=total > 0))
    return hinf_norm(
        np.block([[A, np.zeros((len(A), len(Af)))], [Bf @ C, Af]]),
        np.vstack([E, Bf @ D]) * weights,
        np.hstack([H - Df @ C, -Cf]),
        -Df @ D * weights,
    )
