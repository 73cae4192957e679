"""Sockets between the processes of one run: files in a folder that only its user can enter."""

import os

import zmq

_LONGEST_SOCKET_PATH = 90


def socket_prefix(folder: str) -> str:
    """What comes before the name of a socket in `folder`."""
    if len(os.fsencode(folder)) > _LONGEST_SOCKET_PATH:
        # A socket's path holds about 100 bytes, but it may be relative.
        os.chdir(folder)
        folder = "."
    return f"ipc://{folder}/"


class LocalSockets:
    """Queues have no limit of their own, as the plant's bounded lead already bounds them."""

    def __init__(self, folder: str, count: int) -> None:
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, count + 8)
        self._prefix = socket_prefix(folder)

    def listen(self, name: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.PULL)
        socket.rcvhwm = 0
        socket.bind(self._prefix + name)
        return socket

    def connect(self, name: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.PUSH)
        socket.sndhwm = 0
        socket.connect(self._prefix + name)
        return socket
