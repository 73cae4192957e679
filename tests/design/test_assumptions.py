import numpy as np
import pytest
from scipy.linalg import block_diag

from design_cases import OSCILLATOR, benchmark, small, two_oscillators
from estimesh.bus.errors import DesignError
from estimesh.design.assumptions import (
    require_continuous,
    require_detectable,
    require_reachable_sensors,
    require_strongly_connected,
)
from estimesh.design.modes import hidden_modes, split_states


def hidden_count(A, C, **options):
    return split_states(hidden_modes(np.array(A), np.array(C), **options), len(A))[1].shape[1]


def rotation(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n))).Q


def test_undetectable_mode_is_named_by_eigenvalue_and_states():
    plant = {"A": block_diag(-1, OSCILLATOR), "states": ["heat", "angle", "speed"]}
    with pytest.raises(DesignError, match=r'0.1 ± 1j \(mainly states "angle", "speed"\)') as caught:
        require_detectable(small(plant, [[[1, 0, 0]]]))
    assert caught.value.kind == "assumption"


def test_discrete_modes_are_judged_by_the_unit_circle():
    require_detectable(small({"A": np.diag([0.9, 2]), "time": "discrete"}, [[[0, 1]]]))
    with pytest.raises(DesignError, match=r'eigenvalue -1 \(mainly state "x0"\)'):
        require_detectable(small({"A": np.diag([-1, 2]), "time": "discrete"}, [[[0, 1]]]))


def test_one_sensor_cannot_tell_twin_oscillators_apart():
    A = block_diag(OSCILLATOR, OSCILLATOR)
    assert hidden_count(A, [[1, 0, 1, 0]]) == 2
    assert hidden_count(A, [[1, 0, 1, 0], [1, 0, -1, 0]]) == 0


@pytest.mark.parametrize("order", [2, 3, 5])
@pytest.mark.parametrize("seed", range(4))
def test_chain_of_integrators_is_seen_only_from_its_end(order, seed):
    T = rotation(order, seed)
    A = T @ np.eye(order, k=1) @ T.T
    assert [hidden_count(A, T.T[[k]]) for k in range(order)] == list(range(order))


@pytest.mark.parametrize("seed", range(12))
def test_verdict_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    A = block_diag(OSCILLATOR, [[0, 1], [0, 0]], 0.5, -1)
    T = rotation(6, seed) if seed % 2 else np.eye(6)
    units, rate = 10 ** rng.uniform(-6, 6, 6), 10 ** rng.uniform(-6, 6)
    A = rate * (T @ A @ T.T) * units / units[:, None]
    for row, hidden in (([1, 0, 1, 0, 1, 0], 0), ([1, 0, 0, 1, 1, 1], 1), ([0, 0, 1, 0, 0, 1], 3)):
        assert hidden_count(A, 1e-7 * np.array([row]) @ T.T * units) == hidden


def test_one_hidden_mode_is_found_among_a_hundred_undamped_ones():
    A = np.kron(np.diag(np.arange(1, 101)), [[0, 1], [-1, 0]])
    C, T = np.ones((1, 200)), rotation(200)
    C[0, 72:74] = 0
    modes = hidden_modes(T @ A @ T.T, C @ T.T)
    assert sorted(mode.eigenvalue.imag for mode in modes) == pytest.approx([-37, 37])


def test_slow_unstable_mode_is_found_beside_a_fast_one():
    assert hidden_count(np.diag([-1e6, 1e-4, -1e-4]), [[1, 0, 1]]) == 1
    assert hidden_count(np.diag([-1e6, 1e-4, -1e-4]), [[1, 1, 1]]) == 0


def test_split_is_orthogonal_and_block_triangular():
    A = benchmark().plant.A
    for node, order in zip(benchmark().nodes, [1, 1, 1, 5], strict=True):
        T1, T2 = split_states(hidden_modes(A, node.C, decaying=True), 6)
        T = np.hstack([T1, T2])
        assert T1.shape[1] == order
        assert np.allclose(T.T @ T, np.eye(6))
        assert np.abs(T1.T @ A @ T2).max() + np.abs(node.C @ T2).max() < 1e-10


def test_large_plant_is_checked_for_states_that_reach_no_sensor():
    A = np.eye(700, k=1) - np.eye(700)
    A[0, 0] = 2
    require_detectable(small({"A": A}, [np.eye(700)[:1]]))
    with pytest.raises(DesignError, match=r'eigenvalue 2 \(mainly state "x0"\)'):
        require_detectable(small({"A": A}, [np.eye(700)[1:2]]))


def test_broken_graph_says_who_cannot_hear_whom():
    require_strongly_connected(two_oscillators({"topology": "one-way-ring"}))
    scenario = two_oscillators({"edges": [["0", "1"], ["1", "0"], ["2", "1"]]})
    with pytest.raises(DesignError, match=r'node "2" cannot hear nodes "0", "1".*\["0", "2"\]'):
        require_strongly_connected(scenario)


def test_each_node_needs_sensors_within_reach_that_detect_the_plant():
    require_reachable_sensors(two_oscillators({"edges": [["0", "1"], ["1", "0"], ["1", "2"]]}))
    with pytest.raises(DesignError, match=r'node "0" cannot detect.*0.2 ± 2j'):
        require_reachable_sensors(two_oscillators({"edges": [["0", "1"], ["1", "2"]]}))


def test_discrete_plant_is_sent_to_the_methods_that_take_it():
    with pytest.raises(DesignError, match=r"continuous plant.*tuned"):
        require_continuous(two_oscillators(time="discrete"))
