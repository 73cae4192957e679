"""The two ends of a link in virtual time.

On a link whose messages are at least `lag` steps late, step k needs only the frames up to
k - lag. So the sender may bundle lag + 1 frames without ever holding up the receiver for longer
than a link with no delay would.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import MethodType
from typing import Any

import msgpack
import numpy as np
import zmq
import zmq.backend

from ...bus import frames
from ...bus.errors import RunError
from ...bus.records import Array
from ..filter import Heard
from ..inbox import Inbox, LinkCounts

_LARGEST_BUNDLE = 64


@dataclass(frozen=True)
class LinkEnd:
    """A link with a `fixed_delay` delivers a message once, unchanged and so late, or not at all."""

    address: str
    tag: bytes
    lag: int
    fixed_delay: float | None
    version: int = frames.VERSION


def bundle_size(lag: int) -> int:
    return min(lag + 1, _LARGEST_BUNDLE)


class Sender:
    def __init__(self, socket: zmq.Socket[bytes], end: LinkEnd, steps: int) -> None:
        # The compiled method, without pyzmq's Python wrapper around it.
        self._write = MethodType(zmq.backend.Socket.send, socket)
        self._tag, self._last, self._version = end.tag, steps - 1, end.version
        self._size = bundle_size(end.lag)
        self._bundle = bytearray()

    def coming(
        self, first: int, fates: Sequence[Sequence[float]], values: memoryview
    ) -> Iterator[None]:
        """Each `next` sends a step's frame, with what `values` holds by then. Fates are fixed."""
        write, bundle, size, last = self._write, self._bundle, self._size, self._last
        before, delivered, lost = frames.pieces(self._tag, max(fates, key=len), len(values))
        for step, delays in enumerate(fates, first):
            bundle += before
            bundle += frames.pack(step)
            if delays:
                bundle += delivered
                bundle += values
            else:
                bundle += lost
            if step % size == size - 1 or step == last:
                write(bundle)
                bundle.clear()
            yield

    def send(self, step: int, delays: Sequence[float], values: bytes) -> None:
        self._bundle += frames.encode(self._tag, step, 0.0, delays, values, self._version)
        if step % self._size == self._size - 1 or step == self._last:
            self._write(self._bundle)
            self._bundle.clear()


class Receiver:
    def __init__(self, socket: zmq.Socket[bytes], end: LinkEnd, inbox: Inbox) -> None:
        self._read, self._lag, self.inbox = socket.recv, end.lag, inbox
        self._unpacker, self.counts = _unpacker(), inbox.counts
        self._expected, self.waiting = 0, False

    def prepare(self, step: int) -> None:
        """Wait for every frame that this step may need."""
        while self._expected + self._lag <= step:
            self.waiting = True
            self._unpacker.feed(self._read())
            self.waiting = False
            for _, _, sent, _, delays, values in self._unpacker:
                if sent != self._expected:
                    raise _out_of_order(sent, self._expected)
                self._expected = sent + 1
                self.inbox.put(sent, delays, values)

    def drain(self, steps: int) -> None:
        self.prepare(steps - 1 + self._lag)


class FixedReceiver:
    """With a fixed delay nothing overtakes, so it needs no inbox. `heard` yields for each step."""

    def __init__(self, socket: zmq.Socket[bytes], end: LinkEnd, width: int) -> None:
        self._read, self._lag, self._delay = socket.recv, end.lag, end.fixed_delay or 0.0
        self._queue: deque[Heard] = deque([None] * end.lag)
        self._unpacker, self._taken, self._used, self._expected = _unpacker(), 0, 0, 0
        self.heard: Any = self._bundled() if end.lag else self._one_by_one(width)

    @property
    def waiting(self) -> bool:
        return self.heard.gi_running

    def _one_by_one(self, width: int) -> Iterator[Heard]:
        """A frame that is long enough ends in its values, so it need not be unpacked."""
        read, shortest = self._read, frames.frame_size(width, 0)
        values = slice(-8 * width, None) if width else slice(0)
        while True:
            frame = read()
            yield (frame[values], 0) if len(frame) >= shortest else None

    def _bundled(self) -> Iterator[Heard]:
        queue = self._queue
        while True:
            while queue:
                yield queue.popleft()
            self._refill()

    def _refill(self) -> None:
        self._unpacker.feed(self._read())
        for _, _, sent, _, delays, values in self._unpacker:
            if sent != self._expected:
                raise _out_of_order(sent, self._expected)
            self._expected = sent + 1
            self._queue.append((values, self._lag) if delays else None)

    def ages(self, heard: Sequence[Heard]) -> Array:
        """Call once for all that `heard` has yielded."""
        used = np.fromiter(map(bool, heard), bool, len(heard))
        self._taken += len(heard)
        self._used += int(used.sum())
        return np.where(used, self._lag, -1)

    @property
    def counts(self) -> LinkCounts:
        sent = self._expected if self._lag else self._taken
        queued = len(self._queue) - self._queue.count(None)
        delivered = self._used + queued
        return LinkCounts(sent, sent - delivered, 0, self._used, queued, delivered * self._delay)

    def drain(self, steps: int) -> None:
        while self._lag and self._expected < steps:
            self._refill()


def _unpacker() -> msgpack.Unpacker:
    return msgpack.Unpacker(use_list=False, read_size=2**12, max_buffer_size=0)


def _out_of_order(sent: int, expected: int) -> RunError:
    return RunError(f"got the frame of step {sent} in place of {expected}")
