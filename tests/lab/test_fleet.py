"""Starting processes by fork and by spawn."""

import asyncio
import json
import os
from pathlib import Path

import numpy as np
import psutil
import pytest

from estimesh import lab
from estimesh.bus.errors import InputError, RunError
from estimesh.lab.engines import resources
from estimesh.lab.engines.processes.fleet import Fleet
from support import estimesh, fleet_of, is_gone, small_error_bars, two_oscillators, wait_until

ROLE = "processes.lockstep_node"
SHORT = {"run.duration": 1, "network.loss": 0.2}
DICE = """
import random, sys
import numpy as np
from estimesh import lab
from estimesh.agents import NodeAlgorithm

class Dice(NodeAlgorithm):
    told = False

    def message(self):
        return np.zeros(1)

    def step(self, y, u, messages):
        if not self.told:
            self.told = sys.stdout.write(f"drew {np.random.random()} {random.random()}\\n")
        return np.zeros(len(self.model.H))

lab.register_algorithm("dice", Dice)
"""

forks = pytest.mark.skipif(not psutil.LINUX, reason="only Linux forks its fleets")


@pytest.fixture
def threaded_imports(tmp_path, monkeypatch):
    """Every new interpreter starts a thread, as some profilers and BLAS libraries do."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(
        "import threading\nthreading.Thread(target=threading.Event().wait, daemon=True).start()"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)


async def ending_of(fleet, child):
    while (event := await fleet.next_event(60)).kind != "exited":
        pass
    assert event.child is child
    return event.content


@forks
@small_error_bars
def test_forked_and_spawned_nodes_give_the_same_bits(monkeypatch):
    scenario = two_oscillators(SHORT)
    forked = lab.run(scenario)
    monkeypatch.setenv("ESTIMESH_START", "spawn")
    spawned = lab.run(scenario)
    np.testing.assert_array_equal(forked.estimates, spawned.estimates)
    assert forked.summary.links == spawned.summary.links
    assert not fleet_of(os.getpid())


def test_an_unknown_way_to_start_is_refused_before_anything_is_written(monkeypatch):
    monkeypatch.setenv("ESTIMESH_START", "thread")
    with pytest.raises(InputError, match='ESTIMESH_START is "thread"; set it to "spawn"'):
        lab.run(two_oscillators(SHORT), out="out")
    assert not os.path.exists("out")


@forks
async def test_a_process_with_threads_is_not_forked(threaded_imports):
    async with Fleet(1, [ROLE]) as fleet:
        child = psutil.Process((await fleet.start(ROLE, "a", None)).pid)
        assert child.ppid() == os.getpid()
        assert os.path.isdir(fleet.folder)
    assert is_gone(child) and not os.path.exists(fleet.folder)


@forks
async def test_spawning_instead_needs_the_memory_for_that(threaded_imports, monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 1500 * 2**20)
    resources.check_memory(100, forked=True)
    with pytest.raises(RunError, match=r"100 processes need about 2\.4 GB"):
        async with Fleet(100, [ROLE]) as fleet:
            await fleet.start(ROLE, "a", None)


@forks
async def test_a_fork_server_that_cannot_start_is_named_with_a_way_round():
    with pytest.raises(RunError, match=r"starts the nodes .* code 1; .*ESTIMESH_START=spawn"):
        async with Fleet(1, ["missing"]) as fleet:
            await fleet.start(ROLE, "a", None)
    assert not os.path.exists(fleet.folder)


@forks
async def test_a_node_is_restarted_after_its_fork_server_has_died():
    async with Fleet(1, [ROLE]) as fleet:
        first = await fleet.start(ROLE, "a", None)
        server = psutil.Process(first.pid).parent()
        server.kill()
        await asyncio.to_thread(wait_until, lambda: is_gone(server))
        psutil.Process(first.pid).kill()
        assert await ending_of(fleet, first) == "has ended"
        second = await fleet.start(ROLE, "a", None)
        psutil.Process(second.pid).kill()
        assert "signal 9" in await ending_of(fleet, second)


def test_the_plugins_of_different_nodes_draw_different_numbers():
    Path("dice.py").write_text(DICE)
    settings = ["--set", "design.method=dice", "--set", "run.duration=0.1"]
    done = estimesh("run", "benchmark", "--plugin", "dice.py", *settings, "--json")
    draws = [line.split()[1:] for line in done.stderr.splitlines() if line.startswith("drew ")]
    assert len({number for pair in draws for number in pair}) == 8
    assert json.loads(done.stdout)["steps"] == 10
