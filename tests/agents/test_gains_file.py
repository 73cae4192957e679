import json
from pathlib import Path

import pytest

from estimesh import lab
from estimesh.bus import InputError
from estimesh.bus.records import to_data
from support import two_oscillators


@pytest.fixture(scope="module")
def gains():
    return lab.design(two_oscillators())


def test_gains_come_back_to_the_last_bit_with_a_relays_empty_matrices(gains):
    lab.save_gains(gains, "gains.json")
    loaded = lab.load_gains("gains.json")
    assert to_data(loaded, binary=True) == to_data(gains, binary=True)
    assert loaded.nodes[2].G.shape == (4, 0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data.update(format=99), "format 99.*upgrade"),
        (lambda data: data.pop("format"), "not a gains file"),
        (lambda data: data.update(step=float("nan")), "NaN, which is not a finite number"),
        (lambda data: data.pop("step"), "step is missing"),
        (lambda data: data["nodes"][0].update(G=[[1.0]]), r'node "a": G has shape \(1, 1\)'),
        (lambda data: data["nodes"][0].update(Phi="x"), r"nodes\[0\].Phi must be"),
        (lambda data: data["nodes"][0].update(Phi=[1.0]), "Phi is not a matrix"),
        (lambda data: data["nodes"][1]["Phi"][0].__setitem__(0, None), "not a finite number"),
        (lambda data: data["nodes"][0].update(outgoing=[]), 'link "a" to "b"'),
    ],
)
def test_a_damaged_file_is_refused_by_name(gains, damage, message):
    lab.save_gains(gains, "gains.json")
    data = json.loads(Path("gains.json").read_text())
    damage(data)
    Path("gains.json").write_text(json.dumps(data))
    with pytest.raises(InputError, match=f"gains.json: .*{message}"):
        lab.load_gains("gains.json")


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"plant.A.0.0": 0.2}, "another plant"),
        ({"network.topology": "ring"}, "another graph"),
        ({"run.step": 0.01}, r"another run.step \(0.02 s, not 0.01 s\)"),
        ({"node.a.C": "0 1 0 0"}, "another set of nodes"),
        ({"node.a.noise_std": 1}, "another sensor noise"),
    ],
)
def test_gains_for_another_model_are_refused(gains, change, part):
    with pytest.raises(InputError, match=part):
        lab.predict(two_oscillators(change), gains)


def test_gains_may_meet_other_link_faults(gains):
    lossy = lab.predict(two_oscillators({"network.loss": 0.2}), gains)
    assert lossy.rms_error > lab.predict(two_oscillators(), gains).rms_error
