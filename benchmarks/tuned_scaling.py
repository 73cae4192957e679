"""The design time and memory of `tuned`: its reference cases, and growth with each size.

    python benchmarks/tuned_scaling.py [--only reference nodes states delay] [--building FILE]

Each case is designed in a fresh process and without the cache. FILE is SLICOT's building.mat.
"""

import argparse
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from cooperative_scaling import peak_megabytes
from scipy.io import loadmat

from estimesh.design.designer import method_options
from estimesh.design.kalman import steady_kalman
from estimesh.design.method import no_progress
from estimesh.design.methods import tuned
from estimesh.design.prediction import limit_rms_error
from estimesh.model import Scenario, build_scenario, load_scenario, override
from estimesh.model.sampling import sample_plant

BUILDING = Path(__file__).parents[2] / "shared" / "data" / "slicot_building.mat"


def lossy(name: str, lag: int, loss: float = 0.3) -> Scenario:
    settings = {"run.step": 0.01, "network.delay": 0.01 * lag, "network.loss": loss}
    return override(load_scenario(name), settings | {"network.noise_density": 0})


def ring(nodes: int) -> Scenario:
    """The plant of `benchmark`, with its four sensors repeated around a two-way ring."""
    benchmark = load_scenario("benchmark")
    plant = {"A": benchmark.plant.A, "E": benchmark.plant.E[:, 4:], "H": benchmark.plant.H}
    sensors = {str(i): {"C": benchmark.nodes[i % 4].C, "noise_density": 1} for i in range(nodes)}
    return build_scenario(plant, sensors, "ring", step=0.01, duration=10)


def chain(states: int) -> Scenario:
    """Masses joined by springs, with four position sensors on a two-way ring."""
    masses = states // 2
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * springs, np.eye(masses)], [-10 * springs, -0.5 * np.eye(masses)]])
    measured = np.linspace(0, masses - 1, 4).round().astype(int)
    sensors = {str(i): {"C": np.eye(states)[[j]], "noise_std": 0.1} for i, j in enumerate(measured)}
    plant = {"A": A, "E": np.eye(states)[:, masses:]}
    return build_scenario(plant, sensors, "ring", step=0.02, duration=10)


def building(file: Path) -> Scenario:
    model = loadmat(file, spmatrix=False)
    sensors = {str(i): {"C": np.eye(48)[[i]], "noise_std": 0.01} for i in (24, 30, 36, 42)}
    plant = {"A": model["A"].toarray(), "E": 100 * model["B"]}
    return build_scenario(plant, sensors, "ring", step=0.005, duration=10)


def measure(scenario: Scenario) -> tuple[float, float, dict]:
    """CPU seconds, the megabytes by which peak memory rose, and the certificate's details."""
    memory, start = peak_megabytes(), time.process_time()
    design = tuned.METHOD.design(scenario, method_options(scenario, "tuned"), no_progress)
    return time.process_time() - start, peak_megabytes() - memory, design.certificate.details


def report(label: str, scenario: Scenario, limit: float | None = None) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, megabytes, details = pool.submit(measure, scenario).result()
    (error,) = details.get("rms_errors", [math.nan])
    ratio = error / (limit or limit_rms_error(scenario) or math.nan)
    print(
        f"{label:<38}{seconds:7.1f}{megabytes:6.0f}{error:9.4f}{ratio:9.3f}  {details['stopped']}",
        flush=True,
    )


def first_command() -> float:
    """Wall-clock seconds of `estimesh run power-grid` with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.monotonic()
        subprocess.run(
            [sys.executable, "-P", "-m", "estimesh.lab", "run", "power-grid"],
            cwd=folder,
            env=os.environ | {"ESTIMESH_CACHE_DIR": folder},
            capture_output=True,
            check=True,
        )
        return time.monotonic() - start


def reference(building_file: Path) -> None:
    report("benchmark, perfect links", lossy("benchmark", 0, 0))
    report("benchmark, 2 steps late, 30% lost", lossy("benchmark", 2))
    report("chua, 3 steps late, 30% lost", lossy("chua", 3))
    report("32 nodes of 6 states", ring(32))
    if building_file.exists():
        scenario = building(building_file)
        kalman = steady_kalman(sample_plant(scenario))
        ahead = kalman and math.sqrt(len(scenario.nodes) * np.trace(kalman.predicted))
        report("building (to one-step-ahead Kalman)", scenario, ahead)


def main() -> None:
    series = {
        "nodes": [(f"{count} nodes of 6 states", ring, (count,)) for count in (8, 64, 512)],
        "states": [(f"4 nodes of {count} states", chain, (count,)) for count in (8, 16, 32, 64)],
        "delay": [
            (f"chua, {lag} steps late, 30% lost", lossy, ("chua", lag)) for lag in (1, 8, 32)
        ],
    }
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parts = ["reference", *series]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--building", type=Path, default=BUILDING)
    arguments = parser.parse_args()
    print(f"{'case':<38}{'CPU s':>7}{'MB':>6}{'error':>9}{'/ limit':>9}  stopped")
    for part in arguments.only:
        if part == "reference":
            reference(arguments.building)
            print(f"estimesh run power-grid: {first_command():.1f} s by the clock")
        for label, make, sizes in series.get(part, []):
            report(label, make(*sizes))
        print()


if __name__ == "__main__":
    main()
