"""mosaik: `on_mosaik.py FOLDER MODE:PORT plant` runs the world, which starts a process a node.

The plant runs inside the world's process, which is the quickest place for it.
"""

import sys
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np
from loguru import logger
from workload import FOLDER, MEASUREMENTS, NODES, STEPS, Filter

logger.remove()


class Simulator(mosaik_api_v3.Simulator):
    attributes: ClassVar[list[str]] = []

    def __init__(self) -> None:
        model = {"public": True, "params": ["index"], "attrs": self.attributes}
        super().__init__({"type": "time-based", "models": {"Model": model}})

    def create(self, num: int, model: str, index: int) -> list[dict[str, Any]]:
        self.filter = Filter(index)
        return [{"eid": "entity", "type": model}]


class Plant(Simulator):
    attributes: ClassVar[list[str]] = [f"y{i}" for i in range(NODES)]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self.row = MEASUREMENTS[time].tolist()
        return time + 1

    def get_data(self, outputs: Any) -> dict[str, Any]:
        return {"entity": dict(zip(self.attributes, self.row, strict=True))}


class Node(Simulator):
    attributes: ClassVar[list[str]] = ["y", "first", "second", "state"]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        y, *heard = (next(iter(inputs["entity"][name].values())) for name in self.attributes[:3])
        self.filter.step(y, [np.array(message) for message in heard])
        return time + 1

    def get_data(self, outputs: Any) -> dict[str, Any]:
        return {"entity": {"state": self.filter.state.tolist()}}


def world() -> None:
    import mosaik

    mode, port = sys.argv[2].split(":")
    starters: Any = {
        "Plant": {"python": "__main__:Plant"},
        "Node": {"cmd": f"%(python)s {__file__} {FOLDER} - %(addr)s"},
    }
    settings: Any = {"addr": ("127.0.0.1", int(port)), "start_timeout": 60}
    with mosaik.World(starters, settings, cache=mode == "cached", skip_greetings=True) as world:
        plant = world.start("Plant").Model(index=0)
        nodes = [world.start("Node").Model(index=i) for i in range(NODES)]
        for i, node in enumerate(nodes):
            world.connect(plant, node, (f"y{i}", "y"))
            own = Filter(i)
            for j, port_name in zip(own.neighbours, ("first", "second"), strict=True):
                start = {"state": own.state.tolist()}
                world.connect(
                    nodes[j], node, ("state", port_name), time_shifted=True, initial_data=start
                )
        world.run(until=STEPS, print_progress=False)


if sys.argv[3] == "plant":
    world()
else:
    sys.argv[1:] = [sys.argv[3], "--log-level", "error"]
    mosaik_api_v3.start_simulation(Node())
