"""Steps per second of Estimesh, a bare ZeroMQ loop, HELICS and mosaik on the same ring.

    python benchmarks/against_peers.py [--nodes 4 16] [--rounds 5] [--only pyzmq]

Rounds alternate, as absolute rates drift. Each peer first tries its modes and keeps the fastest,
and every run must end in the estimate that Estimesh has for that step.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
from rings import sensor_ring

from estimesh import lab
from estimesh.lab.engines.processes.placement import HINTS_VARIABLE


@dataclass(frozen=True)
class Peer:
    """`work` is the node-steps of one round, enough for a second or two."""

    modes: tuple[str, ...]
    work: int
    starts_own_nodes: bool = False
    least_steps: int = 0

    def steps(self, nodes: int) -> int:
        return max(self.work // nodes, self.least_steps)


PEERS = {
    "pyzmq": Peer(("link", "node"), 96_000, least_steps=2_000),
    "helics": Peer(("zmq", "tcp"), 4_000),
    "mosaik": Peer(("cached", "uncached"), 2_400, starts_own_nodes=True),
}


# HELICS takes the ports after its own as well, so they stay below those that the system hands out.
PORTS = itertools.cycle(range(20_000, 30_000, 100))


def write_workload(run: lab.Run, steps: int, folder: Path) -> None:
    nodes = run.gains.nodes
    np.savez(
        folder / "workload.npz",
        y=run.y[:steps],
        neighbours=[[int(link.sender) for link in node.incoming] for node in nodes],
        Phi=[node.Phi for node in nodes],
        G=[node.G[:, 0] for node in nodes],
        C=[node.C[0] for node in nodes],
        K=[[link.K for link in node.incoming] for node in nodes],
    )


def peer_rate(name: str, mode: str, reference: lab.Run) -> float:
    try:
        return one_round(name, mode, reference)
    except subprocess.TimeoutExpired:
        print(f"  {name} ({mode}) hung; trying once more", flush=True)
        return one_round(name, mode, reference)


def one_round(name: str, mode: str, reference: lab.Run) -> float:
    nodes, peer = reference.gains.nodes, PEERS[name]
    steps = peer.steps(len(nodes))
    with tempfile.TemporaryDirectory() as folder:
        write_workload(reference, steps, Path(folder))
        script = Path(__file__).parent / "peers" / f"on_{name}.py"
        command = [sys.executable, script, folder, f"{mode}:{next(PORTS)}"]
        roles = ["plant", *([] if peer.starts_own_nodes else map(str, range(len(nodes))))]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        quiet = subprocess.DEVNULL  # HELICS prints every early try to reach its broker.
        processes = [
            subprocess.Popen([*command, role], env=environment, stdout=quiet, stderr=quiet)
            for role in roles
        ]
        try:
            for process in processes:
                if process.wait(60 + len(nodes)):
                    raise SystemExit(f'{process.args} failed; is the extra "bench" installed?')
        finally:
            for process in processes:
                process.kill()
        results = [json.loads(Path(folder, f"result-{n.name}.json").read_text()) for n in nodes]
    final = [node.O @ result["state"] for node, result in zip(nodes, results, strict=True)]
    np.testing.assert_allclose(np.concatenate(final), reference.estimates[steps - 1], atol=1e-9)
    return (steps - 1) / (max(r["ended"] for r in results) - min(r["started"] for r in results))


def race(nodes: int, rounds: int, peers: list[str], folder: Path) -> None:
    scenario = sensor_ring(nodes, PEERS["pyzmq"].steps(nodes))
    gains = lab.design(scenario)
    reference = lab.run(scenario, gains, engine="batch", out=folder / "reference", force=True)
    modes = {}
    for name in peers:
        tried = {mode: peer_rate(name, mode, reference) for mode in PEERS[name].modes}
        print(f"  {name}:", ", ".join(f"{mode} {rate:,.0f}" for mode, rate in tried.items()))
        modes[name] = max(tried, key=tried.__getitem__)
    ours: dict[str, list[float]] = {"on": [], "off": []}
    theirs: dict[str, list[float]] = {name: [] for name in peers}
    for _ in range(rounds):
        for hints, rates in ours.items():
            with patch.dict(os.environ, {HINTS_VARIABLE: hints}):
                run = lab.run(scenario, gains, out=folder / "run", force=True, warn=lambda _: None)
            np.testing.assert_allclose(run.estimates[-1], reference.estimates[-1], atol=1e-9)
            rates.append(run.summary.steps_per_second or 0.0)
        for name, rates in theirs.items():
            rates.append(peer_rate(name, modes[name], reference))
    print(f"\n{nodes} nodes, median and range of {rounds} rounds")
    for hints, rates in ours.items():
        print(f"  Estimesh, hints {hints:3} {spread(rates, ',.0f')} steps/s")
    for name, rates in theirs.items():
        print(f"  {name} ({modes[name]}) {spread(rates, ',.0f')} steps/s", flush=True)
        for hints, own in ours.items():
            ratios = np.divide(own, rates).tolist()
            print(f"    with hints {hints:3} Estimesh is {spread(ratios, '.2f')} times that")


def spread(values: list[float], form: str) -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[4, 16])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for nodes in arguments.nodes:
            race(nodes, arguments.rounds, arguments.only, Path(folder))


if __name__ == "__main__":
    main()
