"""A node's estimates as JSON, for other programs. A slow reader loses some, and delays none."""

import contextlib
import json
import os
import queue
import threading

from ....bus.records import Array, to_data
from ..clock import Schedule

_WAITING_LINES = 4096
_LAST_WRITE_SECONDS = 1.0


def estimate_json(name: str, row: Array, schedule: Schedule) -> bytes:
    step = int(row["step"][0])
    content = {
        "node": name,
        "step": step,
        "time": round(schedule.due(step), 6),
        "estimate": to_data(row["estimate"][0].tolist()),
        "measured": bool((row["y"] == row["y"]).any()),
    }
    return json.dumps(content).encode()


class LineWriter:
    """Writes to a file descriptor from a thread of its own."""

    def __init__(self, file: int) -> None:
        self._file = file
        self._lines: queue.Queue[bytes | None] = queue.Queue(_WAITING_LINES)
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def send(self, line: bytes | None) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    def close(self) -> None:
        self.send(None)
        self._thread.join(_LAST_WRITE_SECONDS)

    def _write(self) -> None:
        with contextlib.suppress(OSError):  # The neighbours still need a node that nobody reads.
            while (line := self._lines.get()) is not None:
                rest = line + b"\n"
                while rest:
                    rest = rest[os.write(self._file, rest) :]
