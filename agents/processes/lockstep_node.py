"""A node process in virtual time. It steps as soon as it has what the step needs.

On a link whose messages are at least `lag` steps late, step k needs only the frames up to
k - lag. So the sender may bundle lag + 1 frames without ever holding up the receiver for longer
than a link with no delay would.
"""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass

import msgpack
import numpy as np
import zmq

from ...bus import frames
from ...bus.errors import RunError
from ...bus.local import LocalSockets
from ...bus.records import Array, from_data
from ..inbox import Inbox, LinkCounts
from ..node import Node, NodePlan
from .launcher_link import LauncherLink, peak_rss_mb

_LARGEST_BUNDLE = 64


@dataclass(frozen=True)
class LinkEnd:
    address: str
    tag: bytes
    lag: int


@dataclass(frozen=True, eq=False)
class NodeJob:
    """`algorithm` is a plugin's class, pickled by the launcher that started this process."""

    plan: NodePlan
    folder: str
    address: str
    incoming: tuple[LinkEnd, ...]
    outgoing: tuple[LinkEnd, ...]
    keep_residuals: bool
    algorithm: bytes | None


@dataclass(frozen=True)
class NodeTotals:
    counts: tuple[LinkCounts, ...]
    peak_rss_mb: float


@dataclass(frozen=True, eq=False)
class NodeBlock:
    """A row for each step. `ages` has the age of each link's new message, or -1."""

    estimates: Array
    residuals: Array
    ages: Array
    totals: NodeTotals


class _Sender:
    def __init__(self, socket: zmq.Socket[bytes], end: LinkEnd, steps: int) -> None:
        self._send, self._tag, self._last = socket.send, end.tag, steps - 1
        self._size = min(end.lag + 1, _LARGEST_BUNDLE)
        self._bundle: list[bytes] = []

    def send(self, step: int, delays: Sequence[float], values: bytes) -> None:
        bundle = self._bundle
        bundle.append(frames.encode(self._tag, step, 0.0, delays, values))
        if len(bundle) == self._size or step == self._last:
            self._send(b"".join(bundle))
            bundle.clear()


class _Receiver:
    def __init__(self, socket: zmq.Socket[bytes], end: LinkEnd, inbox: Inbox) -> None:
        self._receive, self._lag, self._put = socket.recv, end.lag, inbox.put
        self._unpacker = msgpack.Unpacker(use_list=False, read_size=2**12)
        self._expected, self.waiting = 0, False

    def prepare(self, step: int) -> None:
        """Wait for every frame that this step may need."""
        while self._expected + self._lag <= step:
            self.waiting = True
            self._unpacker.feed(self._receive())
            self.waiting = False
            for _, _, sent, _, delays, values in self._unpacker:
                if sent != self._expected:
                    raise RunError(f"got the frame of step {sent} in place of {self._expected}")
                self._expected = sent + 1
                self._put(sent, delays, values)

    def drain(self, steps: int) -> None:
        self.prepare(steps - 1 + self._lag)


def serve(link: LauncherLink) -> None:
    job = from_data(NodeJob, link.receive(), "the node's job")
    node = Node(job.plan, pickle.loads(job.algorithm) if job.algorithm else None)
    steps = job.plan.timing.steps
    sockets = LocalSockets(job.folder, len(job.incoming) + len(job.outgoing))
    plant = sockets.listen(job.address)
    receivers = [
        _Receiver(sockets.listen(end.address), end, inbox)
        for end, inbox in zip(job.incoming, node.inboxes, strict=True)
    ]
    # Of the nodes furthest behind, one that is not waiting comes first: it holds up the rest.
    link.progress = lambda: 2 * node.now + any(receiver.waiting for receiver in receivers)
    link.send("ready")
    link.receive()  # Everyone listens now, so no connection has to be tried twice.
    senders = [_Sender(sockets.connect(end.address), end, steps) for end in job.outgoing]
    while node.now < steps:
        count, data = msgpack.unpackb(plant.recv())
        samples = np.frombuffer(data, "<f8").reshape(count, len(data) // (8 * count))
        link.send("block", _run_block(job, node, samples, senders, receivers))
    for receiver in receivers:
        receiver.drain(steps)
    link.send("done", _totals(node))
    link.wait_for_dismissal()


def _run_block(
    job: NodeJob, node: Node, samples: Array, senders: list[_Sender], receivers: list[_Receiver]
) -> NodeBlock:
    count, gains, keep_residuals = len(samples), job.plan.gains, job.keep_residuals
    estimates = np.empty((count, len(gains.O)))
    residuals = np.empty((count, len(gains.C) * keep_residuals))
    ages: list[int] = []
    inboxes, first = node.inboxes, node.now
    for row, (y, u) in enumerate(zip(*np.hsplit(samples, [len(gains.C)]), strict=True)):
        step = first + row
        for sender, (delays, values) in zip(senders, node.outgoing()):  # noqa: B905 (hot loop)
            sender.send(step, delays, values)
        for receiver in receivers:
            receiver.prepare(step)
        estimates[row] = node.step(y, u)
        for inbox in inboxes:
            ages.append(inbox.fresh_age)
        if keep_residuals:
            residuals[row] = node.filter.residual
    return NodeBlock(estimates, residuals, np.reshape(ages, (count, len(inboxes))), _totals(node))


def _totals(node: Node) -> NodeTotals:
    return NodeTotals(tuple(inbox.counts for inbox in node.inboxes), peak_rss_mb())
