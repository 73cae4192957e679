"""How the runtime's time and memory grow with nodes, steps and seeds.

python benchmarks/runtime_scaling.py [start many long batch ring]
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from cooperative_scaling import ring
from rings import sensor_ring

from estimesh import lab
from estimesh.lab.engines.batch import simulate
from estimesh.model import Scenario

ESTIMESH = [sys.executable, "-m", "estimesh.lab"]
LOSSY = {"loss": 0.2, "delay": 0.02}
LINKS = {"perfect": {}, "lossy": LOSSY}


@dataclass(frozen=True)
class Timed:
    """`first_rows` is the time until data is on disk, and `megabytes` the command's own peak.

    `share` is the proportional set size of one of its children while they step, in megabytes.
    """

    result: dict[str, Any]
    seconds: float
    first_rows: float
    megabytes: float
    share: float

    @property
    def stepping(self) -> float:
        return self.result["steps"] / self.result["steps_per_second"]

    @property
    def node_megabytes(self) -> float:
        return max(node["peak_rss_mb"] for node in self.result["nodes"].values())


def timed(command: str, scenario: Scenario | str, *arguments: str, **variables: str) -> Timed:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        if isinstance(scenario, Scenario):
            lab.save_scenario(scenario, Path(folder, "scenario.toml"))
            scenario = "scenario.toml"
        words = [*ESTIMESH, command, scenario, "--out", "out", "--json", *arguments]
        environment = os.environ | {"ESTIMESH_CACHE_DIR": folder} | variables
        started, first_rows, peak, rows = time.monotonic(), 0.0, 0, Path(folder, "out/t.npy")
        process = psutil.Popen(words, cwd=folder, stdout=output, env=environment)
        share = 0.0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            if not first_rows and rows.exists() and rows.stat().st_size > 128:
                first_rows = time.monotonic() - started
                with contextlib.suppress(IndexError, psutil.Error):
                    share = process.children(recursive=True)[-1].memory_full_info().pss / 2**20
            time.sleep(0.02)
        seconds = time.monotonic() - started
        output.seek(0)
        result = json.load(output)
    if process.returncode or result.get("status", "ok") != "ok":
        raise SystemExit(f"{words} failed: {result}")
    return Timed(result, seconds, first_rows, peak / 2**20, share)


def start() -> None:
    def once() -> float:
        started = time.monotonic()
        subprocess.run([*ESTIMESH, "--help"], capture_output=True, check=True)
        return time.monotonic() - started

    print(f"--help: {statistics.median(once() for _ in range(9)):.3f} s")
    for name in ("benchmark", "power-grid"):
        run = timed("run", name)
        print(
            f"run {name}, nothing cached: first rows after {run.first_rows:.1f} s, done after "
            f"{run.seconds:.1f} s, {run.node_megabytes:.0f} MB a node"
        )


def fleet(nodes: int, steps: int, links: str = "lossy", start: str = "fork") -> float:
    """The microseconds of a node-step."""
    run = timed("run", sensor_ring(nodes, steps, **LINKS[links]), ESTIMESH_START=start)
    cost = 1e6 * run.stepping / (nodes * steps)
    print(
        f"{nodes} processes by {start}, {links} links: {run.seconds - run.stepping:.1f} s besides "
        f"stepping, {run.share:.1f} MB each, {cost:.1f} µs a node-step",
        flush=True,
    )
    return cost


def many() -> None:
    for links in LINKS:
        rounds = [(fleet(30, 10_000, links), fleet(300, 2_000, links)) for _ in range(3)]
        print("300 against 30, by round:", ", ".join(f"{many / few:.2f}" for few, many in rounds))
    fleet(100, 2_000, start="spawn")
    fleet(1_000, 1_000)


def long() -> None:
    runs = {steps: timed("run", sensor_ring(4, steps, **LOSSY)) for steps in (10**5, 10**6)}
    for steps, run in runs.items():
        print(
            f"{steps:,} steps: {run.stepping:.1f} s of stepping, "
            f"{run.node_megabytes:.1f} MB a node, launcher {run.megabytes:.0f} MB"
        )


def batch() -> None:
    for label, network in LINKS.items():
        scenario = sensor_ring(4, 10_000, **network)
        gains, ratios, rates = lab.design(scenario), [], []
        for _ in range(3):
            processes = timed("run", scenario).result["steps_per_second"]
            started = time.monotonic()
            simulate(scenario, gains, range(200))
            rates.append(200 * scenario.run.steps / (time.monotonic() - started))
            ratios.append(rates[-1] / processes)
        print(
            f"batch, 200 seeds, {label} links: {4 * statistics.median(rates):,.0f} node-steps/s, "
            f"{statistics.median(ratios):.0f} times the processes"
        )
    for steps in (10**4, 10**5):
        arguments = ["--vary", "network.loss=0.2", "--jobs", "1"]
        sweep = timed("sweep", sensor_ring(4, steps), *arguments)
        print(f"sweep, 100 seeds of {steps:,} steps: {sweep.megabytes:.0f} MB")


def large_ring() -> None:
    for nodes in (500, 1500, 5000):
        run = timed("run", lab.override(ring(nodes), {"run.duration": 10}), "--engine", "batch")
        print(
            f"cooperative ring of {nodes}: {run.seconds:.1f} s with design and report, "
            f"{run.stepping:.2f} s for {run.result['steps']:,} steps, {run.megabytes:.0f} MB"
        )


if __name__ == "__main__":
    parts = {"start": start, "many": many, "long": long, "batch": batch, "ring": large_ring}
    for part in sys.argv[1:] or parts:
        parts[part]()
        sys.stdout.flush()
