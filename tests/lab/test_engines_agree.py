from dataclasses import replace

import numpy as np
import pytest

from estimesh import lab
from estimesh.bus.links import Trace
from estimesh.lab.engines.batch import simulate
from support import small_error_bars, two_oscillators

TRACE = Trace(np.array([0.0, 0.05, np.nan, 0.011, 0.3, 0.02, 0.0]), random_start=True)
GIVEN = {"node": [{"name": i, "G": np.full((6, 1), 0.01), "F": np.eye(6)} for i in "1234"]}


def every_fault(scenario, on_loss):
    h, names, n = scenario.run.step, list(scenario.index), len(scenario.plant.A)
    settings = {
        "run.duration": 600 * h,
        "run.settle": 0,
        "plant.B": np.linspace(0, 1, n),
        "input": [{"kind": "sine", "amplitude": 1, "frequency": 0.02 / h}],
        "disturbance": [
            {"kind": "uniform", "amplitude": 0.3},
            {"kind": "step", "amplitude": 0.2, "start": 50 * h, "end": 300 * h},
        ],
        "node.*.dropout": 0.1,
        "fault": [
            {"node": names[1], "start": 100 * h, "end": 130 * h},
            {"node": names[1], "start": 250 * h, "end": 256 * h},
            {"node": names[-1], "start": 570 * h},
            {"sensor": names[0], "start": 200 * h, "end": 240 * h},
        ],
    }
    links = {
        "delay": 1.5 * h,
        "jitter": h,
        "jitter_shape": "pareto",
        "loss": 0.05,
        "gemodel": [0.02, 0.5],
        "duplicate": 0.2,
        "rate": 8 * (40 + 8 * n) / h,
        "queue": 3,
        "noise_std": 0.01,
        "trace": Trace(TRACE.latencies * 20 * h, random_start=True),
        "on_loss": on_loss,
        "max_age": 8 * h,
    }
    for link in scenario.links[:1]:
        cut = {"link": [link.sender, link.receiver], "start": 300 * h, "end": 330 * h}
        settings["fault"].append(cut)
    return settings | {f"network.{key}": value for key, value in links.items()}


def assert_engines_agree(scenario, gains):
    processes, batch = (lab.run(scenario, gains, engine=e) for e in ("processes", "batch"))
    assert processes.summary.status == batch.summary.status == "ok"
    for name in ("x", "y", "estimates", "ages"):
        np.testing.assert_allclose(getattr(processes, name), getattr(batch, name), 1e-9, 1e-9)
    for first, second in zip(processes.summary.links, batch.summary.links, strict=True):
        assert replace(first, mean_delay=0) == replace(second, mean_delay=0)
        assert first.mean_delay == pytest.approx(second.mean_delay)
    among_others = simulate(scenario, gains, [7, scenario.run.seed, 8]).rms_errors[1]
    assert among_others == pytest.approx(processes.summary.rms_error, rel=1e-9)
    return processes


@pytest.mark.filterwarnings("ignore:the gains are")
@pytest.mark.parametrize(
    ("name", "design", "on_loss"),
    [
        ("benchmark", {"design.method": "h2"}, "skip"),
        ("benchmark", {"design.method": "h2-lmi"}, "hold"),
        ("benchmark", {"design.method": "hinf"}, "skip"),
        ("benchmark", {"design.method": "tuned"}, "hold"),
        ("benchmark", {"design.method": "centralized"}, "skip"),
        ("benchmark", {"design": {"method": "given", "given": GIVEN}}, "hold"),
        ("chua", {"design.min-energy.gains": "time-varying"}, "skip"),
        ("mass-chain", {}, "skip"),
        (
            "mass-chain",
            {"design": {"tuned": {"holds": "own", "effort": 0}}, "network.topology": "line"},
            "hold",
        ),
        ("nine-state", {}, "skip"),
        ("oscillator-ring", {}, "hold"),
    ],
)
@small_error_bars
def test_every_method_under_every_fault_at_once(name, design, on_loss):
    plain = lab.load_scenario(name, design)
    faults = every_fault(plain, on_loss)
    gains = lab.design(lab.override(plain, {"plant.B": faults["plant.B"]}))
    scenario = lab.override(plain, faults)
    run = assert_engines_agree(scenario, gains)
    down = np.flatnonzero(np.isnan(run.estimate(scenario.nodes[1].name)).all(axis=1))
    assert down.tolist() == [*range(100, 130), *range(250, 256)]


@pytest.mark.parametrize(
    "settings",
    [
        {
            "network.delay": "5ms",
            "network.loss": 0.3,
            "network.duplicate": 0.5,
            "node.a.dropout": 0.2,
        },
        {"network.loss": 0.2, "fault": [{"node": "a", "start": 1, "end": 2}]},
        {"network.delay": "60ms", "network.loss": 0.3, "network.duplicate": 0.5},
        {"network.link": [{"from": "a", "to": "b", "delay": "2s"}], "network.loss": 0.1},
        {"network.delay": "20ms", "fault": [{"node": "b", "start": 5.1, "end": 5.14}]},
        {"network.jitter": "50ms", "network.jitter_shape": "normal", "network.on_loss": "hold"},
    ],
)
@small_error_bars
def test_single_faults(settings):
    scenario = two_oscillators(settings | {"input": [{"amplitude": 1, "start": 2}]})
    assert_engines_agree(scenario, lab.design(two_oscillators()))
