"""The workload of the runtime benchmarks: the `benchmark` plant watched by a two-way ring."""

from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from estimesh import lab
from estimesh.model import Scenario
from estimesh.model.sampling import sample_plant


def sensor_ring(nodes: int, steps: int, **network: Any) -> Scenario:
    """Its gains are plain and given, so that no time goes into design."""
    base = lab.load_scenario("benchmark")
    Ah = sample_plant(base).Ah
    # With G along P C', P is a Lyapunov matrix for every node at once, so any ring is stable.
    P = solve_discrete_lyapunov(Ah, 1e-4 * np.eye(6))
    sensors = [base.nodes[i % 4].C for i in range(nodes)]
    gains = [{"name": i, "G": 0.01 * P @ C.T, "F": Ah / 3} for i, C in enumerate(sensors)]
    settings = {
        "node": [{"name": i, "C": C, "noise_density": 1} for i, C in enumerate(sensors)],
        "network": {"topology": "ring", **network},
        "design": {"method": "given", "given": {"time": "discrete", "node": gains}},
        "run.duration": steps * base.run.step,
    }
    return lab.override(base, settings)
