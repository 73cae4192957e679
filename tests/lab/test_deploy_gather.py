"""Gathering logs that were written on a fake clock."""

import shutil

import numpy as np
import pytest

from deploy_cases import STEP, FakeHosts, rotor_gains, rotors
from estimesh import lab
from estimesh.agents.realtime.readings import Readings
from estimesh.model import override
from estimesh.model.scenario import Recording


@pytest.fixture
def hosts(tmp_path):
    return FakeHosts(tmp_path / "hosts")


def gathered(hosts, *copies):
    return lab.gather(hosts.out, *copies, warn=print)


def down(run, node):
    return np.flatnonzero(np.isnan(run.estimate(node)).all(axis=1)).tolist()


def test_an_undisturbed_deployment_gathers_into_the_run_that_simulation_gives(tmp_path):
    scenario = rotors({"network.loss": 0.2, "network.delay": 0.05, "run.duration": 4})
    hosts = FakeHosts(tmp_path / "hosts", scenario, simulate_links=True).start().run(4.01)
    run, simulated = gathered(hosts), lab.run(scenario, rotor_gains(), engine="batch")
    for name in ("t", "x", "y", "estimates", "ages"):
        np.testing.assert_allclose(getattr(run, name), getattr(simulated, name), atol=1e-12)
    summary, expected = run.summary, simulated.summary
    assert (summary.status, summary.missed_deadlines, summary.warnings) == ("ok", 0, ())
    assert summary.rms_error == pytest.approx(expected.rms_error)
    assert summary.predicted_rms_error == expected.predicted_rms_error
    for link, twin in zip(summary.links, expected.links, strict=True):
        assert (link.sent, link.lost) == (100, twin.lost)
        assert link.mean_delay == pytest.approx(0.05)
    assert (run.folder / "report.html").exists()
    everything = b"".join(path.read_bytes() for path in run.folder.iterdir())
    assert not any(key.read_bytes().strip() in everything for key in hosts.out.rglob("*.key"))


def test_a_node_is_nan_while_it_is_down_and_a_cut_link_counts_as_loss(hosts):
    hosts.start().run(1.01).kill("a")
    hosts.cut.add(("b", "relay"))
    hosts.run(10 * STEP).start("a").cut.clear()
    run = gathered(hosts.run(2))
    assert down(run, "a") == list(range(25, 35)) and down(run, "b") == []
    lost = {(link.sender, link.receiver): link.lost for link in run.summary.links}
    assert (lost["a", "b"], lost["b", "relay"], lost["relay", "b"]) == (9, 10, 0)
    assert run.summary.warnings == ('node "a": it was started 2 times',)
    assert run.summary.prediction_note.startswith("the prediction is for the scenario's links")


def test_a_restarted_plant_leaves_a_gap_with_no_truth(hosts):
    hosts.start().run(1.01).kill(None)
    run = gathered(hosts.run(10 * STEP).start(None).run(2))
    assert np.flatnonzero(np.isnan(run.x).any(axis=1)).tolist() == list(range(25, 35))
    assert run.x[35].tolist() == run.x[0].tolist() == [1, 0, -1, 0.5]
    assert run.summary.status == "ok" and run.summary.rms_error < 1.5
    assert "the plant was restarted" in run.summary.warnings[0]


def test_the_error_counts_only_once_every_process_has_joined(hosts):
    hosts.start("a").run(1.01).start(None).run(1).start("b", "relay").run(2)
    run = gathered(hosts)
    assert run.summary.steps == 75 and down(run, "b") == list(range(25))
    assert run.scenario.run.settle == pytest.approx(1 + 2 / 5)


def test_real_sensors_gather_into_a_recording_that_replays_to_the_same_estimates(hosts):
    sensors = {name: Readings() for name in hosts.folders}
    for name, readings in reversed(sensors.items()):
        hosts.start(name, sensor=readings)
    random = np.random.default_rng(1)
    for step in range(hosts.running["a"].now, hosts.running["a"].now + 50):
        for name, readings in sensors.items():
            readings.offer(step, np.append(random.normal(size=2 * (name != "relay")), step % 3))
    run = gathered(hosts.run(2.01))
    assert run.summary.status == "ok" and run.x.shape == (50, 0)
    assert run.summary.rms_error is None and run.summary.residual_rms > 1
    replayed = lab.run(run.scenario, run.gains, engine="batch")
    np.testing.assert_allclose(run.estimates, replayed.estimates, atol=1e-12)


def test_an_exported_recording_is_played_once(tmp_path):
    recording = Recording(np.random.default_rng(1).normal(size=(30, 4)), np.ones((30, 1)))
    scenario = override(rotors(), {"recording": recording, "run.duration": None})
    run = gathered(FakeHosts(tmp_path / "hosts", scenario).start().run(2.01))
    np.testing.assert_array_equal(run.y[:30], recording.y)
    assert np.isnan(run.y[30:]).all()


def test_logs_may_be_anywhere_cut_short_missing_old_or_of_another_export(hosts, tmp_path):
    FakeHosts(tmp_path / "copies" / "other").start().run(0.2)
    hosts.start().run(1.01)
    for name in list(hosts.running):
        hosts.kill(name)
    hosts.run(60).start("a", "b", None).run(2)
    shutil.move(hosts.folders["a"] / "logs", tmp_path / "copies" / "from a")
    newest = max(hosts.folders["b"].glob("logs/*.rows"))
    size = newest.stat().st_size // 50
    newest.write_bytes(newest.read_bytes()[: 45 * size] + bytes(2 * size + 7))
    run = gathered(hosts, tmp_path / "copies")
    assert run.summary.steps == 50
    assert (down(run, "a"), down(run, "b")) == ([], list(range(45, 50)))
    warnings = "\n".join(run.summary.warnings)
    for words in ("another export", "only the latest", '"relay": it has no log'):
        assert words in warnings
