"""The node against the rules written out plainly, with no fusing, rings or doubling."""

import numpy as np
import pytest

from estimesh.agents import Incoming, NodeGains, Outgoing, Stage
from estimesh.agents.inbox import Inbox, Timing
from estimesh.agents.node import Node, NodePlan

STEPS, MAX_AGE = 300, 6


def random_gains(rng, scheduled):
    def matrix(rows, columns, scale=0.2):
        return scale * rng.standard_normal((rows, columns))

    incoming = (
        Incoming("full", 0.2 * np.eye(3), np.eye(3), True),
        Incoming("partial", matrix(3, 2), matrix(2, 3), False, U=matrix(3, 2)),
    )
    stages = tuple(Stage(matrix(3, 2), (matrix(3, 3), matrix(3, 2))) for _ in range(5 * scheduled))
    Phi, B, G, C = matrix(3, 3, 0.3), matrix(3, 1), matrix(3, 2), matrix(2, 3)
    outgoing = (Outgoing("next", matrix(2, 3)),)
    return NodeGains(
        "node", Phi, B, G, C, matrix(2, 3), matrix(2, 2), incoming, outgoing, schedule=stages
    )


def plain_filter(gains, y, u, messages, lags, hold, down):
    estimates, born = [], 0
    for k in range(STEPS):
        if k == born:
            s, past, newest = np.zeros(3), {}, [born - 1] * 2
        if k in down:
            estimates.append([np.nan, np.nan])
            born = k + 1
            continue
        past[k] = s
        stage = gains.schedule[k - born] if k - born < len(gains.schedule) else None
        v = np.nan_to_num(y[k] - gains.C @ s)
        estimates.append(gains.O @ s + gains.J @ v)
        following = gains.Phi @ s + gains.B @ u[k] + (stage.G if stage else gains.G) @ v
        for j, link in enumerate(gains.incoming):
            arrived = [i for i in range(k + 1) if lags[j][i] <= min(k - i, MAX_AGE)]
            latest = max([newest[j], *arrived])
            is_new, newest[j] = latest > newest[j], latest
            if latest < born:
                continue
            m, K = messages[j][latest], stage.K[j] if stage else link.K
            if link.U is not None:
                following += link.U @ m
            if not (is_new or (hold and k - latest <= MAX_AGE)):
                continue
            if link.full_state:
                for i in range(latest, k):
                    m = gains.Phi @ m + gains.B @ u[i]
            following += K @ (m - link.W @ (s if link.full_state else past[latest]))
        s = following
    return np.array(estimates)


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("hold", [False, True])
def test_the_node_follows_the_rules_for_late_lost_and_missing_data(hold, scheduled):
    rng = np.random.default_rng(3)
    gains = random_gains(rng, scheduled)
    y, u = rng.standard_normal((STEPS, 2)), rng.standard_normal((STEPS, 1))
    y[rng.random(y.shape) < 0.2] = np.nan
    messages = [rng.standard_normal((STEPS, link.width)) for link in gains.incoming]
    lags = np.where(rng.random((2, STEPS)) < 0.4, np.inf, rng.integers(0, 9, (2, STEPS)))
    lags[:, 200:220] = np.inf
    node = Node(NodePlan(gains, Timing(0.1, STEPS, MAX_AGE, hold), 1, (), ((100, 120),)))
    estimates = []
    for k in range(STEPS):
        for inbox, lag, values in zip(node.inboxes, lags[:, k], messages, strict=True):
            inbox.put(k, [0.1 * lag] if lag < np.inf else [], values[k].tobytes())
        estimates.append(node.step(y[k], u[k]).copy())
    expected = plain_filter(gains, y, u, messages, lags, hold, range(100, 120))
    np.testing.assert_allclose(estimates, expected, atol=1e-12)


def test_an_inbox_uses_the_newest_message_once_and_counts_the_rest():
    inbox = Inbox(Timing(1.0, steps=5, max_age=10, hold=False))
    inbox.put(0, [3.0], b"overtaken")
    inbox.put(1, [4.0, 1.0], b"its copy is first")
    inbox.put(2, [], b"")
    inbox.put(3, [9.0], b"after the end")
    assert [inbox.take(k) for k in range(5)] == [None, None, (b"its copy is first", 1), None, None]
    counts = inbox.counts
    assert (counts.sent, counts.lost, counts.used) == (4, 1, 1)
    assert (counts.duplicates, counts.in_flight) == (1, 1)
