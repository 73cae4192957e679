import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import signal

from estimesh import lab
from estimesh.bus import InputError
from support import two_oscillators

A, B, C = np.array([[0.0, 1], [-2, -1]]), np.array([[0.0], [1]]), np.eye(2)
NODES = {0: {"outputs": [0], "noise_std": 0.1}, 1: {"outputs": [1], "noise_std": 0.1}}


def test_state_space_objects_and_arrays_build_the_same_scenario():
    control = pytest.importorskip("control")
    systems = [control.ss(A, B, C, 0), signal.StateSpace(A, B, C, np.zeros((2, 1)))]
    built = [lab.build_scenario(system, NODES, "ring", step=0.1, duration=1) for system in systems]
    nodes = [{"name": i, "C": C[i], "noise_std": 0.1} for i in range(2)]
    plain = lab.build_scenario(
        {"A": A, "B": B, "E": B}, nodes, [(0, 1), (1, 0)], step=0.1, duration=1
    )
    assert [scenario.fingerprint for scenario in built] == [plain.fingerprint] * 2


def test_a_discrete_system_brings_its_step():
    system = signal.StateSpace(0.5 * A, B, C, np.zeros((2, 1)), dt=0.25)
    scenario = lab.build_scenario(system, NODES, duration=1)
    assert (scenario.plant.continuous, scenario.run.steps) == (False, 4)
    with pytest.raises(InputError, match=r"dt is 0.25"):
        lab.build_scenario(system, NODES, step=0.1, duration=1)


def test_a_networkx_graph_brings_its_directions_weights_and_link_settings():
    system = signal.StateSpace(A, B, C, np.zeros((2, 1)))
    for kind, count in ((nx.Graph, 2), (nx.DiGraph, 1)):
        graph = kind([(0, 1, {"weight": 2, "loss": "30%", "colour": "red"})])
        links = lab.build_scenario(system, NODES, graph, step=0.1, duration=1).links
        assert [(link.weight, link.model.loss) for link in links] == [(2, 0.3)] * count


async def test_a_run_works_where_an_event_loop_is_running_and_reopens():
    run = lab.run(two_oscillators())
    reopened = lab.Run(run.folder)
    assert (reopened.summary, reopened.summary.status) == (run.summary, "ok")
    np.testing.assert_array_equal(reopened.estimate("b"), run.estimates[:, 4:8])


def test_a_script_with_no_main_guard_runs_once_with_its_own_algorithm_beside_a_shadowing_file():
    Path("elsewhere").mkdir()
    Path("msgpack.py").write_text("raise SystemExit('the user\\'s own file was imported')")
    Path("elsewhere/script.py").write_text("""
import numpy as np
from estimesh import lab
from estimesh.agents import NodeAlgorithm

print("started")

class Zero(NodeAlgorithm):
    def message(self): return np.zeros(1)
    def step(self, y, u, messages): return np.zeros(len(self.model.H))

lab.register_algorithm("zero", Zero)
scenario = lab.load_scenario("benchmark", {"design.method": "zero", "run.duration": 1})
error = lab.run(scenario).summary.rms_error
points = lab.sweep(scenario, {"network.loss": [0, 0.5]}, runs=1, jobs=2).points
print([abs(point.rms_error - error) < 1e-12 for point in points])
""")
    done = subprocess.run([sys.executable, "elsewhere/script.py"], capture_output=True, text=True)
    assert done.stdout == "started\n[True, True]\n", done.stderr
