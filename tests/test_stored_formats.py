"""What users stored with a release keeps opening, and keeps its meaning."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from deploy_cases import free_ports
from estimesh import lab
from estimesh.agents.realtime.deployed.folders import read_node, read_plant
from estimesh.bus.network.gate import decode
from estimesh.bus.records import to_data
from estimesh.lab.cli import main
from support import ROOT, estimesh, small_error_bars


@pytest.fixture(autouse=True)
def _samples():
    shutil.copytree(ROOT / "tests/stored/format-1", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/stored/format-2", "2")


def stored(path):
    return json.loads(Path(path).read_text())


def holds(new, old):
    """Whether everything in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == (pytest.approx(old, rel=1e-6) if isinstance(old, float) else old)


@small_error_bars
def test_a_run_folder_opens_and_its_scenario_and_gains_repeat_it():
    run = lab.Run("run")
    assert holds(to_data(run.summary), stored("run/summary.json"))
    assert holds({"format": 1} | to_data(run.gains), stored("run/gains.json"))
    again = lab.run("run/scenario.toml", "run/gains.json", engine="batch")
    for name in ("t", "x", "y", "estimates", "ages"):
        np.testing.assert_allclose(getattr(again, name), getattr(run, name), atol=1e-9)


@small_error_bars
def test_a_handwritten_scenario_means_what_it_did():
    assert lab.load_scenario("scenario.toml").fingerprint == lab.Run("run").gains.fingerprint
    again = lab.run("scenario.toml", "run/gains.json", engine="batch")
    np.testing.assert_allclose(again.estimates, lab.Run("run").estimates, atol=1e-9)


def test_a_replayed_recording_opens_and_repeats():
    again = lab.run("replay", "replay/gains.json", engine="batch")
    np.testing.assert_allclose(again.residuals, lab.Run("replay").residuals, atol=1e-9)


@pytest.mark.parametrize(
    "folder", ["run", "replay", "sweep", "compare", "2/fixed", "2/replay", "2/compare"]
)
def test_reports_are_rebuilt(folder):
    assert main(["report", folder]) == 0
    assert "</html>" in Path(folder, "report.html").read_text("utf-8")


def test_a_sweep_repeats_from_its_folder(capsys, monkeypatch):
    before = stored("sweep/sweep.json")
    monkeypatch.chdir("sweep")
    assert main([*shlex.split(before["command"])[1:], "--jobs", "1", "--json"]) == 0
    assert holds(json.loads(capsys.readouterr().out)["points"], before["points"])


def test_a_deployments_logs_are_gathered_and_its_folders_start():
    assert main(["gather", "site", "--out", "gathered"]) == 0
    np.testing.assert_array_equal(lab.Run("gathered").estimates, np.load("site-estimates.npy"))
    listen = ["--listen", f"127.0.0.1:{free_ports(1)[0]}"]
    lines = estimesh("node", "site/nodes/right", "--duration", 0.3, "--print", *listen).stdout
    assert json.loads(lines.splitlines()[0])["node"] == "right"
    assert read_plant(Path("site/plant")).model.x0.tolist() == [1, 0]


def test_a_frame_decodes():
    frame = decode(Path("frame.msgpack").read_bytes(), 100)
    assert (frame.tag, frame.step, frame.stamp, frame.delays) == (b"estimesh", 300, 1.5, (0.02,))
    assert np.frombuffer(frame.values, "<f8").tolist() == [1, -2]


@pytest.mark.parametrize("name", ["fixed", "own", "ranges", "replay"])
def test_a_run_of_format_2_opens_and_repeats(name):
    run = lab.Run(f"2/{name}")
    assert holds(
        to_data(run.summary), stored(f"2/{name}/summary.json") | {"folder": run.summary.folder}
    )
    assert holds({"format": 2} | to_data(run.gains), stored(f"2/{name}/gains.json"))
    for scenario in [run.folder, *Path("2").glob(f"{name}.toml")]:
        again = lab.run(scenario, run.gains, engine="batch", warn=print)
        for array in ("x", "y", "estimates", "std", "ages"):
            np.testing.assert_allclose(getattr(again, array), getattr(run, array), atol=1e-9)


def test_a_deployment_of_format_2_is_gathered_and_its_folders_open():
    gathered = lab.gather("2/site", out="gathered", warn=print)
    np.testing.assert_array_equal(gathered.estimates, np.load("2/site-estimates.npy"))
    np.testing.assert_array_equal(gathered.std, np.load("2/site-std.npy"))
    for site in ("2/site", "2/fixed-site"):
        node = {"format": 2} | to_data(read_node(Path(site, "nodes/right")))
        assert holds(node, stored(f"{site}/nodes/right/node.json"))
        plant = {"format": 2} | to_data(read_plant(Path(site, "plant")))
        assert holds(plant, stored(f"{site}/plant/plant.json"))


def test_a_frame_of_version_2_decodes():
    frame = decode(Path("2/frame.msgpack").read_bytes(), 100, newest=2)
    assert (frame.step, np.frombuffer(frame.values, "<f8").tolist()) == (300, [5, 1, -2])
