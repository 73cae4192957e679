"""`centralized`: the baseline, one steady Kalman filter that reads every sensor at once."""

import math
import warnings

import numpy as np
from scipy.linalg import solve_continuous_are, solve_triangular

from ...agents.gains import Certificate, NodeGains
from ...bus.errors import DesignError
from ...bus.records import Array
from ...model.sampling import sample_plant
from ...model.scenario import Scenario
from ...model.tables import Table
from ..assumptions import require_detectable
from ..continuous.noise import noise_inputs
from ..continuous.norms import h2_norm
from ..kalman import Kalman, steady_kalman
from ..method import Design, Method, Progress
from ..modes import hidden_modes

_MOST_STATES = 1000
_MOST_ENTRIES = 20_000_000
# The continuous Riccati equation takes far longer than the filter itself.
_MOST_STATES_CERTIFIED = 200


def design(scenario: Scenario, options: Table, progress: Progress) -> Design:
    _require_room(scenario)
    require_detectable(scenario)
    plant = sample_plant(scenario)
    # Rounding alone can make a mode that sampling hides look visible to the Riccati equation.
    hidden = hidden_modes(plant.Ah, plant.C, continuous=False)
    kalman = None if hidden else steady_kalman(plant)
    if kalman is None:
        raise DesignError(
            f"the sensors do not detect the plant from samples {scenario.run.step:g} s apart, or "
            "only barely; add a sensor, or change run.step if it is a multiple of half the period "
            "of an oscillation"
        )
    H = np.vstack([scenario.target(node) for node in scenario.nodes])
    names = tuple(scenario.index)
    node = NodeGains(
        "centralized", plant.Ah, plant.Bh, kalman.G, plant.C, H, H @ kalman.M, serves=names
    )
    return Design((node,), _certificate(scenario, kalman, plant.C, H))


def _require_room(scenario: Scenario) -> None:
    n, measured = len(scenario.plant.A), sum(len(node.C) for node in scenario.nodes)
    outputs = sum(len(scenario.target(node)) for node in scenario.nodes)
    if n > _MOST_STATES or (outputs + measured) * (n + measured) > _MOST_ENTRIES:
        raise DesignError(
            f"the problem is too large for one filter, with {n:,} states, {measured:,} "
            f'measurements and {outputs:,} outputs; use "cooperative", whose nodes hold only a '
            "few states each",
            "too-large",
        )


def _certificate(scenario: Scenario, kalman: Kalman, C: Array, H: Array) -> Certificate:
    """The H2 norm to every node's output H, and to the plant's own output counted once."""
    plant = scenario.plant
    if not plant.continuous:
        norms = [math.sqrt(max(np.sum(z @ kalman.filtered * z), 0.0)) for z in (H, plant.H)]
    elif len(plant.A) > _MOST_STATES_CERTIFIED:
        return _no_figure(f"it is worked out only up to {_MOST_STATES_CERTIFIED} states")
    else:
        E, noises = noise_inputs(scenario)
        D = np.vstack(noises)
        G = _kalman_bucy_gain(plant.A, E, C, D)
        norms = [] if G is None else [h2_norm(plant.A - G @ C, E - G @ D, z) for z in (H, plant.H)]
    if not norms or math.isinf(norms[0]):
        return _no_figure("it needs noise in every measurement, and in every undamped mode")
    return Certificate("h2", norms[0], norms[0], {"single_filter_h2": norms[1]})


def _no_figure(reason: str) -> Certificate:
    return Certificate(notes=(f"The Kalman-Bucy filter's H2 norm is left out: {reason}.",))


def _kalman_bucy_gain(A: Array, E: Array, C: Array, D: Array) -> Array | None:
    if not len(C):
        return C.T
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The caller recomputes the norm from the gain.
            root = np.linalg.cholesky(D @ D.T)
            C, D = (solve_triangular(root, rows, lower=True) for rows in (C, D))
            # Take out the part of the process noise that the sensors share.
            shared, seen = E @ D.T, np.linalg.qr(C).R
            own = E - shared @ D
            P = solve_continuous_are((A - shared @ C).T, seen.T, own @ own.T, np.eye(len(seen)))
            return solve_triangular(root.T, C @ P + shared.T).T
    except ValueError:
        return None


METHOD = Method(design)
