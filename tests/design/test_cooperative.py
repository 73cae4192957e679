import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from design_cases import benchmark, designed, random_scenario, small
from estimesh.bus.errors import DesignError, InputError
from estimesh.design.continuous.lmi import Deadline
from estimesh.design.designer import design_gains
from estimesh.design.methods.cooperative import certificate as checker
from estimesh.design.methods.cooperative.inequalities import Goal, Solution, solve
from estimesh.design.methods.cooperative.options import Options
from estimesh.design.methods.cooperative.parts import PartGains, split_plant
from estimesh.design.methods.cooperative.structure import find_structure
from estimesh.design.prediction import predict
from estimesh.model import load_scenario, override
from structured_cases import (
    error_responses,
    peak,
    quiet_errors,
    random_blocks,
    refusal,
    sampled_radius,
    surviving_designs,
)

METHOD = "cooperative"
REFERENCE = {"alpha": 0.1, "cap": 100}
NINE = REFERENCE | {"omega": 8.4}
ring = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/cooperative_scaling.py"))["ring"]


@pytest.fixture(scope="module")
def nine():
    return load_scenario("nine-state")


def parts_of(scenario):
    return split_plant(scenario, find_structure(scenario, Options()), Options())


def test_nine_state_has_the_reference_structure_and_level(nine):
    gains = design_gains(nine)
    assert gains.certificate.bound == pytest.approx(3.46, abs=1e-3)
    assert gains.certificate.details["decay_rate"] >= 0.05
    assert [node.states for node in gains.nodes] == [(0, 1), (2, 3, 4), (4, 5, 6), (4, 7, 8)]
    assert {name: node["hears"] for name, node in gains.certificate.details["nodes"].items()} == {
        "1": {"3": ["x6", "x7"]},
        "2": {"3": ["x6", "x5"], "4": ["x8", "x9", "x5"]},
        "3": {},
        "4": {"1": ["x1", "x2"], "3": ["x6", "x5"]},
    }


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ({"cap": 1e7}, 3.346),
        ({"form": "pi", "pi": 0.3}, 7.036),
        ({"form": "pi", "pi": dict.fromkeys("1234", 0.3), "cap": 1e7}, 6.419),
        ({"form": "pi"}, 7.026),
    ],
)
def test_each_form_has_its_reference_level(nine, options, level):
    certificate = designed(nine, METHOD, **NINE | options).certificate
    assert certificate.bound == pytest.approx(level, abs=2e-3)
    cap = (NINE | options)["cap"]
    assert max(node["gain"] for node in certificate.details["nodes"].values()) <= cap * 1.001


@pytest.mark.parametrize(("alpha", "pi"), [(0.1, 0.12), (0.1, 0.3), (0.1, 1.3), (1.5, 0.54)])
def test_the_published_pair_is_feasible(nine, alpha, pi):
    options = {"form": "pi", "pi": pi, "alpha": alpha, "cap": 1e6}
    certificate = designed(nine, METHOD, gamma=11.1, omega=8.4, **options).certificate
    assert (certificate.bound, certificate.details["omega"]) == pytest.approx((11.1, 8.4))
    assert certificate.achieved < 11.1


@pytest.mark.parametrize("pi", [0.11, 1.4])
def test_the_published_pair_is_infeasible_just_outside_that_range(nine, pi):
    options = NINE | {"form": "pi", "pi": pi, "gamma": 11.1, "cap": 1e6}
    assert refusal(nine, METHOD, **options)[0] == "infeasible"


def test_the_check_reproduces_an_independent_design(nine):
    L = [[-0.897, 3.2744], [-15.0295, -72.2703, -1.0668], [6.0046, 3.982, -1.7076]]
    L.append([-0.0499, -7.7218, -11.6152])
    K = [[], [1.3364, 1.1332, 1.2527], [], [2.1187, 2.1434, -0.4252]]
    gains = tuple(
        PartGains(np.c_[own], np.reshape(fused, (len(own), -1)), np.eye(len(own)))
        for own, fused in zip(L, K, strict=True)
    )
    solution = Solution(Goal(11.1, 8.4, 0.1, 100), 11.1, gains)
    certificate = checker.certify(nine, parts_of(nine), solution)
    assert certificate.achieved / 11.1 == pytest.approx(0.4802, abs=2e-4)
    assert certificate.details["decay_rate"] == pytest.approx(1.1805, abs=1e-3)


@pytest.mark.parametrize("dense_states", [200, 0])
def test_both_checks_refuse_gains_that_miss_their_level(monkeypatch, dense_states):
    monkeypatch.setattr(checker, "MOST_DENSE_STATES", dense_states)
    scenario = ring(10)
    parts = parts_of(scenario)
    good = solve(parts, Goal(None, None, 0.1, 100), Deadline(60))
    assert checker.certify(scenario, parts, good).bound == pytest.approx(5.966, abs=1e-3)
    flipped = (replace(good.gains[0], L=-good.gains[0].L), *good.gains[1:])
    for bad in (replace(good, gamma=0.95 * good.gamma), replace(good, gains=flipped)):
        with pytest.raises(DesignError, match="fails the check"):
            checker.certify(scenario, parts, bad)


