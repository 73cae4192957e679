"""`estimesh run --realtime`, with real processes. No check depends on how busy the machine is."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from deploy_cases import rotor_gains, rotors
from estimesh import lab
from estimesh.bus.errors import RunError
from estimesh.lab.engines.processes import realtime
from estimesh.lab.engines.wiring import Wiring
from estimesh.lab.results.recorder import Recorder
from support import KILLED, fleet_of, is_gone, small_error_bars, wait_until


@small_error_bars
def test_real_time_matches_simulation_for_as_long_as_everything_is_on_time():
    faults = [{"node": "a", "start": 0.4, "end": 0.6}]
    settings = {"network.loss": 0.2, "network.delay": 0.05, "run.duration": 1, "fault": faults}
    scenario = rotors(settings | {"input": [{"kind": "step", "amplitude": 0.3}]})
    run = lab.run(scenario, rotor_gains(), realtime=True, speed=0.5)
    simulated, summary = lab.run(scenario, rotor_gains(), engine="batch"), run.summary
    assert (summary.status, summary.engine, summary.steps) == ("ok", "realtime", 25)
    assert summary.steps_per_second < 13.1  # 25 steps take at least 24 periods of 80 ms.
    np.testing.assert_array_equal(run.x, simulated.x)
    on_time = (run.ages == simulated.ages).all(axis=1)
    on_time &= (np.isnan(run.y) == np.isnan(simulated.y)).all(axis=1)
    same = np.isclose(run.estimates, simulated.estimates, atol=1e-12, equal_nan=True).all(axis=1)
    assert on_time.mean() > 0.5
    assert same[np.logical_and.accumulate(on_time)].all() or summary.missed_deadlines
    assert len({node.pid for node in summary.nodes.values()}) == 3
    assert all(link.lost and 0 < link.mean_latency < 1 for link in summary.links)


def test_a_pace_that_no_machine_holds_ends_with_missed_deadlines_and_advice():
    with pytest.warns(UserWarning, match="lower --speed"):
        summary = lab.run(rotors(), rotor_gains(), realtime=True, speed=1e6).summary
    assert summary.steps == 200 and summary.missed_deadlines > 500


def test_nodes_that_die_or_hang_stop_nobody_but_a_dead_plant_ends_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(realtime, "_PATIENCE_SECONDS", 1.0)
    recorder = Recorder(Wiring(rotors({"run.duration": 600}), rotor_gains()), tmp_path)
    pids, stop = recorder.measured.pids, threading.Event()

    def up(column):
        return np.isfinite(np.load(tmp_path / "estimates.npy")[: recorder.steps, column])

    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(
            realtime.run_realtime,
            Wiring(recorder.layout.scenario, recorder.layout.gains),
            recorder,
            stop,
            1.0,
        )
        try:
            wait_until(lambda: recorder.steps)
            killed = pids["a"]
            # Stopped first, as a fork can be back so soon that it misses no step.
            psutil.Process(killed).suspend()
            psutil.Process(pids["relay"]).suspend()
            wait_until(lambda: not (up(0)[-1] or up(8)[-1]))
            psutil.Process(killed).kill()
            psutil.Process(pids["relay"]).resume()
            wait_until(lambda: not up(0).all() and up(0)[-10:].all() and up(8)[-1])
            ours = fleet_of(os.getpid())
            ours["the plant"].kill()
            with pytest.raises(RunError, match=f"the plant process .* {KILLED}"):
                run.result(60)
        finally:
            stop.set()
    assert up(4).mean() > 0.9 and pids["a"] != killed
    # "b" hears the new "a".
    assert (np.load(tmp_path / "ages.npy")[-10:, 0] >= 0).any()
    restarted, stood_still = recorder.measured.warnings[:2]
    assert f'node "a" (pid {killed}) {KILLED}' in restarted and "restarted" in restarted
    assert 'node "relay" stood still' in stood_still
    assert all(map(is_gone, ours.values()))
