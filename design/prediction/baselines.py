"""The two figures that frame every result: the best possible error, and that of no filter."""

import math

import numpy as np

from ...agents.gains import Gains
from ...bus.records import Array
from ...model.sampling import sample_plant
from ...model.scenario import Scenario
from ..kalman import steady_kalman
from ..lyapunov import lyapunov

MOST_STATES = 500


def limit_rms_error(scenario: Scenario, gains: Gains | None = None) -> float | None:
    """The error if every node had a Kalman filter fed by all sensors at once.

    With `gains`, partial-state nodes count only the outputs that they estimate. None if the
    sensors do not detect the plant, or if it has more than 500 states.
    """
    if len(scenario.plant.A) > MOST_STATES:
        return None
    kalman = steady_kalman(sample_plant(scenario))
    return None if kalman is None else _rms_error(scenario, gains, kalman.filtered)


def unfiltered_rms_error(scenario: Scenario, gains: Gains | None = None) -> float | None:
    """The error of estimating zero. None if the plant is not stable, or as large as above."""
    if len(scenario.plant.A) > MOST_STATES:
        return None
    plant = sample_plant(scenario)
    solver = lyapunov(plant.Ah)
    return None if solver is None else _rms_error(scenario, gains, solver.solve(plant.Q))


def _rms_error(scenario: Scenario, gains: Gains | None, covariance: Array) -> float | None:
    held = {name: node.states for node in gains.nodes for name in node.served} if gains else {}
    targets = [scenario.target(node, held.get(node.name)) for node in scenario.nodes]
    # Most nodes share the plant's H.
    distinct = {id(H): H for H in targets}
    squares = {key: float(np.sum(H @ covariance * H)) for key, H in distinct.items()}
    total = sum(squares[id(H)] for H in targets)
    return math.sqrt(max(total, 0.0)) if math.isfinite(total) else None
