import itertools

import numpy as np
import pytest

from design_cases import benchmark, designed, small
from estimesh.agents.gains_file import load_gains, save_gains
from estimesh.bus.errors import InputError
from estimesh.design.designer import design_gains
from estimesh.design.prediction import predict, unfiltered_rms_error
from estimesh.model import load_scenario, override
from structured_cases import (
    error_responses,
    peak,
    quiet_errors,
    random_blocks,
    refusal,
    surviving_designs,
)

METHOD = "decentralized"
PAPER = {"feedthrough": True, "backoff": 0, "pole_limit": 20}
NAMES = ("left", "middle", "right")


@pytest.fixture(scope="module")
def chain():
    return load_scenario("mass-chain")


def with_springs(chain, ground, coupling, damper=2):
    stiffness = np.asarray(coupling) - np.diag(ground)
    A = np.kron(np.eye(3), [[0, 1], [0, -damper]]) + np.kron(stiffness, [[0, 0], [1, 0]])
    return override(chain, {"plant.A": A})


def both_ways(spring):
    return spring * (np.eye(3, k=1) + np.eye(3, k=-1))


def test_the_bundled_design_has_the_reference_level_and_sends_nothing(chain):
    gains = design_gains(chain)
    assert gains.certificate.bound == pytest.approx(0.261266, abs=1e-5)
    assert 0.247994 < gains.certificate.achieved <= gains.certificate.bound
    assert [node.states for node in gains.nodes] == [(0, 1), (2, 3), (4, 5)]
    assert all(len(n.Phi) == 2 and not n.incoming and not n.outgoing for n in gains.nodes)
    assert quiet_errors(chain, gains, 20)[-1] < 1e-6


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ({"backoff": 0.01}, 0.263879),
        ({"pole_limit": 3}, 0.28299),
        ({"pole_limit": 5}, 0.26127),
        ({"scaling": 1, "pole_limit": 1e3}, 0.440498),
        ({"scaling": 0.76, "pole_limit": 1e3}, 0.3783),
    ],
)
def test_options_give_the_reference_levels(chain, options, level):
    certificate = designed(chain, METHOD, **PAPER | options).certificate
    assert certificate.bound == pytest.approx(level, abs=1e-4)
    poles = [node["fastest_pole"] for node in certificate.details["nodes"].values()]
    assert max(poles) <= (PAPER | options)["pole_limit"] * (1 + 1e-6)


def test_unit_scalings_on_all_pairs_are_the_papers_design(chain):
    pairs = [{"from": a, "to": b, "Q": np.eye(2)} for a, b in itertools.permutations(NAMES, 2)]
    gains = designed(chain, METHOD, **PAPER | {"pole_limit": 1e3}, coupling=pairs)
    assert gains.certificate.bound == pytest.approx(0.448154, abs=1e-4)


def test_other_chains_have_their_reference_levels(chain):
    stiffer = with_springs(chain, [3, 5, 5], both_ways(1))
    one_way = with_springs(chain, [2.5, 4, 4.5], 0.5 * np.eye(3, k=-1))
    single = small({"A": "0 1; -2 -2", "E": "0; 1", "H": "0 1"}, [[[1, 0]]])
    for scenario, level in ((stiffer, 0.28597), (one_way, 0.25240), (single, 0.234635)):
        bound = designed(scenario, METHOD, **PAPER).certificate.bound
        assert bound == pytest.approx(level, abs=2e-5)
    assert refusal(stiffer, METHOD, scaling=1)[0] == "infeasible"


@pytest.mark.parametrize("feedthrough", [False, True])
def test_each_node_can_have_its_own_level(chain, feedthrough):
    scenario, levels = override(chain, {"run.step": 1e-5}), np.array([0.3, 0.28, 0.4])
    gamma = dict(zip(NAMES, levels, strict=True))
    gains = designed(scenario, METHOD, gamma=gamma, pole_limit=20, feedthrough=feedthrough)
    certificate = gains.certificate
    assert {name: n["gamma"] for name, n in certificate.details["nodes"].items()} == gamma
    assert certificate.bound == 0.4
    d, noise, _ = error_responses(scenario, gains)
    normalised = peak(d / levels, 0.1 * noise / levels)
    assert certificate.achieved == pytest.approx(0.4 * normalised, rel=2e-3)
    assert any(node.J.any() for node in gains.nodes) == feedthrough


def test_nodes_without_a_level_share_the_least(chain):
    nodes = designed(chain, METHOD, **PAPER, gamma={"left": 0.5}).certificate.details["nodes"]
    assert nodes["left"]["gamma"] == pytest.approx(0.5)
    assert nodes["middle"]["gamma"] == nodes["right"]["gamma"] < 0.2612


def test_a_disturbance_that_all_subsystems_share_is_counted_once(chain):
    scenario = override(chain, {"plant.E": [0, 1, 0, 1, 0, 1], "run.step": 1e-5})
    gains = designed(scenario, METHOD, pole_limit=20)
    d, noise, _ = error_responses(scenario, gains)
    assert gains.certificate.achieved == pytest.approx(peak(d, 0.1 * noise), rel=2e-3)
    assert 0.3 < gains.certificate.achieved <= gains.certificate.bound


