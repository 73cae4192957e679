import csv
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from estimesh import lab
from estimesh.bus import InputError
from estimesh.lab.studies.grid import parse_vary
from support import ESTIMESH, estimesh_json, is_gone, needs_signals, two_oscillators, wait_until

GRID = ["--vary", "network.loss=0,10%,20%,30%", "--vary", "network.delay=0,20ms,40ms"]
SWEEP = ["sweep", "benchmark", *GRID, "--runs", "110", "--set", "run.duration=15"]


def finished_simulations(folder):
    path = Path(folder, "progress.jsonl")
    return path.read_text().count('"diverged"') if path.exists() else 0


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return estimesh_json(*SWEEP, "--jobs", 1, "--out", tmp_path_factory.mktemp("sweep"))["points"]


def test_values_split_at_commas_outside_brackets_and_quotes():
    assert parse_vary(['a.b=0, 10%,[0.1, 0.2],"x,y"']) == {"a.b": [0, "10%", [0.1, 0.2], "x,y"]}


def test_the_prediction_lies_in_the_interval_and_divergence_does_not_stop_the_sweep():
    scenario = two_oscillators({"plant.x0": [0] * 4, "run.duration": 40, "run.settle": 15})
    result = lab.sweep(scenario, {"network.loss": [0.1, 0.4]}, runs=150, jobs=1, out="fixed")
    for point in result.points:
        assert point.rms_error_low < point.predicted_rms_error < point.rms_error_high
        assert point.rms_error_high < 1.1 * point.rms_error_low
        assert (point.runs, point.diverged_share) == (150, 0)

    settings = {"design.method": "given", "design.given.node": [{"name": "n", "G": [[1]]}]}
    plant, nodes = {"A": [[-1]], "E": [[1]]}, {"n": {"C": [1], "noise_std": 1}}
    scenario = lab.build_scenario(plant, nodes, step=0.1, duration=50, overrides=settings)
    vary = {"design.given.node.n.G": [-30, 1]}
    wild, tame = lab.sweep(scenario, vary, runs=5, redesign=True, jobs=1, out="wild").points
    assert (wild.diverged_share, wild.rms_error, wild.predicted_stable) == (1, None, False)
    assert (tame.diverged_share, tame.predicted_stable) == (0, True)
    rows = list(csv.DictReader(Path("wild/sweep.csv").read_text().splitlines()))
    assert [row["design.given.node.n.G"] for row in rows] == ["-30", "1"]
    assert (rows[0]["rms_error"], float(rows[1]["rms_error"])) == ("", tame.rms_error)


def test_gains_stay_fixed_unless_redesigned():
    scenario, vary = two_oscillators({"design.method": "centralized"}), {"node.a.noise_std": [2]}
    fixed, redesigned = (
        lab.sweep(scenario, vary, runs=1, redesign=redesign).points[0] for redesign in (False, True)
    )
    assert redesigned.predicted_rms_error == pytest.approx(redesigned.limit_rms_error)
    assert fixed.predicted_rms_error > 1.5 * fixed.limit_rms_error
    with pytest.raises(InputError, match=r"another run.step; add --redesign"):
        lab.sweep(scenario, {"run.step": [0.01, 0.02]})


def test_a_point_with_no_design_gets_its_reason():
    vary = {"node.b.C": ["0 0 1 0", "1 0 0 0"]}
    good, bad = lab.sweep(two_oscillators(), vary, runs=2, redesign=True, jobs=1).points
    assert (good.runs, bad.runs, bad.rms_error) == (2, 0, None)
    assert "mode" in bad.note


def test_a_bad_value_is_refused_before_any_work():
    with pytest.raises(InputError, match=r"network.loss: 30"):
        lab.sweep("benchmark", {"network.loss": [0.1, 30]})
    assert not Path("runs").exists()


@needs_signals
def test_an_interrupted_sweep_resumes_with_the_same_figures(undisturbed):
    command = [*ESTIMESH, *SWEEP, "--jobs", "2", "--out", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as first:
        wait_until(lambda: finished_simulations("out") >= 2)
        first.send_signal(signal.SIGINT)
        errors = first.communicate(timeout=60)[1]
    assert (first.returncode, "resumes" in errors, "Traceback" in errors) == (130, True, False)
    with Path("out/progress.jsonl").open("a") as journal:
        journal.write('\n["11:0", {"rms_err')
    resumed = estimesh_json(*SWEEP, "--out", "out")
    assert 0 < resumed["resumed_runs"] < 12 * 110
    assert resumed["points"] == undisturbed
    with pytest.raises(InputError, match="--force"):
        lab.sweep("benchmark", {"network.loss": [0.5]}, out="out")


def test_no_worker_outlives_a_killed_sweep():
    command = [*ESTIMESH, *SWEEP, "--set", "design.method=h2", "--runs", "5000", "--jobs", "2"]
    with subprocess.Popen([*command, "--out", "out"], stderr=subprocess.PIPE) as sweep:
        wait_until(lambda: finished_simulations("out"))
        below = psutil.Process(sweep.pid).children(recursive=True)
        sweep.kill()
        assert len(below) >= 2
        wait_until(lambda: all(map(is_gone, below)))


def test_a_plant_that_outgrows_rounding_spoils_neither_a_sweep_nor_a_check_silently():
    scenario = two_oscillators({"run.duration": 120, "design.method": "tuned"}, growth=0.5)
    gains = lab.design(scenario)
    (point,) = lab.sweep(scenario, {}, gains, runs=2).points
    assert "rounding swamps the error" in point.note
    # Jitter below one step changes nothing, but calls for the Monte Carlo check.
    checked = lab.predict(lab.override(scenario, {"network.jitter": "1ms"}), gains)
    assert checked.rms_error == pytest.approx(point.predicted_rms_error, rel=0.05)


def test_an_error_that_bursts_far_past_the_plant_has_diverged_though_it_is_small_at_the_end():
    # The plant is stable, but this filter is only so while its neighbour is heard.
    gains = {"node": [{"name": "n", "G": [[-1]]}], "link": [{"from": "m", "to": "n", "K": [[1.5]]}]}
    sensor = {"C": [1], "noise_std": 1}
    scenario = lab.build_scenario(
        {"A": [[0.5]], "E": [[1]], "time": "discrete"},
        {"n": sensor, "m": {}},
        [("m", "n")],
        step=1,
        duration=500,
        overrides={"design": {"method": "given", "given": gains}},
    )
    cuts = [[{"link": ["m", "n"], "start": 200, "end": end}] for end in (202, 230)]
    brief, long = lab.sweep(scenario, {"fault": cuts}, runs=10, jobs=1).points
    assert (brief.diverged_share, long.diverged_share) == (0, 1)
