import numpy as np
import pytest

from design_cases import designed, small
from estimesh.bus.errors import DesignError, InputError
from estimesh.design.prediction import predict
from estimesh.model import override

PAIR = small({"A": np.zeros((2, 2)), "E": np.eye(2)}, [[[1, 0]], [[0, 1]], {}])
NODES = [{"name": "0", "G": [1, 0]}, {"name": "1", "G": [0, 1]}]


def scalar(time="continuous", A=0.0):
    return small({"A": [[A]], "E": [[1]], "time": time}, [{"C": [[1]], "noise_std": 1}])


def test_continuous_gain_has_its_textbook_norms():
    certificate = designed(scalar(), "given", node=[{"name": "0", "G": [[4]]}]).certificate
    power = 1 + 4**2 * 0.01
    assert certificate.bound is certificate.achieved is None
    assert certificate.details["h2_norm"] == pytest.approx(np.sqrt(power / 8))
    assert certificate.details["hinf_norm"] == pytest.approx(np.sqrt(power) / 4)


def test_discrete_gains_are_used_as_they_are():
    scenario = scalar("discrete", 1.0)
    gains = designed(scenario, "given", node=[{"name": "0", "G": [[0.5]], "J": [[0.25]]}])
    assert (gains.nodes[0].G[0, 0], gains.nodes[0].J[0, 0]) == (0.5, 0.25)
    # e+ = 0.5 e + d - 0.5 n, and the output error is 0.75 e - 0.25 n.
    rms = np.sqrt(0.75**2 * 1.25 / 0.75 + 0.25**2)
    assert gains.certificate.details["h2_norm"] == pytest.approx(rms)
    assert gains.certificate.details["hinf_norm"] == pytest.approx(np.hypot(1.5, 1.0))
    assert predict(scenario, gains).rms_error == pytest.approx(rms)


def test_discrete_gains_for_a_continuous_plant_have_nearly_the_continuous_norms():
    slow = designed(scalar(), "given", time="discrete", node=[{"name": "0", "G": [[0.01]]}])
    same = designed(scalar(), "given", node=[{"name": "0", "G": [[1]]}])
    for key in ("h2_norm", "hinf_norm"):
        assert slow.certificate.details[key] == pytest.approx(same.certificate.details[key], 0.01)


def test_node_gain_is_weighted_for_each_link_unless_the_link_has_its_own():
    scenario = override(PAIR, {"network.edges": [["0", "2", 3], ["1", "2"], ["2", "0"]]})
    gains = designed(
        scenario,
        "given",
        time="discrete",
        node=[*NODES, {"name": "2", "F": 0.125 * np.eye(2)}],
        link=[{"from": "1", "to": "2", "K": [0, 0.5], "W": [0, 1]}],
    )
    whole, partial = gains.nodes[2].incoming
    assert (whole.K.tolist(), whole.full_state) == ([[0.375, 0], [0, 0.375]], True)
    assert (partial.K.tolist(), partial.full_state) == ([[0], [0.5]], False)
    assert gains.nodes[1].outgoing[0].M.tolist() == [[0, 1]]
    assert '1 of 3, such as "2" to "0"' in gains.certificate.notes[0]


def test_network_norm_agrees_with_the_prediction_at_a_short_step():
    scenario = override(PAIR, {"run.step": 1e-4})
    tables = [{**node, "F": 2 * np.eye(2)} for node in [*NODES, {"name": "2"}]]
    gains = designed(scenario, "given", node=tables)
    assert gains.certificate.details["h2_norm"] == pytest.approx(
        predict(scenario, gains).rms_error, rel=1e-3
    )


def test_gains_come_from_files(tmp_path):
    (tmp_path / "G.csv").write_text("0.75\n")
    node = {"name": "0", "G": str(tmp_path / "G.csv")}
    assert designed(scalar("discrete"), "given", node=[node]).nodes[0].G[0, 0] == 0.75


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_unstable_gains_are_a_result(time):
    gains = designed(scalar(time), "given", node=[{"name": "0", "G": [[-2]]}])
    assert gains.certificate.details["h2_norm"] is None
    assert "does not decay" in gains.certificate.notes[0]
    assert predict(scalar(time), gains).stable is False


def link(**keys):
    return {"node": NODES, "link": [{"from": "0", "to": "1", "K": np.eye(2), **keys}]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"node": NODES[:1]}, 'node "1": G is missing.* 2×1'),
        ({"node": [{"name": "0", "G": np.eye(2)}]}, 'node "0": G is 2×2 but must be 2×1'),
        ({"node": [{**NODES[0], "F": [[1]]}]}, 'node "0": F is 1×1 but must be 2×2'),
        ({"node": [{**NODES[0], "J": [1, 0]}]}, 'J is only for time = "discrete"'),
        ({"node": [*NODES, {"name": "2", "G": [1, 0]}]}, 'node "2" is a relay'),
        ({"node": [*NODES, NODES[0]]}, 'node "0" is there twice'),
        ({"node": [{"name": "00"}]}, 'no node "00"; did you mean "0"'),
        (link(to="0"), 'no link from "0" to "0"'),
        (link(W=[1, 0]), 'link "0" to "1": K is 2×2 but must be 2×1'),
        (link(W=[1, 0, 0]), "W is 1×3 but must be 1×2"),
        ({"node": NODES, "link": link()["link"] * 2}, 'link "0" to "1" is there twice'),
    ],
)
def test_bad_gains_are_named(options, message):
    with pytest.raises(InputError, match=rf"case\.toml: design\.given\..*{message}"):
        designed(PAIR, "given", **options)


def test_continuous_gains_do_not_fit_a_discrete_plant():
    with pytest.raises(InputError, match="the plant is discrete"):
        designed(scalar("discrete"), "given", time="continuous", node=[{"name": "0", "G": [[1]]}])


def test_method_does_not_apply_without_gains():
    with pytest.raises(DesignError, match=r"\[\[design\.given\.node\]\]"):
        designed(PAIR, "given")
