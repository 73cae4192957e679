import numpy as np
import pytest

from design_cases import benchmark, designed, small, two_oscillators
from estimesh.bus.errors import DesignError
from estimesh.design.prediction import predict
from estimesh.model import override


def test_benchmark_gives_the_published_norm_once_for_each_node():
    gains = designed(benchmark(), "centralized")
    assert gains.certificate.details["single_filter_h2"] == pytest.approx(0.5443, abs=5e-5)
    assert gains.certificate.bound == gains.certificate.achieved == pytest.approx(1.0886, abs=5e-5)
    assert predict(benchmark(), gains).rms_error == pytest.approx(1.0873, abs=5e-5)


def test_one_node_serves_all_and_needs_no_links():
    scenario = override(two_oscillators({"edges": []}), {"node.1.H": [[0, 0, 5, 0]]})
    (node,) = designed(scenario, "centralized").nodes
    assert node.serves == ("0", "1", "2")
    assert (node.C.shape, node.O.shape, node.O[4].tolist()) == ((2, 4), (9, 4), [0, 0, 5, 0])
    assert node.incoming == node.outgoing == ()


def test_random_walk_has_the_golden_ratio_as_its_gain():
    scenario = small({"A": [[1]], "E": [[1]], "time": "discrete"}, [{"C": [[1]], "noise_std": 1}])
    gains, golden = designed(scenario, "centralized"), (np.sqrt(5) - 1) / 2
    assert gains.nodes[0].J[0, 0] == pytest.approx(golden)
    assert gains.certificate.achieved**2 == pytest.approx(golden)
    assert predict(scenario, gains).rms_error ** 2 == pytest.approx(golden)


def test_noise_shared_by_plant_and_sensor_is_put_to_use():
    # With S = 1 and R = 1 the Riccati equation is -2 P + 2 - (P + 1)² = 0.
    scenario = small({"A": [[-1]], "E": [[1, 1]]}, [{"C": [[1]], "D": [[1, 0]]}])
    certificate = designed(scenario, "centralized").certificate
    assert certificate.achieved**2 == pytest.approx(np.sqrt(5) - 2)


def test_sensor_without_noise_gets_a_filter_but_no_continuous_figure():
    scenario = small({"A": [[1]], "E": [[1]]}, [{"C": [[1]], "noise_std": 0}])
    gains = designed(scenario, "centralized")
    assert gains.certificate.bound is None
    assert "noise in every measurement" in gains.certificate.notes[0]
    assert predict(scenario, gains).rms_error == pytest.approx(0, abs=1e-6)


def test_without_any_sensor_the_error_is_the_plants_own_size():
    certificate = designed(small({"A": [[-2]], "E": [[2]]}, [{}]), "centralized").certificate
    assert certificate.achieved == pytest.approx(1)


def test_oscillation_that_the_step_hides_is_refused():
    scenario = small({"A": [[0.1, 1], [-1, 0.1]], "E": np.eye(2)}, [[[1, 0]]], step=np.pi)
    with pytest.raises(DesignError, match=r"change run\.step"):
        designed(scenario, "centralized")
