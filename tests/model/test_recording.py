import re
from math import nan
from pathlib import Path

import numpy as np
import pytest

from estimesh.bus.errors import InputError
from estimesh.model import load_scenario, override, save_scenario
from estimesh.model.build import from_document
from estimesh.model.scenario import Recording

DATA = Path(__file__).parents[3] / "shared" / "data"
TABLE = {
    "file": "log.csv",
    "time": "Time",
    "measurements": {"a": "T1", "b": ["T2"]},
    "inputs": "Q1",
}
HEADER = "Time,Q1,T1,T2\n"


def scenario_with(recording, folder, step=1.0):
    sensors = {"a": [1, 0], "b": [0, 1]}
    nodes = [{"name": name, "C": C, "noise_std": 0.1} for name, C in sensors.items()]
    document = {
        "plant": {"A": "-1 0; 0 -1", "B": [1, 0]},
        "node": [*nodes, {"name": "relay"}],
        "recording": recording,
        "run": {"step": step},
    }
    return from_document(document, "test", "test.toml", folder)


def replay(folder, text, step=1.0, **keys):
    (folder / "log.csv").write_text(text, encoding="utf-8")
    return scenario_with(TABLE | keys, folder, step)


def test_uneven_times_go_to_the_nearest_step_and_gaps_stay_gaps(tmp_path):
    rows = "100,5,1,10\n101.01,,2,\n101.7,6,9,30\n102.1,7,3,nan\n103.99,8,4,40\n"
    recording = replay(tmp_path, HEADER + rows).recording
    np.testing.assert_array_equal(recording.y, [[1, 10], [2, nan], [3, 30], [nan, nan], [4, 40]])
    assert recording.u.ravel().tolist() == [5, 5, 7, 7, 8]


def test_offsets_are_subtracted(tmp_path):
    offsets = {"T1": 20, "T2": "first", "Q1": 50}
    recording = replay(
        tmp_path, HEADER + "0,50,21,\n1,60,22,30\n2,60,23,32\n", offsets=offsets
    ).recording
    np.testing.assert_array_equal(recording.y, [[1, nan], [2, 0], [3, 2]])
    assert recording.u.ravel().tolist() == [0, 10, 10]


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        (["0", "1000", "3000"], {"unit": "ms"}),
        (["1700000000", "1700000001", "1700000003"], {}),
        (["23:59:59", "00:00:00", "00:00:02.0"], {}),
        (["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:02Z"], {}),
        (["31.01.2024 23:59:59", "01.02.2024 00:00:00", "01.02.2024 00:00:02"], {}),
        (["1/2/2024 11:59:59 AM", "1/2/2024 12:00:00 PM", "1/2/2024 12:00:02 PM"], {}),
        (["31-Jan-2024 23:59:59", "01-Feb-2024 00:00:00", "01-Feb-2024 00:00:02"], {}),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_may_be_numbers_clocks_or_dates_in_either_order(tmp_path, times, keys, order):
    rows = [f"{time},0,{number},0\n" for number, time in enumerate(times)][::order]
    recording = replay(tmp_path, HEADER + "".join(rows), **keys).recording
    np.testing.assert_array_equal(recording.y[:, 0], [0, 1, nan, 2])


def test_without_a_time_column_each_row_is_a_step(tmp_path):
    text = "Logger;2\n\nQ1;T1;T2\n%;°C;°C\n1;2,5;3\n4;5;6\n"
    assert replay(tmp_path, text, 0.1, time=None).recording.y.tolist() == [[2.5, 3], [5, 6]]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("0,1,2,3\n", {"measurements": {"a": "T1"}}, 'node "b" needs a column'),
        ("0,1,2,3\n", {"measurements": {"relais": "T1"}}, 'did you mean "relay"'),
        ("0,1,2,3\n", {"inputs": []}, "give 1, not 0"),
        ("0,1,2,3\n", {"time": "Tim"}, 'did you mean "Time"'),
        ("0,1,2,3\n", {"offset": {}}, 'did you mean "offsets"'),
        ("0,1,2,3\n", {"offsets": {"T1": "mean"}}, "is not an offset"),
        ("0,1,2,3\n", {"offsets": {"Time": 1}}, "no measurement or input"),
        ("0,1,2,3\n", {"unit": "ticks"}, "is not known"),
        ("0,,2,3\n", {}, "has only gaps"),
        ("0,1,2,3\n1,1,ERR,3\n", {}, 'line 3, column 3: "ERR" is not a number'),
        ("0,1,2,3\n9,1,2,3\n1,1,2,3\n", {}, "line 4, column 1: the time goes back by 8 s"),
        ("0,1,2,3\n1000,1,2,3\n", {}, 'unit = "ms"'),
        ("45352.41,1,2,3\n45352.42,1,2,3\n", {}, "add the unit"),
        ("0,1,2,3\n1e12,1,2,3\n", {"unit": "s"}, "more than the limit"),
        ("1/2/2024 23:59:59,1,2,3\n1/3/2024 00:00:00,1,2,3\n", {}, "the day or with the month"),
    ],
)
def test_a_bad_recording_is_refused_with_its_place(tmp_path, rows, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        replay(tmp_path, HEADER + rows, **keys)


def test_arrays_are_taken_as_they_are_once_their_shape_fits(tmp_path):
    given = Recording(np.zeros((5, 2)), np.zeros((5, 1)))
    assert scenario_with(given, tmp_path).recording is given
    with pytest.raises(InputError, match="u is 4×1 but must be 5×1"):
        scenario_with(Recording(given.y, given.u[1:]), tmp_path)


def test_another_step_gets_another_grid(tmp_path):
    scenario = replay(tmp_path, HEADER + "0,0,1,1\n1,0,2,2\n2,0,3,3\n")
    assert override(scenario, {"run.step": 2}).recording.y[:, 0].tolist() == [1, 3]


def test_a_saved_recording_reads_back_exactly(tmp_path):
    random = np.random.default_rng(1)
    y, u = random.normal(size=(300, 2)), random.normal(size=(300, 1))
    y[[0, 7, -1]] = nan
    save_scenario(scenario_with(Recording(y, u), tmp_path, 1 / 3), tmp_path / "saved.toml")
    again = load_scenario(tmp_path / "saved.toml").recording
    np.testing.assert_array_equal(again.y, y)
    np.testing.assert_array_equal(again.u, u)


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the public samples")
def test_the_tclab_step_test_gives_each_second_a_sample_from_that_second():
    raw = np.loadtxt(DATA / "tclab_step_test.csv", delimiter=",", skiprows=1)
    recording = scenario_with(TABLE | {"file": "tclab_step_test.csv"}, DATA).recording
    assert len(recording.y) == 1000
    for second, measured in enumerate(recording.y):
        distances = np.abs(raw[:, 1] - second)
        if np.isnan(measured).any():
            assert distances.min() >= 0.5
        else:
            assert measured.tolist() in raw[distances <= 0.5, 3:].tolist()
