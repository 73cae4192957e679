import numpy as np
import pytest

from estimesh.design import cache
from estimesh.design.designer import design_gains
from estimesh.model import override
from prediction_cases import relay

SCENARIO = relay(0.5, {"design.tuned.effort": 0})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ESTIMESH_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_cached(settings=None):
    notes = design_gains(override(SCENARIO, settings or {})).certificate.notes
    return any("cache" in note for note in notes)


def test_the_second_design_is_the_first_with_a_note():
    first, second = design_gains(SCENARIO), design_gains(SCENARIO)
    assert second.certificate.notes[:-1] == first.certificate.notes
    assert "cache" in second.certificate.notes[-1]
    assert second.certificate.details == first.certificate.details
    assert np.array_equal(second.nodes[1].incoming[0].K, first.nodes[1].incoming[0].K)
    assert is_cached({"run.seed": 5, "run.duration": 50, "plant.x0": [3]})


@pytest.mark.parametrize(
    "settings",
    [
        {"plant.A": [[0.6]]},
        {"plant.E": [[2]]},
        {"node.sensor.noise_std": 0.2},
        {"node.sensor.dropout": 0.1},
        {"node.relay.H": [[2]]},
        {"network.loss": 0.1},
        {"network.delay": 1},
        {"network.noise_std": 0.1},
        {"network.gemodel": [0.1]},
        {"network.max_age": 50},
        {"network.on_loss": "hold"},
        {"design.tuned.budget": 500},
        {"design.tuned.networks": "perfect"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_whatever_bears_on_the_design_is_in_the_key(settings):
    design_gains(SCENARIO)
    assert not is_cached(settings)


def test_changed_code_designs_again(monkeypatch):
    design_gains(SCENARIO)
    monkeypatch.setattr(cache, "_code_hash", lambda file: "a later version")
    assert not is_cached()


@pytest.mark.parametrize(
    "damage", [lambda text: b"", lambda text: text[:200], lambda text: text.replace(b"0.5", b"0.7")]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    design_gains(SCENARIO)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert not is_cached()
    assert is_cached()


def test_a_folder_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file is in the way")
    assert not is_cached()
    assert not is_cached()


def test_a_full_cache_drops_only_its_own_files(folder, monkeypatch):
    design_gains(SCENARIO)
    (entry,) = folder.iterdir()
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(cache, "_MOST_BYTES", 1.5 * entry.stat().st_size)
    assert not is_cached({"network.loss": 0.1})
    assert not entry.exists()
    assert len(list(folder.iterdir())) == 2
