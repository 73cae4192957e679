"""The plant process in virtual time. It is open loop, so it sends blocks and runs ahead."""

import pickle
from dataclasses import dataclass

import msgpack
import numpy as np

from ...bus.local import LocalSockets
from ...bus.records import from_data
from ..plant import PlantModel, PlantSimulator
from .launcher_link import LauncherLink


@dataclass(frozen=True)
class Feed:
    """The rows of y that go to the node listening at `address`."""

    address: str
    rows: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PlantJob:
    model: PlantModel
    seed: int
    steps: int
    block_steps: int
    blocks_ahead: int
    folder: str
    feeds: tuple[Feed, ...]
    sensors: bytes | None = None


def serve(link: LauncherLink) -> None:
    job = from_data(PlantJob, link.receive(), "the plant's job")
    if job.sensors:
        pickle.loads(job.sensors)  # This registers the functions of the user's sensors.
    simulator = PlantSimulator(job.model, [job.seed])
    sockets = LocalSockets(job.folder, len(job.feeds))
    link.send("ready")
    link.receive()
    feeds = [(sockets.connect(feed.address), list(feed.rows)) for feed in job.feeds]
    pack = msgpack.Packer().pack
    for number, first in enumerate(range(0, job.steps, job.block_steps)):
        if number >= job.blocks_ahead:
            link.receive()  # The launcher has stored one more block.
        count = min(job.block_steps, job.steps - first)
        block = simulator.next_block(count)
        for socket, rows in feeds:
            samples = np.hstack([block.y[:, rows, 0], block.u])
            socket.send(pack((count, samples.astype("<f8").tobytes())))
        link.send("block", block)
    link.send("done")
    link.wait_for_dismissal()
