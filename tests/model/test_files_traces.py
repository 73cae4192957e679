import re
from math import nan

import numpy as np
import pytest

from estimesh.bus.errors import InputError
from estimesh.model import load_scenario, save_scenario
from estimesh.model.files import read_trace

LINUX = "PING host (127.0.0.1) 56(84) bytes of data.\n"
BSD = "PING host (127.0.0.1): 56 data bytes\n"
WINDOWS = """
Pinging 127.0.0.1 with 32 bytes of data:
Request timed out.
Reply from 127.0.0.1: bytes=32 time=12ms TTL=57
Reply from 127.0.0.2: Destination host unreachable.
Reply from 127.0.0.1: bytes=32 time<1ms TTL=57

Ping statistics for 127.0.0.1:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 12ms, Average = 6ms
"""
GERMAN = """(c) Microsoft Corporation. Alle Rechte vorbehalten.
Ping wird ausgeführt für 127.0.0.1 mit 32 Bytes Daten:
Zeitüberschreitung der Anforderung.
Antwort von 127.0.0.1: Bytes=32 Zeit=12ms TTL=57

Ping-Statistik für 127.0.0.1:
    Pakete: Gesendet = 2, Empfangen = 1, Verloren = 1
    (50% Verlust),
"""


def replies(*pairs, key="icmp_seq", mark=""):
    return "".join(
        f"64 bytes from 127.0.0.1: {key}={s} ttl=64 time={t} ms{mark}\n" for s, t in pairs
    )


def summary(sent, received, word="received"):
    return (
        f"\n--- host ping statistics ---\n{sent} packets transmitted, {received} {word}, 1% loss\n"
    )


def read(folder, text, column=None, unit=None, round_trip=None):
    (folder / "trace").write_text(text, encoding="utf-8")
    return read_trace(folder / "trace", column, unit, round_trip)


PINGS = {
    "gaps": (LINUX + replies((2, 10), (4, 12)) + summary(5, 2), [nan, 10, nan, 12, nan]),
    "no summary": (LINUX + replies((2, 10)), [nan, 10]),
    "start cut off": (replies((501, 10), (503, 12)) + summary(503, 500), [10, nan, 12]),
    "macOS": (
        BSD
        + "Request timeout for icmp_seq 0\n"
        + replies((1, 10))
        + summary(3, 1, "packets received"),
        [nan, 10, nan],
    ),
    "BusyBox": (BSD + replies((0, 10), (2, 12), key="seq"), [10, nan, 12]),
    "duplicates": (replies((1, 10), (2, 12)) + replies((1, 99), mark=" (DUP!)"), [10, 12]),
    "reordered": (LINUX + replies((2, 10), (1, 1500), (3, 12)), [1500, 10, 12]),
    "late": (LINUX + "no answer yet for icmp_seq=1\n" + replies((1, 1500)), [1500]),
    "unreachable": (LINUX + "From 127.0.0.2 icmp_seq=1 Destination Host Unreachable\n", [nan]),
    "two runs": ((LINUX + replies((1, 10)) + summary(2, 1)) * 2, [10, nan, 10, nan]),
    "two runs, replies only": (replies((1, 10), (2, 11), (1, 12), (3, 13)), [10, 11, 12, nan, 13]),
    "wrap": (replies((65534, 10), (0, 12), (65535, 11), (2, 13)), [10, 11, 12, nan, 13]),
    "restart, not wrap": (replies((30000, 10), (1, 12)), [10, 12]),
    "all lost": (LINUX + summary(3, 0), [nan] * 3),
    "stamped and localised": ("[1700000000.1] " + replies((1, "10,5")), [10.5]),
    "Windows": (WINDOWS * 2, [nan, 12, nan, 0.5] * 2),
    "German Windows": (GERMAN, [nan, 12]),
}


@pytest.mark.parametrize(("text", "round_trips"), PINGS.values(), ids=PINGS)
def test_ping_gives_half_of_each_round_trip_and_every_loss(tmp_path, text, round_trips):
    np.testing.assert_allclose(read(tmp_path, text), np.array(round_trips) / 2000)


@pytest.mark.parametrize("first", ["10:00:01,lost", "probe,timeout"])
def test_a_loss_in_the_first_row_is_not_a_header(tmp_path, first):
    np.testing.assert_array_equal(read(tmp_path, f"{first}\nnext,2\n", 1, "s"), [nan, 2])


def test_round_trip_overrides_the_default(tmp_path):
    assert read(tmp_path, replies((1, 10)), round_trip=False).tolist() == [0.01]
    assert read(tmp_path, "10\n", unit="ms", round_trip=True).tolist() == [0.005]


@pytest.mark.parametrize(
    ("text", "column", "unit"),
    [
        ("12.5\nnan\n30\n", None, "ms"),
        ('latency\n12,5\n""\n30\n', "latency", "ms"),
        ("seq,Delay\n1,12500\n2,\n3,30000\n", "delay", "us"),
        ("Site;3\n\nseq;rtt (ms)\n1;12,5\n2;timeout\n3;30\n", "rtt (ms)", None),
        ("1 0.0125\n2 lost\n3 0.03\n", 1, "s"),
        (",delay_ms\n0,12.5\n1,\n2,30\n", None, None),
        ("# seq delay\n1 12.5\n2 nan\n3 30\n", "delay", "ms"),
        ("seq,delay\n-,-\n1,12.5 ms\n2,-\nseq,delay\n3,30 ms\nAverage,21\n", "delay", "ms"),
    ],
)
def test_a_table_gives_one_way_seconds(tmp_path, text, column, unit):
    np.testing.assert_array_equal(read(tmp_path, text, column, unit), [0.0125, nan, 0.03])


@pytest.mark.parametrize(
    ("text", "column", "unit", "message"),
    [
        ("latency\n1\n", None, None, "does not say what unit"),
        ("rtt_min\n1\n", None, None, "does not say what unit"),
        ("latency\n1\n", None, "ticks", 'unit "ticks" is not known'),
        ("seq,delay\n1,2\n", None, "ms", "choose from seq, delay"),
        ("seq,delay\n1,2\n", "dealy", "ms", 'did you mean "delay"'),
        ("seq,delay\n1,2,5\n", "delay", "ms", "line 2 has 3 cells"),
        ("delay\n1\n-1\n", None, "ms", 'line 3, column 1: "-1" is negative'),
        ("delay\n1\nslow\n", None, "ms", 'line 3, column 1: "slow" is not a number'),
        ("delay\n1\n\n2\n", None, "ms", "line 3 is empty"),
        ("", None, "ms", "no rows of data"),
        (LINUX + summary(3, 3), None, None, "without -q"),
        (LINUX + summary(10**11, 0), None, None, "more than the limit"),
        (LINUX + "64 bytes from 127.0.0.1: icmp_seq=1 ttl=64 ti", None, None, "line 2"),
        (LINUX, None, None, "lists no packets"),
        (replies((1, 10)), None, "s", "leave column and unit out"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(tmp_path, text, column, unit, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text, column, unit)


def test_a_saved_trace_reads_back_exactly(tmp_path):
    times = np.random.default_rng(1).exponential(1, 50).tolist()
    latencies = read(tmp_path, LINUX + replies(*enumerate(times, start=400)) + summary(451, 50))
    scenario = load_scenario("benchmark", {"network.trace": str(tmp_path / "trace")})
    save_scenario(scenario, tmp_path / "saved.toml")
    again = load_scenario(tmp_path / "saved.toml").links[0].model.trace
    np.testing.assert_array_equal(again.latencies, latencies)
