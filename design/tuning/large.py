"""Choosing among the starting designs by simulation, for networks too large to predict."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...bus.records import Array
from ...model.sampling import SampledPlant
from ...model.scenario import Scenario
from ..prediction.networks import delay_steps
from .effort import Effort
from .layout import Layout

# Half of the runs have noise, and half decay freely from a random error.
_RUNS = 4
_FEWEST_STEPS, _MOST_STEPS = 400, 4000
_WORK = 1e9
_MOST_HISTORY = 40_000_000


def simulated_choice(
    layout: Layout,
    plant: SampledPlant,
    networks: Sequence[Scenario],
    starts: Sequence[Array],
    effort: Effort,
) -> Array | None:
    """The start with the least error, among those whose error dies out on every network."""
    best, least = None, math.inf
    for gains in starts:
        effort.spend(effort.allowance / len(starts), "simulating starting designs")
        error = 0.0
        for network in networks:
            error += _simulate(layout, plant, network, gains) if error < least else 0.0
        if error < least:
            best, least = gains, error
        if best is not None and effort.out_of_time():
            break
    return best


def _simulate(layout: Layout, plant: SampledPlant, network: Scenario, gains: Array) -> float:
    """A mean-square error to rank by, or infinity unless a free error was seen to decay.

    The process noise that a message misses on its way is left out, as it cannot affect stability.
    """
    n, count, matrices = layout.states, len(network.nodes), layout.split(gains)
    links, lags, K = [], [], []
    for link in network.links:
        node, columns = layout.columns[link.sender, link.receiver]
        lag = delay_steps(link.model, network)
        if lag is not None and matrices[node][:, columns].any():
            links.append(link), lags.append(lag), K.append(matrices[node][:, columns])  # pyright: ignore
    depth = max(lags, default=0) + 1
    steps = int(np.clip(_WORK / (_RUNS * layout.size + 1), _FEWEST_STEPS, _MOST_STEPS))
    if depth * count * n * _RUNS > _MOST_HISTORY or 10 * depth > steps:
        return math.inf
    powers = {lag: np.linalg.matrix_power(plant.Ah, lag) for lag in set(lags)}
    advance = np.array([powers[lag] for lag in lags]).reshape(-1, n, n)
    K, ages = np.reshape(K, (-1, n, n)), np.array(lags, dtype=int)
    senders = np.array([network.index[link.sender] for link in links], dtype=int)
    receivers = np.array([network.index[link.receiver] for link in links], dtype=int)
    into = sparse.csr_array(
        (np.ones(len(links)), (receivers, np.arange(len(links)))), (count, len(links))
    )
    loss = np.array([link.model.loss for link in links])[:, None, None]
    link_std = (
        np.array([j.model.noise_density for j in links])[:, None, None] / network.run.step**0.5
    )
    C = sparse.block_diag([node.C for node in network.nodes], format="csr")
    H = sparse.block_diag([sparse.csr_array(network.target(i)) for i in network.nodes], "csr")
    G = sparse.block_diag([m[:, : len(i.C)] for m, i in zip(matrices, network.nodes, strict=True)])
    owner = np.repeat(np.arange(count), [len(node.C) for node in network.nodes])
    dropout = np.array([node.dropout for node in network.nodes])[:, None]

    random, noisy = np.random.default_rng(0), np.arange(_RUNS) < _RUNS // 2
    past = np.zeros((depth, count, n, _RUNS))
    error = (random.normal(size=(count, n, _RUNS)) + random.normal(size=(n, _RUNS))) * ~noisy
    free, total = np.zeros(steps), 0.0
    for k in range(steps):
        past[k % depth] = error
        xi = random.normal(size=(plant.Ew.shape[1], _RUNS)) * noisy
        own = plant.std[:, None] * random.normal(size=(len(owner), _RUNS)) * noisy
        v = plant.Dw @ xi + own - C @ error.reshape(-1, _RUNS)
        v *= (random.random((count, _RUNS)) >= dropout)[owner]
        heard = past[(k - ages) % depth, senders]
        if link_std.any():
            heard += link_std * random.normal(size=heard.shape) * noisy
        gap = (advance @ heard if depth > 1 else heard) - error[receivers]
        gap *= random.random((len(links), 1, _RUNS)) >= loss
        pulls = into @ (K @ gap).reshape(len(links), n * _RUNS)
        error = (
            plant.Ah @ error
            - plant.Ew @ xi
            + (G @ v + pulls.reshape(-1, _RUNS)).reshape(error.shape)
        )
        free[k] = np.sum(error[:, :, ~noisy] ** 2)
        if not free[k] < 1e12 * free[0] + 1e-300:
            return math.inf
        if k % 10 == 0:
            total += np.sum((H @ error.reshape(-1, _RUNS))[:, noisy] ** 2)
    early, middle, late = (part.max() for part in np.array_split(free, 3))
    return total if late < 0.9 * middle < early or late < 1e-100 * early + 1e-300 else math.inf
