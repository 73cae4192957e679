"""A bare blocking loop with no barrier: `on_pyzmq.py FOLDER MODE ROLE`. It records nothing."""

import sys

import msgpack
import numpy as np
import zmq
from workload import FOLDER, MEASUREMENTS, NODES, STEPS, Filter

context = zmq.Context()


def listen(name: str) -> zmq.Socket:
    socket = context.socket(zmq.PULL)
    socket.bind(f"ipc://{FOLDER}/{name}")
    return socket


def connect(name: str) -> zmq.Socket:
    socket = context.socket(zmq.PUSH)
    socket.reconnect_ivl = 5
    socket.connect(f"ipc://{FOLDER}/{name}")
    return socket


def plant() -> None:
    roll_call, feeds = listen("plant"), [connect(f"y{i}") for i in range(NODES)]
    for _ in feeds:
        roll_call.recv()
    for step, row in enumerate(MEASUREMENTS.tolist()):
        for feed, y in zip(feeds, row, strict=True):
            feed.send(msgpack.packb((step, y)))
    for _ in feeds:
        roll_call.recv()


def node(index: int) -> None:
    own = Filter(index)
    feed, roll_call = listen(f"y{index}"), connect("plant")
    incoming = [listen(f"{j}-{index}") for j in own.neighbours]
    outgoing = [connect(f"{index}-{j}") for j in own.neighbours]
    roll_call.send(b"ready")
    for step in range(STEPS):
        frame = msgpack.packb((step, own.state.tobytes()))
        for socket in outgoing:
            socket.send(frame)
        y = msgpack.unpackb(feed.recv())[1]
        own.step(y, [np.frombuffer(msgpack.unpackb(socket.recv())[1]) for socket in incoming])
    for socket in outgoing:  # Closing before the neighbours are done could lose the last frame.
        socket.send(b"")
    incoming[0].poll(200)
    roll_call.send(b"done")
    context.destroy(linger=1000)


if sys.argv[3] == "plant":
    plant()
else:
    node(int(sys.argv[3]))
