"""What a link is like. `fates` turns this description into each message's fate."""

from dataclasses import dataclass

import numpy as np

from .records import Array

# Steps [start, end) during which something is out of order.
Outages = tuple[tuple[int, int], ...]

_ROUNDING = 1e-9


def whole_steps(seconds: float, step: float) -> int:
    """Steps that a latency costs: 0.03 s is 3 steps of 0.01 s, though 0.03 / 0.01 < 3."""
    return int(seconds / step + _ROUNDING)


def whole_steps_of(seconds: Array, step: float) -> Array:
    """`whole_steps` for an array, as floats so that a lost message stays infinite."""
    return np.floor(seconds / step + _ROUNDING)


def during(outages: Outages, first: int, count: int) -> Array:
    """Which of `count` steps from `first` on lie in an outage."""
    out = np.zeros(count, dtype=bool)
    for start, end in outages:
        out[max(start - first, 0) : max(end - first, 0)] = True
    return out


@dataclass(frozen=True)
class GilbertElliott:
    """Bursts of loss as in Linux netem: p is good to bad, r is bad to good."""

    p: float
    r: float
    loss_bad: float = 1.0
    loss_good: float = 0.0

    @property
    def mean_loss(self) -> float:
        if self.p == 0:
            return self.loss_good
        return (self.p * self.loss_bad + self.r * self.loss_good) / (self.p + self.r)


@dataclass(frozen=True, eq=False)
class Trace:
    """Measured one-way latencies in seconds, NaN for a loss, replayed in a loop."""

    latencies: Array
    random_start: bool = False

    @property
    def delivered(self) -> Array:
        """The latencies of the messages that arrived, or a single zero if none did."""
        arrived = self.latencies[~np.isnan(self.latencies)]
        return arrived if arrived.size else np.zeros(1)


@dataclass(frozen=True)
class LinkModel:
    """Times are in seconds, `rate` in bits per second and `queue` in frames."""

    delay: float = 0.0
    jitter: float = 0.0
    jitter_shape: str = "uniform"
    loss: float = 0.0
    gemodel: GilbertElliott | None = None
    duplicate: float = 0.0
    rate: float | None = None
    queue: int = 16
    noise_density: float = 0.0
    trace: Trace | None = None

    @property
    def mean_loss(self) -> float:
        """The long-run share of messages lost, not counting a full queue."""
        kept = 1 - self.loss
        if self.gemodel:
            kept *= 1 - self.gemodel.mean_loss
        if self.trace:
            kept *= 1 - float(np.isnan(self.trace.latencies).mean())
        return 1 - kept

    @property
    def least_delay(self) -> float:
        """No message is faster than this."""
        early = {"uniform": self.jitter, "normal": self.delay if self.jitter else 0.0}
        least = max(self.delay - early.get(self.jitter_shape, 0.0), 0.0)
        return least + (float(self.trace.delivered.min()) if self.trace else 0.0)

    @property
    def irregularities(self) -> tuple[str, ...]:
        """What this link has besides a constant delay, independent loss and noise."""
        present = {
            "jitter": self.jitter,
            "bursts": self.gemodel,
            "a rate limit": self.rate,
            "a trace": self.trace,
        }
        return tuple(name for name, setting in present.items() if setting)
