import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from design_cases import OSCILLATOR, small
from estimesh.design.continuous.noise import noise_inputs
from estimesh.design.continuous.sampling import NetworkGains, sample_network, sample_stages

STEP = 0.3
SCENARIO = small(
    {"A": OSCILLATOR, "B": [[0], [1]], "E": [[1], [0]]},
    [{"C": [[1, 0]], "D": [[0.5]], "H": [[1, 1]]}, {"C": [[0, 1]], "noise_std": 2}, {}],
    step=STEP,
)
GAINS = NetworkGains(
    G=[np.array([[3.0], [1]]), np.ones((2, 1)), np.zeros((2, 0))],
    K={("1", "0"): np.array([[4.0, 1], [0, 2]]), ("2", "0"): np.array([[1.0], [5]])},
    W={("2", "0"): np.array([[0.0, 1]])},
)


def test_step_matches_the_continuous_filter_with_innovations_held():
    A, B, C = SCENARIO.plant.A, SCENARIO.plant.B, SCENARIO.nodes[0].C
    s, whole, part, y, u = map(np.array, ([1.0, 2], [0.5, -1], [3.0], [0.7], [2.0]))
    W = GAINS.W["2", "0"]

    def slopes(t, both):
        w, model = both[:2], both[2:]
        neighbour = model + expm(A * t) @ (whole - s)
        measured, heard = y + C @ (model - s), part + W @ (model - s)
        pull = GAINS.K["1", "0"] @ (neighbour - w) + GAINS.K["2", "0"] @ (heard - W @ w)
        return [*(A @ w + B @ u + GAINS.G[0] @ (measured - C @ w) + pull), *(A @ model + B @ u)]

    integrated = solve_ivp(slopes, (0, STEP), [*s, *s], rtol=1e-10, atol=1e-12).y[:2, -1]
    node = sample_network(SCENARIO, GAINS)[0]
    pull = sum(j.K @ (m - j.W @ s) for j, m in zip(node.incoming, (whole, part), strict=True))
    assert node.Phi @ s + node.B @ u + node.G @ (y - C @ s) + pull == pytest.approx(integrated)


def test_nodes_send_what_their_listeners_use_and_estimate_their_own_output():
    first, second, relay = sample_network(SCENARIO, GAINS)
    assert [(j.sender, j.full_state) for j in first.incoming] == [("1", True), ("2", False)]
    assert [(j.receiver, j.M.tolist()) for j in relay.outgoing] == [("0", [[0, 1]])]
    assert first.outgoing == second.incoming == ()
    assert (first.O.tolist(), second.O.tolist()) == ([[1, 1]], [[1, 0], [0, 1]])


def test_stage_without_gains_on_the_model_is_a_plain_hold():
    scenario = small({"A": [[0]]}, [[[1]]], step=STEP)
    (stage,) = sample_stages(scenario, NetworkGains([np.array([[5.0]])], {}))
    assert stage.G[0, 0] == pytest.approx(1 - np.exp(-5 * STEP))


def test_own_sensor_noise_gets_a_column_of_its_own():
    E, (shared, own, relay) = noise_inputs(SCENARIO)
    assert E.tolist() == [[1, 0], [0, 0]]
    assert shared.tolist() == [[0.5, 0]]
    assert own == pytest.approx(np.array([[0, 2 * STEP**0.5]]))
    assert relay.shape == (0, 2)