def test_a_generous_level_is_spent_on_white_noise(chain):
    gains = design_gains(override(chain, {"design.decentralized.gamma": 0.35}))
    assert predict(chain, gains).rms_error < 0.95 * unfiltered_rms_error(chain)


def test_a_missing_measurement_is_replaced_by_its_prediction(chain):
    gains = design_gains(chain)
    steady = quiet_errors(chain, gains, 10)
    gap, zeros = (
        quiet_errors(chain, gains, 10, reading=lambda k, v=value: v if 100 <= k < 110 else 1)
        for value in (np.nan, 0)
    )
    assert np.abs(gap - steady).max() < 0.1 * np.abs(zeros - steady).max()
    assert quiet_errors(chain, gains, 20, reading=lambda k: 1 if k < 50 else np.nan)[-1] < 1e-3


def test_known_inputs_leave_no_error_even_through_a_neighbour(chain):
    scenario = override(chain, {"plant.B": [0, 1, 0, 0, 0, 0], "plant.x0": None})
    errors = quiet_errors(scenario, design_gains(scenario), 3, u=lambda k: [5 * np.sin(k / 30)])
    assert errors.max() < 1e-11


def test_a_node_simulates_only_the_inputs_that_reach_it(chain):
    one_way = with_springs(chain, [2.5, 4, 4.5], 0.5 * np.eye(3, k=-1))
    gains = design_gains(override(one_way, {"plant.B": [0, 0, 0, 1, 0, 0]}))
    assert [len(node.Phi) for node in gains.nodes] == [2, 4, 6]


def test_subsystems_follow_from_sparsity_when_no_node_names_them(chain):
    gains = design_gains(override(chain, {"node.*.states": None}))
    assert [node.states for node in gains.nodes] == [(0, 1), (2, 3), (4, 5)]


def test_a_relay_is_idle_and_a_row_that_spans_nodes_is_reported(tmp_path):
    plant = {"A": "-1 0.1; 0.1 -1", "E": np.eye(2), "H": "1 0; 1 1; 0 1"}
    scenario = small(plant, [[[1, 0]], [[0, 1]], {}])
    save_gains(designed(scenario, METHOD), tmp_path / "gains.json")
    gains = load_gains(tmp_path / "gains.json")
    assert [len(node.O) for node in gains.nodes] == [1, 1, 0]
    idle, uncovered = gains.certificate.notes
    assert idle.endswith('nothing: "2".')
    assert uncovered.endswith("not estimated: 1.")
    assert quiet_errors(scenario, gains, 0.1).max() == 0


@pytest.mark.parametrize("decades", [0, 3])
def test_random_designs_are_stable_and_within_their_bounds(decades):
    scenarios = (random_blocks(seed, stable=True, decades=decades) for seed in range(10))
    assert len(surviving_designs(METHOD, scenarios, feedthrough=bool(decades))) >= 8


def test_each_kind_of_refusal_is_told_apart(chain):
    propped_up = small({"A": "0.5 2; -2 -3", "E": np.eye(2)}, [[[1, 0]], [[0, 1]]])
    huge = small({"A": -np.eye(301), "E": np.eye(301)}, [np.eye(301)])
    wide = small({"A": -np.eye(50), "E": np.eye(50)}, [np.eye(50)])
    cases = [
        (override(chain, {"plant.time": "discrete"}), {}, "assumption", "continuous"),
        (load_scenario("chua"), {}, "assumption", "plant has the eigenvalue 0.2298 ± 3.187j"),
        (propped_up, {}, "assumption", 'node "0", taken alone, has the eigenvalue 0.5'),
        (benchmark(), {}, "assumption", "outside its own subsystem"),
        (override(chain, {"node.left.H": [0, 0, 0, 1, 0, 0]}), {}, "assumption", 'touches "v2"'),
        (override(chain, {"node.left.states": [0, 1, 2]}), {}, "assumption", 'both have "p2"'),
        (override(chain, {"plant.H": np.ones(6)}), {}, "assumption", "nothing to estimate"),
        (with_springs(chain, [3, 5, 5], both_ways(1), 0.5), {}, "infeasible", "strongly coupled"),
        (chain, PAPER | {"gamma": 0.25}, "infeasible", "from 0.25 to 0.2612"),
        (chain, {"time_limit": 1e-9}, "solver", "time_limit"),
        (huge, {}, "too-large", '"cooperative"'),
        (wide, {}, "too-large", '"cooperative"'),
    ]
    for scenario, options, kind, text in cases:
        found, message = refusal(scenario, METHOD, **options)
        assert (found, text in message) == (kind, True), message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": {"lefft": 1}}, 'did you mean "left"'),
        ({"gamma": -1}, r"design.decentralized.gamma: must be greater than 0"),
        ({"coupling": [{"from": "left", "to": "left", "Q": 1}]}, "two different nodes"),
        ({"coupling": [{"from": "left", "to": "middle", "Q": np.eye(3)}]}, "must be 2×2"),
        ({"coupling": [{"from": "left", "to": "middle", "Q": "1 0; 0 0"}]}, "singular"),
    ],
)
def test_options_that_do_not_fit_are_named(chain, options, message):
    with pytest.raises(InputError, match=message):
        designed(chain, METHOD, **options)
