"""A child's line to its launcher: msgpack over standard input and output.

The launcher closes standard input to say that all data has arrived, and the system closes it if
the launcher is killed. Either way the child leaves at once, so none can stay behind.
"""

import os
import queue
import resource
import select
import shutil
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import msgpack

from ...bus.records import to_data

_HEARTBEAT_SECONDS = 0.5


def peak_rss_mb() -> float:
    try:
        # Linux carries ru_maxrss over from the parent; this figure is the process's own.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


class LauncherLink:
    """Sends heartbeats that tell `progress()`, so that the launcher can see who is stuck."""

    def __init__(self, socket_folder: str) -> None:
        self.progress: Callable[[], int] = lambda: -1
        self._socket_folder = socket_folder
        self._events = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # A plugin's print must not land among the events.
        self._lock = threading.Lock()
        self._orders: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, kind: str, content: Any = None) -> None:
        event = msgpack.Packer().pack((kind, to_data(content, binary=True)))
        try:
            with self._lock:
                self._events.write(event)
                self._events.flush()
        except BrokenPipeError:
            self._leave()

    def receive(self) -> Any:
        return self._orders.get()

    def wait_for_dismissal(self) -> NoReturn:
        """Sockets stay open meanwhile: closing one early can lose what it has yet to send."""
        sys.stdout.flush()
        while True:
            self.receive()

    def _listen(self) -> None:
        unpacker = msgpack.Unpacker(max_buffer_size=0, read_size=2**16)
        while True:
            if not select.select([0], [], [], _HEARTBEAT_SECONDS)[0]:
                self.send("alive", self.progress())
            elif data := os.read(0, 2**16):
                unpacker.feed(data)
                for order in unpacker:
                    self._orders.put(order)
            else:
                self._leave()

    def _leave(self) -> NoReturn:
        shutil.rmtree(self._socket_folder, ignore_errors=True)
        os._exit(0)
