"""The workload of the runtime benchmarks: the `benchmark` plant watched by a two-way ring."""

from typing import Any

from estimesh import lab
from estimesh.model import Scenario
from estimesh.model.sampling import sample_plant


def sensor_ring(nodes: int, steps: int, **network: Any) -> Scenario:
    """Its gains are plain and given, so that no time goes into design."""
    base = lab.load_scenario("benchmark")
    Ah = sample_plant(base).Ah
    sensors = [base.nodes[i % 4].C for i in range(nodes)]
    gains = [{"name": i, "G": 0.005 * C.T, "F": Ah / 3} for i, C in enumerate(sensors)]
    settings = {
        "node": [{"name": i, "C": C, "noise_density": 1} for i, C in enumerate(sensors)],
        "network": {"topology": "ring", **network},
        "design": {"method": "given", "given": {"time": "discrete", "node": gains}},
        "run.duration": steps * base.run.step,
    }
    return lab.override(base, settings)
