"""Telling a slow run from a stuck one, and naming the process that is stuck."""

import time

from ....agents.processes.launcher_link import ROLL_CALL
from ....bus.errors import RunError
from .fleet import Child, Event

_LONGEST_TICK = 1.0
_START_SECONDS = 30.0
_CALLS_PER_TIMEOUT = 8


class Watchdog:
    """It calls the roll only when no news has come for a while, as that wakes every process.

    Its clock skips long gaps between looks, so that a suspended launcher blames nobody.
    """

    def __init__(self, children: list[Child], timeout: float) -> None:
        self._timeout, self._starting = timeout, list(children)
        self._clock = self._moved = self._called = 0.0
        self._looked = time.monotonic()
        self._unanswered = dict.fromkeys(children, 0)
        self._steps: dict[Child, int] = {}

    def look(self, event: Event | None) -> None:
        """Call for every event, and regularly without one. Raises if the run cannot go on."""
        now = time.monotonic()
        self._clock += min(now - self._looked, _LONGEST_TICK)
        self._looked = now
        if event:
            self._note(event)
        patience = max(self._timeout, _START_SECONDS) if self._starting else self._timeout
        if self._clock - self._moved > patience:
            child = self._culprit()
            raise RunError(
                f"{child.label} (pid {child.pid}) hangs: nothing has moved for "
                f"{patience:g} s; if it is only slow, raise --timeout"
            )
        if self._clock - max(self._moved, self._called) > patience / _CALLS_PER_TIMEOUT:
            self._called = self._clock
            for child in self._unanswered:
                self._unanswered[child] += 1
                child.send(ROLL_CALL)

    def _note(self, event: Event) -> None:
        child = event.child
        if event.kind in ("error", "exited"):
            verb = "failed: " if event.kind == "error" else ""
            raise RunError(f"{child.label} (pid {child.pid}) {verb}{event.content}")
        if event.kind != "alive" or self._steps.get(child) != event.content:
            self._moved = self._clock
        if event.kind == "alive":
            self._steps[child], self._unanswered[child] = event.content, 0
        if event.kind == "ready" and child in self._starting:
            self._starting.remove(child)

    def _culprit(self) -> Child:
        """One that has fallen silent, else the node furthest behind of those that do not wait."""
        quietest = max(self._unanswered, key=self._unanswered.__getitem__)
        # The latest call may only just have gone out.
        if self._unanswered[quietest] > 1:
            return quietest
        if self._starting:
            return self._starting[0]
        busy = {child: step for child, step in self._steps.items() if step >= 0 and step % 2 == 0}
        # If all nodes wait, it is for the plant, which tells no step.
        untold = (child for child, step in self._steps.items() if step < 0)
        return min(busy, key=busy.__getitem__) if busy else next(untold, quietest)
