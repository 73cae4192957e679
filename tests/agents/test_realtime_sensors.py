import json
import os
import threading

import numpy as np
import pytest

from deploy_cases import STEP, FakeHosts, exported, logged, rotor_gains
from estimesh.agents.realtime.clock import Schedule
from estimesh.agents.realtime.deployed.keeper import Console
from estimesh.agents.realtime.deployed.processes import Options, run_node
from estimesh.agents.realtime.deployed.publishing import LineWriter
from estimesh.agents.realtime.deployed.sensors import Sensor
from support import wait_until

nan = np.nan


@pytest.fixture
def sensed(tmp_path):
    """Node "a", which reads [y0, y1, u], 0.1 steps before its first step is due."""
    hosts = FakeHosts(tmp_path / "hosts")
    schedule = Schedule(STEP, clock=lambda: hosts.now)
    sensor = Sensor(0, rotor_gains().nodes[0], schedule, hosts.warnings["a"].append, lambda: None)
    hosts.start("a", None, sensor=sensor.readings).run(0.9 * STEP)
    return hosts, sensor


@pytest.mark.parametrize(
    ("line", "y", "u"),
    [
        (b"1 2.5 -3", [1, 2.5], -3),
        (b"\xef\xbb\xbf1, 2e1,3\r", [1, 20], 3),
        (b"1,,3", [1, nan], 3),
        (b"nan 2 inf", [nan, 2], 0),
        (b"[1, null, 3]", [1, nan], 3),
        (b'{"y": [1e99, 2]}', [nan, 2], 0),
        (b'{"u": 4}', [nan, nan], 4),
    ],
)
def test_a_line_becomes_the_steps_reading_and_an_unusable_number_a_gap(sensed, line, y, u):
    hosts, sensor = sensed
    sensor.take_line(line)
    (row,) = hosts.run(0.2 * STEP).table("a")
    np.testing.assert_array_equal([*row["y"], *row["u"]], [*y, u])
    assert np.isfinite(row["estimate"]).all() and not sensor.garbled


def test_garbled_readings_count_as_missing_with_one_warning(sensed):
    hosts, sensor = sensed
    lines = [b"1 2", b"1 2 3 4", b"1 two 3", b"\xff\xfe", b"[1, 2", b"[" * 10**5, b'{"z": 1}']
    lines += [b"[1, [2], 3]", b"[1, {}, 3]", b'{"y": [1, 2], "time": 1e29}', b'{"time": null}']
    for line in lines:
        sensor.take_line(line)
    sensor.take(lambda: 1 / 0)
    (row,) = hosts.run(0.7 * STEP).table("a")
    assert row["unread"] and np.isnan(row["y"]).all() and np.isfinite(row["estimate"]).all()
    assert sensor.garbled == len(lines) + 1
    (warning,) = hosts.warnings["a"]
    assert "2 numbers where 3 are needed" in warning


def test_an_early_reading_waits_for_its_step_and_the_newest_counts(sensed):
    hosts, sensor = sensed
    sensor.take_line(b"1 1 0")
    assert not hosts.run(0.05 * STEP).rows["a"]
    sensor.take_line(b"2 2 0")
    assert hosts.run(0.1 * STEP).table("a")["y"].tolist() == [[2, 2]]


def test_a_late_reading_counts_as_missing(sensed):
    hosts, sensor = sensed
    step, taken = hosts.running["a"].now, hosts.now

    def slow():
        hosts.run(0.8 * STEP)
        return [1, 2, 3]

    sensor.take(slow, step)
    sensor.take_line(json.dumps({"y": [1, 2], "time": taken}).encode())
    assert hosts.run(STEP).table("a")["unread"].tolist() == [True, True]


def test_a_reader_that_has_stopped_reading_costs_lines_and_no_time():
    read_end, write_end = os.pipe()
    writer = LineWriter(write_end)
    for number in range(20_000):
        writer.send(b"%099d" % number)
    got = bytearray()
    wait_until(lambda: writer.send(b"end") or got.extend(os.read(read_end, 2**20)) or b"end" in got)
    os.close(read_end)
    writer.close()
    os.close(write_end)
    lines = got.partition(b"end")[0].split()
    assert 0 < len(lines) < 10_000 and {len(line) for line in lines} == {99}


def test_a_deployed_filter_that_overflows_starts_afresh(tmp_path):
    path = exported(tmp_path / "out")["a"] / "node.json"
    content = json.loads(path.read_text())
    content["plan"]["gains"]["Phi"] = (1e30 * np.eye(4)).tolist()
    path.write_text(json.dumps(content))
    options, warnings = Options(duration=27 * STEP, sensor=lambda: [1, 1, 0]), []
    run_node(path.parent, options, threading.Event(), Console(print, warnings.append))
    size = np.abs(logged(path.parent)["estimate"]).max(axis=1)
    assert not size[24] < 1e30 and size[26] < 10
    assert any("diverged, so the filter starts afresh" in warning for warning in warnings)
