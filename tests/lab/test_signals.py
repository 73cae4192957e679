import numpy as np
import pytest

from estimesh import lab
from support import small_error_bars, two_oscillators


def first_order(**settings):
    """dx/dt = -x + 2 u + d, measured with 0.5 d."""
    scenario = lab.build_scenario(
        {"A": [[-1]], "B": [[2]], "E": [[1, 0]]},
        {"only": {"C": [[1]], "D": [[0.5, 0.1]]}},
        step=0.1,
        duration=100,
        overrides={"design.method": "centralized", "run.noise": False} | settings,
    )
    return lab.run(scenario, engine="batch")


def test_a_step_input_gives_the_step_response_and_no_error():
    run = first_order(input=[{"amplitude": 3, "start": 1}])
    np.testing.assert_allclose(run.x[:, 0], 6 * (1 - np.exp(-(run.t - 1).clip(0))), atol=1e-12)
    assert run.summary.rms_error < 1e-12


def test_a_sinusoidal_disturbance_is_sampled_exactly_and_reaches_the_sensor():
    run = first_order(disturbance=[{"kind": "sine", "amplitude": [1, 0], "frequency": "3rad/s"}])
    t = run.t
    x = (np.sin(3 * t) - 3 * np.cos(3 * t) + 3 * np.exp(-t)) / 10
    np.testing.assert_allclose(run.x[:, 0], x, atol=1e-12)
    np.testing.assert_allclose(run.y[:, 0], x + 0.5 * np.sin(3 * t), atol=1e-12)


def test_uniform_noise_fills_its_bounds_while_it_lasts():
    run = first_order(disturbance=[{"kind": "uniform", "amplitude": [2, 0], "end": 90}])
    d = (run.y - run.x)[:, 0] / 0.5
    assert 1.98 < np.abs(d).max() <= 2
    assert d[:900].std() == pytest.approx(2 / np.sqrt(3), rel=0.05)
    assert not d[900:].any()


def test_the_worst_case_sinusoid_brings_out_the_designs_norm():
    settings = {
        "design": {"method": "hinf", "hinf": {"cap": 100}},
        "disturbance": [{"kind": "worst-case", "amplitude": 2}],
        "plant.x0": [0] * 6,
        # The norm is that of continuous time, so the step is short.
        "run": {"step": 0.002, "duration": 70, "settle": 65, "noise": False},
    }
    run = lab.run(lab.load_scenario("benchmark", settings), engine="batch")
    # This design's peak is at frequency zero, where the sinusoid is a constant of norm 2.
    assert run.summary.rms_error / 2 == pytest.approx(run.gains.certificate.achieved, rel=0.01)
    assert run.summary.predicted_rms_error is None


def test_known_inputs_do_not_bias_late_messages():
    lossy = {"network.delay": "60ms", "network.loss": 0.2}
    sine = [{"kind": "sine", "amplitude": 5, "frequency": 1}]
    quiet, driven = (
        lab.run(two_oscillators(lossy | {"input": u}), engine="batch") for u in ([], sine)
    )
    assert np.abs(driven.x - quiet.x).max() > 0.5
    assert driven.summary.rms_error == pytest.approx(quiet.summary.rms_error, rel=1e-9)


def test_a_silent_sensor_and_dropouts_show_as_missing_samples():
    silent = [{"sensor": "a", "start": 1, "end": 2}]
    settings = {"fault": silent, "node.b.dropout": "30%", "run.duration": 100}
    run = lab.run(two_oscillators(settings), engine="batch")
    assert np.flatnonzero(np.isnan(run.y[:, 0])).tolist() == list(range(50, 100))
    assert np.isnan(run.y[:, 1]).mean() == pytest.approx(0.3, abs=0.02)
    assert np.isfinite(run.estimates).all()


@small_error_bars
def test_a_node_restarts_with_no_memory_and_is_left_out_while_down():
    crash = [{"node": "b", "start": 4, "end": 6}]
    run = lab.run(two_oscillators({"fault": crash, "run.settle": 0}), engine="batch")
    assert not run.estimate("b")[300].any()
    squares = [((run.truth(n) - run.estimate(n)) ** 2).sum(axis=1) for n in run.summary.nodes]
    assert run.summary.rms_error == pytest.approx(np.sqrt(np.nansum(squares) / 600))
    assert run.summary.nodes["b"].rms_error == pytest.approx(np.sqrt(np.nanmean(squares[1])))