def test_the_sparse_sweep_finds_the_exact_norm(monkeypatch):
    exact = design_gains(ring(20)).certificate
    monkeypatch.setattr(checker, "MOST_DENSE_STATES", 0)
    swept = design_gains(ring(20)).certificate
    assert (exact.details["check"], swept.details["check"]) == ("exact", "sparse")
    assert swept.achieved == pytest.approx(exact.achieved, rel=1e-4)


def test_the_achieved_norm_is_that_of_the_running_nodes():
    scenario = override(ring(5), {"run.step": 1e-4, "node.*.noise_density": 0.3})
    gains = designed(scenario, METHOD, cap=20, omega=3, W=4)
    d, noise, _ = error_responses(scenario, gains)
    gamma = gains.certificate.bound
    # Each force acts on a velocity, which only one node holds.
    normalised = 2 * peak(d / 3, 0.3 * noise / gamma)
    assert gains.certificate.achieved == pytest.approx(gamma * normalised, rel=5e-3)


def test_a_generous_level_is_spent_on_white_noise():
    damped = override(ring(5), {"plant.A": ring(5).plant.A - 0.05 * np.eye(10)})
    least = designed(damped, METHOD, **REFERENCE)
    eased = designed(damped, METHOD, **REFERENCE, gamma=1.2 * least.certificate.bound)
    assert eased.certificate.achieved <= eased.certificate.bound
    assert predict(damped, eased).rms_error < 0.4 * predict(damped, least).rms_error


def test_the_bundled_ring_is_the_benchmarks_ring():
    bundled = load_scenario("oscillator-ring")
    assert bundled.fingerprint == ring(10).fingerprint
    assert design_gains(bundled).certificate.bound == pytest.approx(5.966, abs=1e-3)


def test_a_long_ring_has_the_level_and_node_size_of_a_short_one():
    short, long = design_gains(ring(10)), design_gains(ring(200))
    assert long.certificate.bound == pytest.approx(short.certificate.bound, rel=1e-3)
    assert 0.95 * long.certificate.bound < long.certificate.achieved <= long.certificate.bound
    assert {len(node.Phi) for node in long.nodes} == {len(node.Phi) for node in short.nodes}
    assert "sparse factorisation" in long.certificate.notes[0]


@pytest.mark.parametrize(("options", "level"), [({}, 6.700), ({"form": "pi", "pi": 1}, 23.98)])
def test_holding_whole_subsystems_gives_the_reference_levels(options, level):
    # A node that holds the oscillator before its own needs the position before that one too.
    further = [[str((i - 2) % 10), str(i)] for i in range(10) if i % 5]
    edges = [[link.sender, link.receiver] for link in ring(10).links] + further
    scenario = override(ring(10), {"network.edges": edges})
    gains = designed(scenario, METHOD, overlap="subsystems", **REFERENCE, **options)
    assert gains.certificate.bound == pytest.approx(level, rel=1e-3)
    assert gains.nodes[1].states == (0, 1, 2, 3)


def test_a_missing_link_is_named(nine):
    edges = [["3", "1"], ["3", "2"], ["1", "4"], ["3", "4"]]
    kind, message = refusal(override(nine, {"network.edges": edges}), METHOD)
    assert kind == "assumption"
    assert 'node "2" needs "x8", "x9" from node "4"; add ["4", "2"] to network.edges' in message


def test_given_states_and_owners_change_what_the_links_carry(nine):
    held, owners = {"1": ["x2", "x1", "x6"]}, {"x6": "1"}
    assert '["1", "2"]' in refusal(nine, METHOD, held=held, owners=owners)[1]
    edges = [["1", "2"], *([link.sender, link.receiver] for link in nine.links)]
    gains = designed(override(nine, {"network.edges": edges}), METHOD, held=held, owners=owners)
    assert gains.nodes[0].states == (1, 0, 5)
    assert gains.certificate.details["nodes"]["2"]["hears"]["1"] == ["x6"]
    assert quiet_errors(nine, gains, 20)[-1] < 1e-2


def test_the_structure_follows_from_sparsity_when_no_node_names_its_states():
    gains = design_gains(override(ring(10), {"node.*.states": None}))
    assert [node.states for node in gains.nodes] == [n.states for n in design_gains(ring(10)).nodes]


def test_a_node_holds_what_it_cannot_hear_when_no_node_names_its_states():
    scenario = override(load_scenario("mass-chain"), {"node.*.states": None})
    assert {node.states for node in designed(scenario, METHOD).nodes} == {tuple(range(6))}


