"""Steps on a shared clock, and noticing a neighbour whose clock is off."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

_HORIZON_SECONDS = 1.0
_SLIP_SECONDS = 5.0
_LEAST_STEPS = 4

_WINDOW_SECONDS = 1.0
_WINDOW_FRAMES = 5


@dataclass(frozen=True)
class Schedule:
    """Step k is due at `epoch + k * period` on `clock`. Only a `settable` clock can jump."""

    period: float
    epoch: float = 0.0
    clock: Callable[[], float] = time.time
    settable: bool = True

    def due(self, step: float) -> float:
        return self.epoch + step * self.period

    def nearest_step(self, moment: float) -> int:
        return math.floor((moment - self.epoch) / self.period + 0.5)

    def next_step(self) -> int:
        """The first step that a process starting now can be in time for."""
        return max(math.ceil((self.clock() - self.epoch) / self.period), 0)

    def horizon(self, now: float) -> int:
        """The last step that anything arriving now may be meant for."""
        return self.nearest_step(now + max(_HORIZON_SECONDS, _LEAST_STEPS * self.period))

    def has_slipped(self, step: int, now: float) -> bool:
        """Whether the step is too far from the clock to catch up with it, or to wait for it."""
        limit = max(_SLIP_SECONDS, 2 * _LEAST_STEPS * self.period)
        return self.settable and abs(now - self.due(step)) > limit


class ClockWatch:
    """Compares one sender's stamps with our clock.

    Arrival minus stamp is the latency less the sender's lead. Queues only ever add to it, so the
    least of a window is judged. The link is expected to take up to `delay` seconds.
    """

    def __init__(self, label: str, period: float, delay: float) -> None:
        self._label, self._tolerance, self._delay = label, period / 2, delay
        self._opened, self._frames, self._least = 0.0, 0, math.inf
        self._reported = 0.0

    def look(self, stamp: float, now: float) -> str | None:
        """A warning, if the offset is new or has doubled."""
        if not self._frames:
            self._opened, self._least = now, math.inf
        self._frames += 1
        self._least = min(self._least, now - stamp)
        if self._frames < _WINDOW_FRAMES or abs(now - self._opened) < _WINDOW_SECONDS:
            return None
        self._frames, gap = 0, self._least
        if -self._tolerance <= gap <= self._tolerance + self._delay:
            return None
        if gap * self._reported > 0 and abs(gap) < 2 * abs(self._reported):
            return None
        self._reported = gap
        finding = (
            f"is at least {-gap:.3g} s ahead of this host's"
            if gap < 0
            else f"is {gap:.3g} s behind this host's, unless its frames take that long"
        )
        return (
            f"the clock of {self._label} {finding}; keep all clocks within "
            f"{self._tolerance / 2:.3g} s of each other with NTP or PTP"
        )
