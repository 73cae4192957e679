import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from estimesh.design.kalman import steady_kalman
from estimesh.design.prediction import limit_rms_error, unfiltered_rms_error
from estimesh.model import build_scenario, load_scenario
from estimesh.model.sampling import sample_plant


def discrete(A, E, *sensors):
    plant = {"A": A, "time": "discrete"} | ({} if E is None else {"E": E})
    return build_scenario(plant, {str(i): s for i, s in enumerate(sensors)}, step=1, duration=9)


@pytest.mark.parametrize("seed", range(5))
def test_the_filter_solves_the_riccati_equation_with_correlated_noise(seed):
    A, E, C, D = np.random.default_rng(seed).normal(size=(4, 4, 4))
    plant = sample_plant(discrete(A, E, {"C": C[:2], "D": D[:2]}, {"C": C[2:], "noise_std": 0.3}))
    kalman, P = steady_kalman(plant), solve_discrete_are(A.T, C.T, plant.Q, plant.R, s=plant.S)
    inverse = np.linalg.inv(C @ P @ C.T + plant.R)
    assert kalman.predicted == pytest.approx(P, rel=1e-7)
    assert np.allclose(kalman.G, (A @ P @ C.T + plant.S) @ inverse)
    assert np.allclose(kalman.filtered, P - P @ C.T @ inverse @ C @ P)


def test_the_benchmark_has_its_known_limit_and_unfiltered_error():
    scenario = load_scenario("benchmark")
    assert limit_rms_error(scenario) == pytest.approx(1.0873, abs=5e-5)
    assert unfiltered_rms_error(scenario) == pytest.approx(1.3188, abs=5e-5)


def test_many_sensors_count_as_one_better_sensor():
    many = discrete([[0.9]], [[1]], *[{"C": [[1]], "noise_std": 20}] * 400)
    one = discrete([[0.9]], [[1]], {"C": [[1]], "noise_std": 1})
    assert limit_rms_error(many) == pytest.approx(20 * limit_rms_error(one))
    assert steady_kalman(sample_plant(many)).G.sum() == pytest.approx(
        steady_kalman(sample_plant(one)).G.item()
    )


def test_repeated_noise_free_sensors_leave_only_the_newest_disturbance():
    exact = {"C": [[1, 0]], "noise_std": 0}
    scenario = discrete([[1, 1], [0, 0]], [[0], [3]], exact, exact)
    assert limit_rms_error(scenario) == pytest.approx(3 * math.sqrt(2))


@pytest.mark.parametrize(
    ("growth", "std", "limit"), [(0.5, 1, 0), (1, 1, 0), (2, 1, math.sqrt(3 / 4)), (2, 0, 0)]
)
def test_without_process_noise_only_growth_costs_anything(growth, std, limit):
    scenario = discrete([[growth]], None, {"C": [[1]], "noise_std": std})
    assert limit_rms_error(scenario) == pytest.approx(limit, abs=1e-4)
    assert abs(growth - steady_kalman(sample_plant(scenario)).G.item()) < 1


@pytest.mark.parametrize("hidden", [1.0, 1.5])
def test_an_undetectable_plant_has_no_limit_in_any_coordinates(hidden):
    T = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A = T @ np.diag([0.5, hidden]) @ T.T
    scenario = discrete(A, np.eye(2), {"C": T.T[:1], "noise_std": 1})
    assert limit_rms_error(scenario) is None
    assert unfiltered_rms_error(scenario) is None


def test_a_huge_plant_has_no_figures():
    scenario = discrete(np.eye(900) / 2, np.ones((900, 1)), {"C": np.eye(900)[:1], "noise_std": 1})
    assert limit_rms_error(scenario) is None
    assert unfiltered_rms_error(scenario) is None
