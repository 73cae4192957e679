"""Scenarios and process helpers that several test modules share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from estimesh.model import build_scenario

ROOT = Path(__file__).parent.parent
ESTIMESH = [sys.executable, "-P", "-m", "estimesh.lab"]
WINDOWS = sys.platform == "win32"
# How the launcher tells of a child that psutil killed, and how `terminate` ends a deployed process.
KILLED, TERMINATED = ("exited with code 15", 1) if WINDOWS else ("was killed by signal 9", 0)

needs_signals = pytest.mark.skipif(WINDOWS, reason="Windows cannot send a process such a signal")
# For runs that are too short or too rough for their error bars, and rightly say so.
small_error_bars = pytest.mark.filterwarnings("ignore:.*the error bars are .*too small")


def estimesh(*arguments, expect=0, **options):
    """Run the command as a user would."""
    options = {"encoding": "utf-8", "timeout": 300} | options
    done = subprocess.run([*ESTIMESH, *map(str, arguments)], capture_output=True, **options)
    assert done.returncode == expect, done.stderr
    return done


def estimesh_json(*arguments, **options):
    return json.loads(estimesh(*arguments, "--json", **options).stdout)


def wait_until(condition, seconds=60):
    """The condition's first true value. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def stored_steps(folder):
    try:
        return len(np.load(Path(folder, "ages.npy"), mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        return 0


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fleet_of(launcher):
    """All processes below the launcher, by name. A fork has its parent's command line."""
    fleet = {}
    for child in psutil.Process(launcher).children(recursive=True):
        words = child.cmdline()
        if "estimesh.agents.processes" in words:
            name = words[-2] if "spawn" in words else child.name()
            fleet["the plant" if name.startswith("the plant") else name] = child
    return fleet


def two_oscillators(overrides=None, growth=0.05):
    """Two growing oscillators. "a" sees one, "b" the other, and "relay" nothing.

    a <-> b <-> relay
    """
    A = np.array([[growth, 1, 0, 0], [-1, growth, 0, 0], [0, 0, growth, 2], [0, 0, -2, growth]])
    return build_scenario(
        {"A": A, "B": [[0], [1], [0], [0.5]], "E": 0.3 * np.eye(4), "x0": [1, 0, -1, 0.5]},
        {
            "a": {"C": [[1, 0, 0, 0]], "noise_std": 0.1},
            "b": {"C": [[0, 0, 1, 0]], "noise_std": 0.1},
            "relay": {},
        },
        "line",
        step=0.02,
        duration=12,
        overrides={"design.method": "h2"} | (overrides or {}),
    )
