"""`estimesh node` and `estimesh plant`. They need only numpy, pyzmq and msgpack."""

import contextlib
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...agents.realtime.deployed.keeper import Console, Tally
from ...agents.realtime.deployed.logs import Status
from ...agents.realtime.deployed.processes import Options, run_node, run_plant
from ...bus.errors import InputError
from ...bus.network.addresses import parse_address
from ..plugins.loading import load_module, load_plugins
from .entry import INTERRUPTED
from .outcome import Outcome
from .plain import printable, warn

Process = Callable[[Path, Options, threading.Event, Console], tuple[Tally, Status]]


def node(arguments: Namespace) -> Outcome:
    listen, publish = arguments.listen, arguments.publish
    lines = None
    if arguments.print:
        lines = os.dup(1)
        os.dup2(2, 1)  # What a sensor's function or a plugin prints must not spoil the lines.
    load_plugins(arguments.plugin)
    options = Options(
        arguments.duration,
        arguments.log_limit * 1e6,
        listen=None if listen is None else parse_address(listen, "--listen"),
        sensor=None if arguments.sensor is None else _sensor(arguments.sensor),
        lines=lines,
        publish=None if publish is None else parse_address(publish, "--publish"),
    )
    return _serve(run_node, arguments.folder, options)


def plant(arguments: Namespace) -> Outcome:
    options = Options(arguments.duration, arguments.log_limit * 1e6)
    return _serve(run_plant, arguments.folder, options)


def _sensor(text: str) -> Callable[[], Any] | int:
    if text == "-":
        return 0
    module, _, name = text.rpartition(":")
    if not module:
        raise InputError(
            f"--sensor {text}: give - for standard input, FILE.py:FUNCTION or MODULE:FUNCTION"
        )
    function = getattr(load_module(module, "--sensor"), name, None)
    if not callable(function):
        raise InputError(f'--sensor {text}: {module} has no function "{name}"; define it there')
    return function


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # A node outlives whoever was reading its messages.
        print(printable(text), file=sys.stderr, flush=True)


def _warn(text: str) -> None:
    with contextlib.suppress(OSError):
        warn(text)


def _serve(process: Process, folder: Path, options: Options) -> Outcome:
    stop = threading.Event()
    with _stopping_on_signals(stop) as caught:
        tally, status = process(folder, options, stop, Console(_say, _warn))
    counts = {"steps": tally.steps, "missed deadlines": tally.missed_deadlines}
    if status.node is not None:
        counts["missing readings"] = tally.missing_readings
    said = ", ".join(f"{count:,} {what}" for what, count in counts.items())
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in status.dropped.items())
    _say(f"stopped after {said}" + (f"; turned away: {dropped}" if dropped else ""))
    return Outcome(tally, lambda: None, INTERRUPTED if signal.SIGINT in caught else 0)


@contextlib.contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[list[int]]:
    """The first signal lets the step finish. The third interrupts a step that is stuck.

    Not the second, as `timeout` and some shells send theirs twice.
    """
    caught: list[int] = []

    def handle(number: int, _: object) -> None:
        if caught.count(number) > 1:
            raise KeyboardInterrupt
        caught.append(number)
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
