"""Scenarios and a plain simulator for the tests of the methods with an inequality for each node."""

import json

import numpy as np
import pytest

from design_cases import designed, small
from estimesh.agents.filter import LinearFilter, pack_samples
from estimesh.agents.step import block_diagonal
from estimesh.bus.errors import DesignError
from estimesh.model.sampling import sample_plant


def random_blocks(seed, *, stable, decades=0.0):
    """Coupled subsystems of mixed sizes, a node for each, linked along the couplings and at random.

    A `stable` one has stable blocks and local sensors. With `decades`, time, noise, sensors and
    outputs are in units that differ by up to that many powers of ten.
    """
    rng = np.random.default_rng(seed)
    rate, noise, sensor, output = 10 ** rng.uniform(-decades, decades, 4)
    count = rng.integers(2, 5)
    block = np.repeat(np.arange(count), rng.integers(1, 4, size=count))
    n, coupled = len(block), rng.random((count, count)) < 0.5
    A = 0.3 * rng.normal(size=(n, n)) * coupled[block][:, block] * (rng.random((n, n)) < 0.5)
    E = rng.normal(size=(n, count + 1)) * (block[:, None] == np.arange(count + 1))
    E[:, -1] = rng.normal(size=n) * (rng.random(n) < 0.3)
    nodes = []
    for k in range(count):
        own = np.flatnonzero(block == k)
        local = rng.normal(size=(len(own), len(own)))
        if stable:
            local -= (np.linalg.eigvals(local).real.max() + rng.uniform(0.3, 2)) * np.eye(len(own))
        A[np.ix_(own, own)] = local
        seen = (block == k) | (rng.random(n) < (0 if stable else 0.15))
        C = sensor * rng.normal(size=(rng.integers(1, 3), n)) * seen
        level = sensor * noise * 10 ** rng.uniform(-2, 0) * rate**-0.5
        table = {"C": C, "noise_density": level}
        if rng.random() < 0.3:
            table = {"C": C, "D": level * rng.normal(size=(len(C), count + 1))}
        nodes.append({"states": own.tolist(), **(table if rng.random() < 0.9 else {})})
    pairs = [(j, k) for j in range(count) for k in range(count) if j != k]
    edges = [[str(j), str(k)] for j, k in pairs if coupled[k, j] or rng.random() < 0.7]
    plant = {"A": rate * A, "E": noise * rate**0.5 * E, "H": output * np.eye(n)}
    return small(plant, nodes, {"edges": edges}, 0.01 / rate)


def quiet_errors(scenario, gains, seconds, *, u=None, arrives=None, reading=None):
    """The size of all nodes' errors at each step of a run with no noise.

    `u(k)` is the known input, `arrives(k)` the age of the messages that arrive at step k or None,
    and `reading(k)` a factor on the measurements, which is NaN for a gap.
    """
    plant, x, sent, errors = sample_plant(scenario), scenario.plant.x0, [], []
    filters = [LinearFilter(node, 20) for node in gains.nodes]
    targets = _targets(scenario, gains)
    for k in range(round(seconds / scenario.run.step)):
        sent.append(
            {
                (node.name, link.receiver): message.tobytes()
                for node, running in zip(gains.nodes, filters, strict=True)
                for link, message in zip(node.outgoing, running.messages, strict=True)
            }
        )
        age, push = arrives(k) if arrives else 0, np.array(u(k) if u else [], dtype=float)
        y = plant.C @ x * (reading(k) if reading else 1)
        gaps = []
        for node, running, rows, H in zip(
            gains.nodes, filters, scenario.sensor_rows, targets, strict=True
        ):
            heard = [
                None if age is None or age > k else (sent[k - age][link.sender, node.name], age)
                for link in node.incoming
            ]
            (sample,) = pack_samples(np.append(y[rows], push)[None], len(node.C))
            gaps.append(H @ x - np.frombuffer(running.step(sample, heard)))
        errors.append(np.linalg.norm(np.concatenate(gaps)))
        x = plant.Ah @ x + plant.Bh @ push
    return np.array(errors)


def _network(gains):
    """Over perfect links: s+ = A s + G y + K (noise on the messages), z_hat = O s + J y."""
    ends = np.cumsum([len(node.Phi) for node in gains.nodes])
    nodes = {node.name: node for node in gains.nodes}
    part = dict(zip(nodes, np.split(np.eye(ends[-1]), ends[:-1]), strict=True))
    rows, heard = [], [np.zeros((ends[-1], 0))]
    for name, node in nodes.items():
        row = (node.Phi - node.G @ node.C) @ part[name]
        for link in node.incoming:
            (M,) = (out.M for out in nodes[link.sender].outgoing if out.receiver == name)
            both = link.K if link.U is None else link.K + link.U
            row += both @ M @ part[link.sender] - link.K @ link.W @ part[name]
            heard.append(part[name].T @ both)
        rows.append(row)
    G, O, J = (
        block_diagonal(blocks)
        for blocks in zip(*((n.G, n.O - n.J @ n.C, n.J) for n in gains.nodes), strict=True)
    )
    return np.vstack(rows), G, np.hstack(heard), O, J


def sampled_radius(gains):
    return np.abs(np.linalg.eigvals(_network(gains)[0])).max()


def error_responses(scenario, gains):
    """From d, from each measurement and from each number received, to the errors of all nodes.

    Each is a stack over frequency, found from the discrete nodes alone. At a short step it is a
    check on the certificates that shares nothing with them.
    """
    plant, (A, G, K, O, J) = sample_plant(scenario), _network(gains)
    z = np.exp(1j * scenario.run.step * np.geomspace(1.1e-2, 300, 400))[:, None, None]
    x = np.linalg.solve(z * np.eye(len(plant.Ah)) - plant.Ah, plant.Eh + 0j)
    estimates = O @ np.linalg.inv(z * np.eye(len(A)) - A)
    from_y = estimates @ G + J
    return np.vstack(_targets(scenario, gains)) @ x - from_y @ plant.C @ x, -from_y, -estimates @ K


def peak(*responses):
    """The largest gain of these responses side by side."""
    return np.linalg.norm(np.concatenate(responses, axis=2), 2, axis=(1, 2)).max()


def refusal(scenario, method, **options):
    with pytest.raises(DesignError) as caught:
        designed(scenario, method, **options)
    return caught.value.kind, str(caught.value)


def surviving_designs(method, scenarios, **options):
    """The designs that exist, each checked against its bound. Others must be refused clearly."""
    found = []
    for scenario in scenarios:
        try:
            gains = designed(scenario, method, **options)
        except DesignError as error:
            assert error.kind in ("assumption", "infeasible"), error
            continue
        assert 0 < gains.certificate.achieved <= gains.certificate.bound
        assert sampled_radius(gains) < 1
        details = gains.certificate.details
        assert json.loads(json.dumps(details, allow_nan=False)) == details
        found.append(gains)
    return found


def _targets(scenario, gains):
    return [scenario.target(n, g.states) for n, g in zip(scenario.nodes, gains.nodes, strict=True)]