def test_a_node_holds_all_that_its_own_output_touches(nine):
    scenario = override(nine, {"node.1.H": [1, 0, 0, 0, 0, 1, 0, 0, 0]})
    node = design_gains(scenario).nodes[0]
    assert node.states == (0, 1, 5)
    assert node.O[:, :3].tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("name", ["benchmark", "chua"])
def test_scenarios_made_for_other_methods_need_no_options(name):
    assert len(surviving_designs(METHOD, [load_scenario(name)])) == 1


def test_extrapolation_leaves_a_bias_of_second_order_in_the_step():
    def bias(step, arrives=None):
        scenario = override(ring(5), {"run.step": step, "plant.x0": np.eye(10)[0]})
        gains = designed(scenario, METHOD, cap=10, alpha=1)
        return quiet_errors(scenario, gains, 24, arrives=arrives)[-round(6 / step) :].max()

    fine, coarse = bias(0.02), bias(0.04)
    assert coarse / fine == pytest.approx(4, rel=0.15)
    assert fine < 1e-3
    # Late messages are used as they were sent, so their bias grows with the delay itself.
    late, later = bias(0.04, lambda k: 1), bias(0.04, lambda k: 2)
    assert later / late == pytest.approx(2, rel=0.15)
    assert coarse < bias(0.04, lambda k: None if k % 2 else 0) < late


def test_known_inputs_are_followed_from_the_first_step():
    scenario = override(ring(5), {"plant.B": np.eye(10)[1]})
    assert quiet_errors(scenario, design_gains(scenario), 2, u=lambda k: [1]).max() < 1e-4


def test_the_default_cap_follows_the_step(nine):
    for step in (0.002, 0.02, 0.1):
        gains = designed(override(nine, {"run.step": step}), METHOD)
        assert gains.certificate.details["cap"] == pytest.approx(1 / step)
        assert sampled_radius(gains) < 1


def test_the_default_cap_rises_for_a_plant_that_needs_it():
    # The sensor sees a hundredth of the growing state, so the gain must be over 100.
    scenario = small({"A": "0 0.01; 0 1", "E": "0; 1"}, [[[1, 0]]], step=0.1)
    assert refusal(scenario, METHOD, cap=10)[0] == "infeasible"
    assert designed(scenario, METHOD).certificate.details["cap"] == pytest.approx(160)


@pytest.mark.parametrize("decades", [0, 3])
def test_random_designs_are_stable_and_within_their_bounds(decades):
    scenarios = (random_blocks(seed, stable=False, decades=decades) for seed in range(16))
    assert len(surviving_designs(METHOD, scenarios)) >= 10


def test_random_plants_with_no_named_states_survive_a_long_step():
    scenarios = (override(random_scenario(seed), {"run.step": 0.1}) for seed in range(100, 120))
    assert len(surviving_designs(METHOD, scenarios)) >= 15


def test_each_kind_of_refusal_is_told_apart(nine):
    wide = small({"A": -np.eye(80), "E": np.eye(80)}, [np.eye(80)])
    cases = [
        (override(nine, {"plant.time": "discrete"}), {}, "assumption", "continuous"),
        (override(nine, {"node.*.C": np.eye(9)[1]}), {}, "assumption", "not detectable"),
        (nine, {"W": 0}, "assumption", "no error to bound"),
        (nine, NINE | {"gamma": 3}, "infeasible", "the least is 3.4"),
        (nine, {"alpha": 50, "cap": 100}, "infeasible", "lower alpha"),
        (benchmark(), {"time_limit": 1e-9}, "solver", "time_limit"),
        (wide, {}, "too-large", '"tuned"'),
    ]
    for scenario, options, kind, text in cases:
        found, message = refusal(scenario, METHOD, **options)
        assert (found, text in message) == (kind, True), message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pi": 1}, 'add form = "pi"'),
        ({"form": "pi", "pi": {"1": 1}}, 'node "2" has no value'),
        ({"held": {"5": ["x1"]}}, 'no node "5"'),
        ({"held": {"1": ["x1", "x22"]}}, 'did you mean "x2"'),
        ({"held": {"1": ["x1"]}}, 'lacks "x2"'),
        ({"held": {"1": ["x2"]}}, 'no node holds "x1"'),
        ({"held": {"1": ["x1", "x2", "x1"]}}, '"x1" twice'),
        ({"owners": {"x1": "2"}}, 'node "2" does not hold "x1"'),
        ({"W": {"1": np.eye(3)}}, 'W of node "1" is 3×3 but must be 2×2'),
    ],
)
def test_options_that_do_not_fit_are_named(nine, options, message):
    with pytest.raises(InputError, match=message):
        designed(nine, METHOD, **options)
