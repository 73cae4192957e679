import math

import msgpack
import numpy as np
import pytest

from estimesh.bus import frames
from estimesh.bus.fates import Channel, LinkSimulator
from estimesh.bus.links import GilbertElliott, LinkModel, Trace, whole_steps
from estimesh.bus.streams import Streams

STEP = 0.01


def fates(count=200_000, seeds=(1,), outages=(), **settings):
    channel = Channel("a", "b", 3, LinkModel(**settings), outages)
    return LinkSimulator(channel, STEP, seeds).next_block(count)


def latencies(**settings):
    return fates(**settings).latency[:, 0]


@pytest.mark.parametrize(("seconds", "steps"), [(0.03, 3), (0.0299, 2), (0.009, 0), (0.29, 29)])
def test_latency_costs_whole_steps_despite_rounding(seconds, steps):
    assert whole_steps(seconds, STEP) == steps


def test_independent_loss_has_its_share_and_no_memory():
    lost = np.isinf(latencies(loss=0.3))
    assert lost.mean() == pytest.approx(0.3, abs=0.004)
    assert lost[1:][lost[:-1]].mean() == pytest.approx(0.3, abs=0.007)


def test_more_loss_drops_the_same_messages_and_more():
    assert not (np.isinf(latencies(loss=0.1)) & ~np.isinf(latencies(loss=0.3))).any()


@pytest.mark.parametrize(
    ("shape", "mean", "std"),
    [("uniform", 0.05, 0.01 / math.sqrt(3)), ("normal", 0.05, 0.01)],
)
def test_symmetric_jitter_has_its_mean_and_spread(shape, mean, std):
    measured = latencies(delay=0.05, jitter=0.01, jitter_shape=shape)
    assert measured.mean() == pytest.approx(mean, rel=2e-3)
    assert measured.std() == pytest.approx(std, rel=1e-2)


def test_pareto_jitter_has_its_mean_and_tail():
    extra = latencies(delay=0.05, jitter=0.01, jitter_shape="pareto") - 0.05
    assert extra.min() >= 0
    assert extra.mean() == pytest.approx(0.01, rel=0.03)
    assert (extra > 0.05).mean() == pytest.approx((1 + 5 / 1.5) ** -2.5, rel=0.05)


def test_jitter_never_makes_a_delay_negative():
    measured = latencies(delay=0.01, jitter=0.02)
    assert measured.min() == 0
    assert (measured == 0).mean() == pytest.approx(0.25, abs=0.004)


@pytest.mark.parametrize("chain", [(0.05, 0.2, 0.9, 0.02), (0.7, 0.9, 1, 0), (0.3, 0.7, 1, 0)])
def test_bursts_follow_netem_step_by_step_and_on_average(chain):
    p, r, loss_bad, loss_good = chain
    lost = np.isinf(latencies(count=100_000, gemodel=GilbertElliott(*chain)))
    expected, bad = [], False
    for move, luck in (
        Streams([1], "link", "a", "b", "bursts").uniform(100_000, 2)[:, :, 0].tolist()
    ):
        expected.append(luck < (loss_bad if bad else loss_good))
        bad = move >= r if bad else move < p
    assert lost.tolist() == expected
    assert lost.mean() == pytest.approx((p * loss_bad + r * loss_good) / (p + r), abs=0.008)


def test_the_chain_starts_good_and_a_packet_meets_the_state_before_its_transition():
    lost = np.isinf(latencies(count=4, gemodel=GilbertElliott(1.0, 0.0)))
    assert lost.tolist() == [False, True, True, True]


def test_only_delivered_messages_are_duplicated():
    dealt = fates(loss=0.5, duplicate=0.2)
    copied = np.isfinite(dealt.copy_latency)
    assert not copied[np.isinf(dealt.latency)].any()
    assert copied.mean() == pytest.approx(0.1, abs=0.003)


def test_a_slow_link_carries_its_rate_in_real_frames_and_drops_the_rest():
    bits = 8 * len(frames.encode(bytes(8), 5000, 0.0, (0.0,), np.zeros(3).tobytes()))
    sending = 2.5 * STEP
    measured = latencies(count=20_000, rate=bits / sending, queue=4)[1000:]
    assert np.isfinite(measured).mean() == pytest.approx(1 / 2.5, abs=1e-3)
    kept = measured[np.isfinite(measured)]
    assert kept.min() > 3 * sending
    assert kept.max() <= 4 * sending + 1e-9


def test_a_fast_link_only_adds_the_time_on_the_wire():
    measured = latencies(count=400, rate=1e6, delay=0.02)[300:]
    assert measured == pytest.approx(0.02 + 8 * frames.frame_size(3) / 1e6)


def test_link_noise_is_its_density_over_the_root_of_the_step():
    assert fates(noise_density=0.5).noise.std() == pytest.approx(0.5 / math.sqrt(STEP), rel=0.005)


def test_a_trace_is_replayed_in_a_loop():
    trace = Trace(np.array([0.01, np.nan, 0.03]))
    assert latencies(count=5, trace=trace).tolist() == [0.01, np.inf, 0.03, 0.01, np.inf]


def test_a_cut_loses_exactly_its_steps():
    assert np.flatnonzero(np.isinf(latencies(count=9, outages=((2, 5),)))).tolist() == [2, 3, 4]


def test_fates_do_not_depend_on_block_size_or_on_the_other_seeds():
    model = LinkModel(
        0.03, 0.02, "normal", 0.1, GilbertElliott(0.1, 0.3), 0.2, 40_000, 3, 0.1,
        Trace(np.array([0.01, np.nan, 0.03]), random_start=True),
    )  # fmt: skip
    channel = Channel("a", "b", 3, model, ((10, 20),))
    whole = LinkSimulator(channel, STEP, [5, 6, 7]).next_block(100)
    alone = LinkSimulator(channel, STEP, [6])
    pieces = [alone.next_block(count) for count in (1, 13, 86)]
    for field in ("latency", "copy_latency", "noise"):
        joined = np.concatenate([getattr(piece, field) for piece in pieces])
        np.testing.assert_array_equal(joined[..., 0], getattr(whole, field)[..., 1])


def test_a_frame_is_plain_msgpack():
    frame = frames.encode(b"12345678", 7, 1.5, (0.02,), b"\x00" * 8)
    assert msgpack.unpackb(frame) == [1, b"12345678", 7, 1.5, [0.02], b"\x00" * 8]
