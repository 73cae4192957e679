"""All noise as one unit white d: dx/dt = A x + E d, y_i = C_i x + D_i d."""

import numpy as np

from ...bus.records import Array
from ...model.scenario import Scenario


def noise_inputs(scenario: Scenario) -> tuple[Array, tuple[Array, ...]]:
    """E and each node's D: the plant's own columns, then one for each sensor's own noise.

    For a discrete plant they describe one sample. Without any noise there is one column of zeros.
    """
    plant = scenario.plant
    levels = np.concatenate([node.noise_density for node in scenario.nodes])
    if not plant.continuous:
        levels = levels / np.sqrt(scenario.run.step)
    own = np.diag(levels)[:, levels > 0]
    if not (own.size or plant.E.size):
        own = np.zeros((len(levels), 1))
    D = np.hstack([np.vstack([node.D for node in scenario.nodes]), own])
    E = np.hstack([plant.E, np.zeros((len(plant.A), own.shape[1]))])
    return E, tuple(D[rows] for rows in scenario.sensor_rows)
