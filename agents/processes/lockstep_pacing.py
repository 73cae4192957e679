"""The two ends of the signal by which a far node paces the source of a long fleet's waves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...bus.local import LocalSockets
from ..filter import Sample

_ADDRESS = "pacing"


@dataclass(frozen=True)
class Pacing:
    """Before the steps `range(first, end, every)`, the node waits for the signal, or gives it."""

    waits: bool
    first: int
    end: int
    every: int


class Pacer:
    def __init__(self, pacing: Pacing, sockets: LocalSockets) -> None:
        self._steps, self._sockets = range(pacing.first, pacing.end, pacing.every), sockets
        self._inlet = sockets.listen(_ADDRESS) if pacing.waits else None
        self._outlet, self.waiting = None, False

    def paced(self, samples: Sequence[Sample], first: int) -> Iterator[Sample]:
        for step, sample in enumerate(samples, first):
            if step in self._steps:
                self._meet()
            yield sample

    def _meet(self) -> None:
        if self._inlet is not None:
            self.waiting = True
            self._inlet.recv()
            self.waiting = False
            return
        if self._outlet is None:
            self._outlet = self._sockets.connect(_ADDRESS)
        self._outlet.send(b"")
