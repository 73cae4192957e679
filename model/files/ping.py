"""The output of ping on Linux, macOS, BusyBox and Windows, in any language, as round trips."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...bus.errors import InputError
from ...bus.records import Array
from ..limits import MAX_MATRIX_ENTRIES
from .numbers import plain_typography, quoted

_SEQUENCE = re.compile(r"\b(?:icmp_[sr]eq[= ]|seq=)(\d{1,9})")
_TIME = re.compile(r"[^\s=<]([=<]) ?(\d+(?:[.,]\d+)?) ?(?:ms|мс)\b")
_HEADER = re.compile(r"\bPING6?[ (]")
_SUMMARY = re.compile(r"(\d{1,12}) [^\d,]+, (\d{1,12}) ([^\d,]+),.*%")
_WINDOWS = re.compile(r"TTL=\d|^Pinging |^Request timed out|: \w+[=<]\d+ ?ms *$", re.MULTILINE)
_WRAP = 2**16
# A reply is never this many packets late, so a longer step back is a wrap or a new run.
_FAR = 4096


@dataclass
class _Run:
    """Packets are numbered without wrapping. `first` is known if the run's header was seen."""

    first: int | None = None
    latest: int | None = None
    times: dict[int, float] = field(default_factory=dict)

    def packet(self, sequence: int) -> int | None:
        """The packet's number in this run, or None if it must belong to a new one."""
        if self.latest is None:
            return sequence
        ahead = (sequence - self.latest) % _WRAP
        if ahead > _WRAP - _FAR and self.latest + ahead >= _WRAP:
            return self.latest + ahead - _WRAP
        wraps = sequence % _WRAP < self.latest % _WRAP
        return None if wraps and ahead > _FAR and self.first is None else self.latest + ahead

    def restarts_at(self, packet: int) -> bool:
        """Whether a reply that ping did not mark as a duplicate shows a run without a header."""
        if math.isnan(self.times.get(packet, math.nan)) or self.latest is None:
            return False
        if self.first is None:
            return packet < self.latest or packet <= 1
        return packet == self.first < self.latest


def is_ping(text: str) -> bool:
    start = text[:65536]
    return any(pattern.search(start) for pattern in (_SEQUENCE, _WINDOWS)) or bool(
        _HEADER.search(start) and "bytes" in start
    )


def ping_round_trips(text: str, place: str) -> Array:
    """Milliseconds for each packet sent, NaN for a loss, with all runs end to end."""
    lines = plain_typography(text).split("\n")
    if _WINDOWS.search(text) and not _SEQUENCE.search(text):
        return np.array(list(_windows_round_trips(lines, place)))
    spans = [span for span in _spans(lines, place) if span[1]]
    total = sum(len(packets) for _, packets in spans)
    if total > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{place}: {total:,} packets are more than the limit of {MAX_MATRIX_ENTRIES:,}; "
            "use a shorter trace"
        )
    round_trips, start = np.full(total, np.nan), 0
    for run, packets in spans:
        round_trips[[start + packet - packets.start for packet in run.times]] = [
            *run.times.values()
        ]
        start += len(packets)
    return round_trips


def _spans(lines: list[str], place: str) -> Iterator[tuple[_Run, range]]:
    run = _Run()
    for number, line in enumerate(lines, start=1):
        if sequence := _SEQUENCE.search(line):
            time = _round_trip(line, f"{place}: line {number}", "ttl=" in line)
            packet = run.packet(int(sequence[1]))
            fresh_reply = not math.isnan(time) and "DUP" not in line
            if packet is None or (fresh_reply and run.restarts_at(packet)):
                yield run, _packets(run)
                run, packet = _Run(), int(sequence[1])
            run.latest = max(packet, run.latest or 0)
            if math.isnan(run.times.get(packet, math.nan)):
                run.times[packet] = time
        elif _HEADER.search(line):
            yield run, _packets(run)
            run = _Run(first=0 if re.search(r"\): \d+ data bytes|PING6", line) else 1)
        elif summary := _SUMMARY.search(line):
            sent, received = int(summary[1]), int(summary[2])
            replies = sum(not math.isnan(time) for time in run.times.values())
            if received and not replies:
                raise InputError(
                    f"{place}: line {number} counts {received} replies, but the file does not "
                    "list them; run ping without -q or -f"
                )
            # The summary says nothing of a log whose start was cut off.
            if run.first is None and received == replies:
                run.first = 0 if summary[3] == "packets received" else 1
            yield run, _packets(run, sent)
            run = _Run()
    yield run, _packets(run)


def _packets(run: _Run, sent: int = 0) -> range:
    known = list(run.times)
    if run.first is not None and (known or sent):
        first = min([run.first, *known])
        known += [first, first + max(sent - 1, 0)]
    return range(min(known), max(known) + 1) if known else range(0)


def _round_trip(line: str, where: str, is_reply: bool) -> float:
    if time := _TIME.search(line):
        milliseconds = float(time[2].replace(",", "."))
        return milliseconds / 2 if time[1] == "<" else milliseconds
    if is_reply:
        raise InputError(f"{where}, {quoted(line)}, is a reply with no time; remove or complete it")
    return math.nan


def _windows_round_trips(lines: list[str], place: str) -> Iterator[float]:
    """Windows prints a line for each packet. In every language, a failure is a full sentence."""
    running = False
    for number, line in enumerate(map(str.rstrip, lines), start=1):
        if "%" in line and "TTL=" not in line and "(" in line:
            running = False
        elif _TIME.search(line) or "TTL=" in line:
            running = True
            yield _round_trip(line, f"{place}: line {number}", is_reply=True)
        elif line.endswith(":") and re.search(r"\s\d+\s", line):
            running = True
        elif "timed out" in line or (running and line.endswith((".", "。"))):
            yield math.nan
