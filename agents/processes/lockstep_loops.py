"""A node's steps through one block of samples. Both loops send the same frames."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..filter import Sample
from ..node import Node
from .lockstep_links import FixedReceiver, Receiver, Sender


@dataclass(frozen=True)
class Rows:
    """Raw doubles, and each link's age in each step, or -1. Only algorithms have `stds`."""

    estimates: bytearray
    residuals: bytearray
    stds: bytearray
    ellipses: bytearray
    ages: Sequence[Any]


def general_loop(
    node: Node,
    samples: Iterable[Sample],
    senders: Sequence[Sender],
    receivers: Sequence[Receiver],
    keep_residuals: bool,
) -> Rows:
    estimates, residuals, ages = bytearray(), bytearray(), [[] for _ in receivers]
    stds, ellipses, keep_stds = bytearray(), bytearray(), node.filter.std is not None
    logs = [(log.append, receiver.inbox) for log, receiver in zip(ages, receivers, strict=True)]
    for sample in samples:
        step, link = node.now, 0
        for delays, values in node.outgoing():
            senders[link].send(step, delays, values)
            link += 1  # noqa: SIM113 (enumerate is slower)
        for receiver in receivers:
            receiver.prepare(step)
        estimates += node.step_packed(sample)
        for log, inbox in logs:
            log(inbox.fresh_age)
        if keep_residuals:
            residuals += node.filter.residual.tobytes()
        if keep_stds and (std := node.filter.std) is not None:
            stds += std.tobytes()
            ellipses += b"" if node.ellipse is None else node.ellipse.tobytes()
    return Rows(estimates, residuals, stds, ellipses, ages)


def fixed_loop(
    node: Node,
    samples: Iterable[Sample],
    count: int,
    senders: Sequence[Sender],
    receivers: Sequence[FixedReceiver],
) -> Rows:
    """For a linear node that stays up, has only links of fixed delay, and holds no messages.

    It sleeps in most steps and wakes with cold caches, where each line costs several times as
    much. So each end of a link is a generator, and the counting is done afterwards.
    """
    step_filter, fates = node.filter.step, node.coming_delays(count)
    links = zip(senders, fates, node.filter.messages, strict=True)
    sends = _together([sender.coming(node.now, own, values) for sender, own, values in links])
    hearings = _together([receiver.heard for receiver in receivers])
    estimates, log = bytearray(), []
    # In this order: the samples end the block before another frame is sent or awaited.
    for sample, _, heard in zip(samples, sends, hearings, strict=False):
        estimates += step_filter(sample, heard)
        log += heard
        node.now += 1
    ages = [receiver.ages(log[i :: len(receivers)]) for i, receiver in enumerate(receivers)]
    return Rows(estimates, bytearray(), bytearray(), bytearray(), ages)


def _together(links: Sequence[Iterator[Any]]) -> Iterator[tuple[Any, ...]]:
    return zip(*links, strict=False) if links else itertools.repeat(())
