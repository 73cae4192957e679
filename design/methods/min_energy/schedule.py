"""The time-varying Riccati gains, as a bounded schedule for each node's first steps."""

import itertools

import numpy as np

from ....agents.gains import Stage
from ....bus.records import Array
from ....model.scenario import Node, Scenario
from ...continuous.sampling import sample_stage
from .riccati import Riccati

MOST_STAGES = 2000
# Of all schedules together, which keeps the gains file to some tens of megabytes.
_MOST_NUMBERS = 1_000_000
_SETTLED = 1e-3


def gain_schedule(
    scenario: Scenario, node: Node, equation: Riccati, steady: Array
) -> tuple[tuple[Stage, ...], bool]:
    """The stages until the gains are within 0.1% of the steady ones, and whether they got there."""
    messages = [edge.W for edge in equation.sensor.edges]
    final = _side_by_side(*equation.gains(steady))
    room = min(MOST_STAGES, _MOST_NUMBERS // (len(scenario.nodes) * max(final.size, 1)))
    stages = []
    for Q in itertools.islice(equation.path(steady, scenario.run.step), room):
        L, K = equation.gains(Q)
        if np.linalg.norm(_side_by_side(L, K) - final) <= _SETTLED * np.linalg.norm(final):
            return tuple(stages), True
        stages.append(sample_stage(scenario, node, L, list(zip(K, messages, strict=True))))
    return tuple(stages), False


def _side_by_side(L: Array, K: list[Array]) -> Array:
    return np.hstack([L, *K])
