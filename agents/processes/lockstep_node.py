"""A node process in virtual time. It steps as soon as it has what the step needs."""

import gc
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from ...bus.local import LocalSockets
from ...bus.records import Array, from_data
from ..filter import pack_samples
from ..inbox import LinkCounts
from ..node import Node, NodePlan
from ..system import peak_rss_mb
from .launcher_link import LauncherLink
from .lockstep_links import FixedReceiver, LinkEnd, Receiver, Sender
from .lockstep_loops import fixed_loop, general_loop
from .lockstep_pacing import Pacer, Pacing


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
    pacing: Pacing | None


@dataclass(frozen=True)
class NodeTotals:
    counts: tuple[LinkCounts, ...]
    peak_rss_mb: float


@dataclass(frozen=True, eq=False)
class NodeBlock:
    """A row for each step. `ages` has the age of each link's new message, or -1."""

    estimates: Array
    residuals: Array
    stds: Array
    ellipses: Array
    ages: Array
    totals: NodeTotals


def serve(link: LauncherLink) -> None:
    job = from_data(NodeJob, link.receive(), "the node's job")
    node = Node(job.plan, pickle.loads(job.algorithm) if job.algorithm else None)
    steps = job.plan.timing.steps
    sockets = LocalSockets(job.folder, len(job.incoming) + len(job.outgoing))
    plant = sockets.listen(job.address)
    receivers: list[Any] = [
        FixedReceiver(sockets.listen(end.address), end, width)
        if _is_plain(job)
        else Receiver(sockets.listen(end.address), end, inbox)
        for end, inbox, width in zip(job.incoming, node.inboxes, node.widths, strict=True)
    ]
    pacer = Pacer(job.pacing, sockets) if job.pacing else None
    inlets, starved = [*receivers, *filter(None, [pacer])], True
    # An odd number says that the node waits, and so is not the one that holds up the rest.
    link.progress = lambda: 2 * node.now + (starved or any(inlet.waiting for inlet in inlets))
    gc.freeze()  # Or collections would walk through every imported module, again and again.
    link.send("ready")
    link.receive()  # Everyone listens now, so no connection has to be tried twice.
    senders = [Sender(sockets.connect(end.address), end, steps) for end in job.outgoing]
    while node.now < steps:
        starved = True
        count, data = msgpack.unpackb(plant.recv())
        starved = False
        samples = np.frombuffer(data, "<f8").reshape(count, len(data) // (8 * count))
        link.send("block", _run_block(job, node, samples, senders, receivers, pacer))
    for receiver in receivers:
        receiver.drain(steps)
    link.send("done", _totals(receivers))
    link.wait_for_dismissal()


def _is_plain(job: NodeJob) -> bool:
    plan = job.plan
    special = plan.gains.algorithm or job.keep_residuals or plan.outages or plan.timing.hold
    return not special and all(end.fixed_delay is not None for end in job.incoming + job.outgoing)


def _run_block(
    job: NodeJob,
    node: Node,
    rows: Array,
    senders: list[Sender],
    receivers: list[Any],
    pacer: Pacer | None,
) -> NodeBlock:
    count, samples = len(rows), pack_samples(rows, len(job.plan.gains.C))
    if pacer:
        samples = pacer.paced(samples, node.now)
    if _is_plain(job):
        done = fixed_loop(node, samples, count, senders, receivers)
    else:
        done = general_loop(node, samples, senders, receivers, job.keep_residuals)
    estimates, residuals, stds, ellipses = (
        np.frombuffer(data, "<f8").reshape(count, len(data) // (8 * count))
        for data in (done.estimates, done.residuals, done.stds, done.ellipses)
    )
    ages = np.reshape(done.ages, (len(receivers), count)).T
    return NodeBlock(estimates, residuals, stds, ellipses, ages, _totals(receivers))


def _totals(receivers: Sequence[Receiver | FixedReceiver]) -> NodeTotals:
    return NodeTotals(tuple(receiver.counts for receiver in receivers), peak_rss_mb())
