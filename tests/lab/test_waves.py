"""A long fleet is paced in waves, which may neither block it nor change a result."""

import itertools
import random
import time

import numpy as np
import pytest

from estimesh import lab
from estimesh.agents import NodeAlgorithm
from estimesh.agents.algorithm import ALGORITHMS
from estimesh.bus import RunError
from estimesh.design.registry import ADDED_METHODS
from estimesh.lab.engines.processes import lockstep, waves
from estimesh.lab.engines.processes.waves import Waves, plan_waves
from support import WINDOWS


def both_ways(pairs, lag=0):
    return {(str(a), str(b)): lag for pair in pairs for a, b in (pair, pair[::-1])}


def line(count, lag=0):
    return both_ways(itertools.pairwise(range(count)), lag)


def at_rest(lags, source, held):
    """Each node's last frame if `source` holds back frame `held`, by stepping until none can."""
    made, sent = {node: -1 for pair in lags for node in pair}, dict.fromkeys(lags, -1)
    inward = {node: [pair for pair in lags if pair[1] == node] for node in made}
    outward = {node: [pair for pair in lags if pair[0] == node] for node in made}
    moved = True
    while moved:
        moved = False
        for node, frame in made.items():
            heard = all(sent[pair] >= frame - lags[pair] for pair in inward[node])
            if heard and (node, frame + 1) != (source, held):
                made[node], moved = frame + 1, True
                for pair in outward[node]:
                    if (frame + 2) % (lags[pair] + 1) == 0:
                        sent[pair] = frame + 1
    return made


@pytest.fixture
def short_waves(monkeypatch):
    """Waves of two hops in any fleet. Gives the plans that were made."""
    for name, value in {"_HOPS_PER_CORE": 0, "_LEAST_HOPS": 2, "_LEAST_NODES": 0}.items():
        monkeypatch.setattr(waves, name, value)
    plans = []
    monkeypatch.setattr(
        lockstep, "plan_waves", lambda *given: plans.append(plan_waves(*given)) or plans[-1]
    )
    return plans


def test_waves_run_from_one_end_of_a_line_to_the_other():
    # 99 hops of three steps each, from frame -1, less half a burst of 12 hops.
    assert plan_waves(line(100, lag=2), 2, 10_000) == Waves("0", "99", 36, 297 - 1 - 18)
    from_the_middle = both_ways([(50, 51)]) | line(100)
    assert plan_waves(from_the_middle, 2, 10_000).source == "0"
    assert plan_waves(line(100), 2, longest_lead=59) == Waves("0", "60", 12, 59 - 6)


def test_a_small_or_compact_fleet_or_a_large_machine_has_no_waves():
    assert plan_waves({}, 2, 10_000) is None
    assert plan_waves(line(60), 2, 10_000) is None
    assert plan_waves(both_ways((0, leaf) for leaf in range(1, 300)), 2, 10_000) is None
    assert plan_waves(line(300), 16, 10_000) is None


@pytest.mark.parametrize("seed", range(8))
def test_the_far_node_can_always_give_its_signal_and_is_then_near_its_rest(seed, short_waves):
    rng = random.Random(seed)
    ring = [(str(i), str((i + 1) % 60)) for i in range(60)]
    chords = [(str(i), str((i + rng.randint(2, 3)) % 60)) for i in rng.sample(range(60), 6)]
    back = [pair[::-1] for pair in rng.sample(ring, 40)]
    choices = rng.choice([(0,), (2,), (0, 1), (1, 2), (0, 1, 3)])
    lags = {pair: rng.choice(choices) for pair in ring + chords + back}
    plan = plan_waves(lags, 2, 10_000)
    for held in (0, plan.burst, 5 * plan.burst):
        beyond = at_rest(lags, plan.source, held)[plan.far] - (held + plan.lead)
        assert 0 <= beyond <= plan.burst // 2


def chain(settings):
    scenario = lab.build_scenario(
        {"A": [[0, 1], [-2, -0.1]], "E": [[0], [0.5]]},
        {f"n{i}": {"C": [[1, 0]], "noise_std": 0.1} for i in range(9)},
        "line",
        step=0.02,
        duration=2 if WINDOWS else 6,
    )
    return lab.override(scenario, {"design.method": "h2"} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"network.loss": 0.2},
        {
            "network.delay": 0.04,
            "network.jitter": 0.01,
            "fault": [{"node": "n8", "start": 0.5, "end": 1}],
        },
    ],
    ids=["plain", "rough"],
)
def test_waves_give_the_estimates_of_the_batch_engine(settings, short_waves, monkeypatch):
    # Blocks so short that the far node needs more of them ahead than a fleet usually has.
    monkeypatch.setattr("estimesh.lab.engines.wiring.Wiring.block_steps", lambda *_, **__: 3)
    scenario = chain(settings)
    paced, batch = lab.run(scenario, timeout=10), lab.run(scenario, engine="batch")
    assert short_waves[0].lead >= 6
    np.testing.assert_allclose(paced.estimates, batch.estimates, atol=1e-9)
    np.testing.assert_array_equal(paced.ages, batch.ages)


def test_a_node_that_hangs_ahead_of_the_waiting_source_is_the_one_named(short_waves):
    class Sleepy(NodeAlgorithm):
        steps = 0

        def message(self):
            return [0.0]

        def step(self, y, u, messages):
            self.steps += 1
            if (self.model.name, self.steps) == ("n2", 30):
                time.sleep(600)
            return [0.0, 0.0]

    lab.register_algorithm("sleepy", Sleepy)
    try:
        with pytest.raises(RunError, match=r'node "n2" .* hangs'):
            lab.run(chain({"design.method": "sleepy"}), timeout=2)
    finally:
        ALGORITHMS.clear()
        ADDED_METHODS.clear()
    assert short_waves[0].source == "n8"
