"""The fate of each message on a link, in blocks of steps and for many seeds at once.

Each effect is a class that adds latency to a block, infinite for a loss. Arrays are
(steps, seeds). Every effect draws from its own stream at a fixed pace, so changing one setting
leaves the other effects' luck as it was.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .frames import frame_size
from .links import GilbertElliott, LinkModel, Outages, Trace, during
from .records import Array
from .streams import Streams

PARETO_SHAPE = 2.5


@dataclass(frozen=True)
class Channel:
    """One link as a run uses it: `width` numbers a message, and nothing during `outages`."""

    sender: str
    receiver: str
    width: int
    model: LinkModel
    outages: Outages = ()


@dataclass(frozen=True)
class Fates:
    """Latency of each message and of its duplicate, and noise as (steps, width, seeds)."""

    latency: Array
    copy_latency: Array | None
    noise: Array | None

    def delays(self) -> list[tuple[float, ...]]:
        """For the first seed, each step's latencies as a frame carries them."""
        latency = self.latency[:, 0]
        delays: list[tuple[float, ...]] = list(zip(latency.tolist(), strict=True))
        for row in np.flatnonzero(latency == np.inf).tolist():
            delays[row] = ()
        if self.copy_latency is not None:
            for row in np.flatnonzero(self.copy_latency[:, 0] < np.inf).tolist():
                delays[row] += (float(self.copy_latency[row, 0]),)
        return delays


class _Effect(Protocol):
    def latency(self, first: int, count: int) -> Array: ...


def _lost_where(lost: Array) -> Array:
    return np.where(lost, np.inf, 0.0)


@dataclass
class _Cut:
    outages: Outages

    def latency(self, first: int, count: int) -> Array:
        return _lost_where(during(self.outages, first, count))[:, None]


@dataclass
class _Loss:
    share: float
    streams: Streams

    def latency(self, first: int, count: int) -> Array:
        return _lost_where(self.streams.uniform(count) < self.share)


class _Bursts:
    def __init__(self, chain: GilbertElliott, streams: Streams, runs: int) -> None:
        self._chain, self._streams = chain, streams
        self._bad = np.zeros((1, runs), dtype=bool)

    def latency(self, first: int, count: int) -> Array:
        chain = self._chain
        move, luck = self._streams.uniform(count, 2).transpose(1, 0, 2)
        # A draw sets, keeps or flips the state, so the state is the last one set, flipped as
        # often as it has been since. That needs no loop over steps.
        if_good = np.vstack([self._bad, move < chain.p])
        if_bad = np.vstack([self._bad, move >= chain.r])
        flips = np.cumsum(if_good & ~if_bad, axis=0)
        set_at = np.maximum.accumulate((if_good == if_bad) * np.arange(count + 1)[:, None])
        odd = (flips - np.take_along_axis(flips, set_at, 0)) % 2 == 1
        bad = np.take_along_axis(if_good, set_at, 0) ^ odd
        self._bad = bad[-1:]
        return _lost_where(luck < np.where(bad[:-1], chain.loss_bad, chain.loss_good))


class _Replay:
    def __init__(self, trace: Trace, streams: Streams) -> None:
        self._latencies = np.where(np.isnan(trace.latencies), np.inf, trace.latencies)
        self._start = (streams.uniform(1) * len(self._latencies) * trace.random_start).astype(int)

    def latency(self, first: int, count: int) -> Array:
        positions = np.arange(first, first + count)[:, None] + self._start
        return self._latencies[positions % len(self._latencies)]


class _RateLimit:
    """A queue in front of the link. A frame that finds it full is dropped."""

    def __init__(self, channel: Channel, rate: float, step: float) -> None:
        self._channel, self._rate, self._step = channel, rate, step
        self._departures: deque[float] = deque()

    def latency(self, first: int, count: int) -> Array:
        channel, departures = self._channel, self._departures
        waits = np.full((count, 1), np.inf)
        for row in np.flatnonzero(~during(channel.outages, first, count)).tolist():
            now = (first + row) * self._step
            while departures and departures[0] <= now + 1e-9 * self._step:
                departures.popleft()
            if len(departures) < channel.model.queue:
                sending = 8 * frame_size(channel.width, first + row) / self._rate
                departures.append((departures[-1] if departures else now) + sending)
                waits[row] = departures[-1] - now
        return waits


@dataclass
class _Delay:
    model: LinkModel
    streams: Streams

    def latency(self, first: int, count: int) -> Array:
        model = self.model
        if not model.jitter:
            return np.full((count, 1), model.delay)
        if model.jitter_shape == "normal":
            spread = self.streams.normal(count)
        elif model.jitter_shape == "pareto":
            tail = (1 - self.streams.uniform(count)) ** (-1 / PARETO_SHAPE)
            spread = (PARETO_SHAPE - 1) * (tail - 1)
        else:
            spread = 2 * self.streams.uniform(count) - 1
        return np.maximum(model.delay + model.jitter * spread, 0.0)


class LinkSimulator:
    """Deals out the fates of one link's messages, block after block."""

    def __init__(self, channel: Channel, step: float, seeds: Sequence[int], first: int = 0) -> None:
        def streams(purpose: str, needed: object = True) -> Streams:
            return Streams(
                seeds if needed else (), "link", channel.sender, channel.receiver, purpose
            )

        model = channel.model
        self._runs, self._width, self._first = len(seeds), channel.width, first
        self._effects: list[_Effect] = []
        if channel.outages:
            self._effects.append(_Cut(channel.outages))
        if model.rate:
            self._effects.append(_RateLimit(channel, model.rate, step))
        if model.loss:
            self._effects.append(_Loss(model.loss, streams("loss")))
        if model.gemodel:
            self._effects.append(_Bursts(model.gemodel, streams("bursts"), len(seeds)))
        if model.trace:
            self._effects.append(_Replay(model.trace, streams("trace")))
        self._delay = _Delay(model, streams("jitter", model.jitter))
        self._copying: list[_Effect] = []
        if model.duplicate:
            self._copying.append(_Loss(1 - model.duplicate, streams("duplicate")))
            self._copying.append(_Delay(model, streams("duplicate jitter", model.jitter)))
        self._noise_std = model.noise_density / math.sqrt(step)
        self._noise = streams("noise", self._noise_std)

    def next_block(self, count: int) -> Fates:
        first = self._first
        self._first += count
        shared = np.zeros((count, self._runs))
        for effect in self._effects:
            shared += effect.latency(first, count)
        copy = None
        if self._copying:
            copy = shared + sum(effect.latency(first, count) for effect in self._copying)
        noise = None
        if self._noise_std:
            noise = self._noise_std * self._noise.normal(count, self._width)
        return Fates(shared + self._delay.latency(first, count), copy, noise)
