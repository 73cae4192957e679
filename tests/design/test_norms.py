import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

from estimesh.design.continuous.norms import h2_norm, hinf_norm, hinf_peak, is_hurwitz


def random_system(seed):
    rng = np.random.default_rng(seed)
    n, inputs, outputs = rng.integers(1, 7), rng.integers(1, 4), rng.integers(1, 4)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-2, 0)) * np.eye(n)
    D = rng.normal(size=(outputs, inputs)) * [0, 1, 30][seed % 3]
    return A, rng.normal(size=(n, inputs)), rng.normal(size=(outputs, n)), D


def response(A, B, C, D, frequencies):
    return C @ np.linalg.inv(1j * np.reshape(frequencies, (-1, 1, 1)) * np.eye(len(A)) - A) @ B + D


def swept_peak(*system):
    def gains(frequencies):
        return np.linalg.norm(response(*system, frequencies), 2, axis=(1, 2))

    grid = np.concatenate([[0], np.geomspace(1e-3, 1e3, 3000), [1e12]])
    top = gains(grid).argmax()
    around = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    refined = minimize_scalar(lambda w: -gains(w)[0], bounds=around, options={"xatol": 1e-10})
    return max(-refined.fun, gains(grid[top])[0])


def oscillator(frequency, damping):
    A = np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]])
    return A, np.array([[0], [frequency**2]]), np.array([[1.0, 0]])


@pytest.mark.parametrize("seed", range(30))
def test_hinf_norm_matches_a_frequency_sweep(seed):
    system = random_system(seed)
    assert hinf_norm(*system) == pytest.approx(swept_peak(*system), rel=1e-7)


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_h2_norm_matches_the_integral_over_frequency(seed):
    A, B, C, D = random_system(seed)
    power = quad(lambda w: np.sum(np.abs(response(A, B, C, D, w)) ** 2), 0, np.inf, limit=500)[0]
    assert h2_norm(A, B, C) == pytest.approx(math.sqrt(power / math.pi), rel=1e-6)


@pytest.mark.parametrize("frequency", [1e-4, 1.0, 1e5])
@pytest.mark.parametrize("damping", [0.3, 1e-4, 1e-8])
def test_lightly_damped_resonance_has_its_textbook_norms(frequency, damping):
    system = oscillator(frequency, damping)
    peak, where = hinf_peak(*system)
    assert peak == pytest.approx(1 / (2 * damping * math.sqrt(1 - damping**2)), rel=1e-6)
    assert where == pytest.approx(frequency * math.sqrt(1 - 2 * damping**2), rel=1e-4)
    assert h2_norm(*system) == pytest.approx(math.sqrt(frequency / (4 * damping)), rel=1e-6)


def test_highest_peak_is_found_among_many_sharper_ones():
    A, B = np.zeros((60, 60)), np.zeros((60, 30))
    for k in range(30):
        damping, height = (1e-4, 7.0) if k == 17 else (1e-6, 6.9)
        a, b, _ = oscillator(1.0 + k, damping)
        A[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = a
        B[2 * k : 2 * k + 2, k] = b[:, 0] * 2 * damping * height
    assert hinf_norm(A, B, np.eye(60)[::2]) == pytest.approx(7.0, rel=1e-7)


def test_nearly_marginal_pole_beside_a_fast_one():
    A, B, C = np.diag([-1e-9, -1e3]), np.ones((2, 1)), np.ones((1, 2))
    assert hinf_norm(A, B, C) == pytest.approx(1e9 + 1e-3, rel=1e-9)


def test_norms_do_not_depend_on_the_units_of_the_states():
    A, B, C, D = random_system(4)
    units = np.geomspace(1e-7, 1e7, len(A))
    scaled = A * units / units[:, None], B / units[:, None], C * units
    assert hinf_norm(*scaled, D) == pytest.approx(hinf_norm(A, B, C, D), rel=1e-8)
    assert h2_norm(*scaled) == pytest.approx(h2_norm(A, B, C), rel=1e-8)


@pytest.mark.parametrize("damping", [0.0, -0.1])
def test_norms_are_infinite_unless_the_system_decays(damping):
    system = oscillator(3.0, damping)
    assert not is_hurwitz(system[0])
    assert h2_norm(*system) == hinf_norm(*system) == math.inf


def test_system_without_a_path_has_only_its_feedthrough():
    A, first, second = -np.eye(2), np.array([[1.0], [0]]), np.array([[0, 1.0]])
    assert hinf_norm(A, first, second) == h2_norm(A, first, second) == 0
    assert hinf_norm(A, np.zeros((2, 0)), second) == h2_norm(A, np.zeros((2, 0)), second) == 0
    assert hinf_norm(A, first, second, np.array([[-3.0]])) == pytest.approx(3)
