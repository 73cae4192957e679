"""Which message a node uses at each step: the newest that has arrived, once."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..bus.links import whole_steps
from .filter import Heard


@dataclass(frozen=True)
class Timing:
    """The rules that all nodes of a run share. `max_age` is in steps."""

    step: float
    steps: int
    max_age: int
    hold: bool


@dataclass
class LinkCounts:
    """`in_flight` messages were delivered after the last step; `used` ones reached the filter."""

    sent: int = 0
    lost: int = 0
    duplicates: int = 0
    used: int = 0
    in_flight: int = 0
    total_delay: float = 0.0


class Inbox:
    """The receiving end of one link. Call `take` for every step, in order."""

    def __init__(self, timing: Timing, first: int = 0) -> None:
        self._step, self._steps = timing.step, timing.steps
        self._max_age, self._hold = timing.max_age, timing.hold
        self.counts = LinkCounts()
        self._due: dict[int, tuple[int, bytes]] = {}
        self.restart(first)

    def restart(self, first: int) -> None:
        """Forget the past: whatever was sent before step `first` cannot be placed any more."""
        self._now, self._newest = first, first - 1
        self._held: bytes | None = None
        # The age of the last step's message if that was new, else -1.
        self.fresh_age = -1
        self._due = {step: entry for step, entry in self._due.items() if step >= first}

    def put(self, sent: int, delays: Sequence[float], values: bytes) -> None:
        """Accept the frame of step `sent`. With no delays it stands for a lost message."""
        counts = self.counts
        counts.sent += 1
        if not delays:
            counts.lost += 1
            return
        delay = delays[0]
        counts.total_delay += delay
        if len(delays) > 1:
            counts.duplicates += 1
            delay = min(delays)
        usable = sent + whole_steps(delay, self._step) if delay else sent
        if usable < self._now:
            usable = self._now
        if usable >= self._steps:
            counts.in_flight += 1
        elif usable - sent <= self._max_age:
            rival = self._due.get(usable)
            if rival is None or rival[0] < sent:
                self._due[usable] = (sent, values)

    def take(self, step: int) -> Heard:
        self._now = step + 1
        entry = self._due.pop(step, None)
        if entry is not None and entry[0] > self._newest:
            self._newest, self._held = entry
            self.counts.used += 1
            self.fresh_age = age = step - entry[0]
            return entry[1], age
        self.fresh_age = -1
        if self._hold and self._held is not None and step - self._newest <= self._max_age:
            return self._held, step - self._newest
        return None
