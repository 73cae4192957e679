"""The check of a cooperative design, on the error system assembled from its final gains.

    de/dt = A e + B w,    weighted error = C e

w stacks the sensors' noise and the disturbances, scaled so that the guarantee reads "the H∞ norm
is at most γ". A small system gets its exact norm. A large one is never made dense: one sparse
factorisation proves the bound, and a sweep over frequency estimates the norm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from ....agents.gains import Certificate
from ....bus.errors import DesignError
from ....bus.records import Array
from ....model.scenario import Scenario
from ...continuous.norms import hinf_norm
from ...structured.weights import LEVEL_TOLERANCE, certified_level, row_sizes, square_root
from .inequalities import Solution
from .parts import Part

MOST_DENSE_STATES = 200
_FREQUENCIES = 24
_KRYLOV_STEPS = 24
_REMEDY = "give a gamma a little above the least, or lower cap"

Sparse = Any


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    A: Sparse
    B: Sparse
    C: Sparse


def certify(scenario: Scenario, parts: Sequence[Part], solution: Solution) -> Certificate:
    system = assemble(parts, solution)
    size, notes = system.A.shape[0], ()
    if size <= MOST_DENSE_STATES:
        A = system.A.toarray()
        achieved = hinf_norm(A, system.B.toarray(), system.C.toarray())
        bound, check = certified_level(solution.gamma, achieved, _REMEDY), "exact"
        decay = -float(np.linalg.eigvals(A).real.max())
        if decay < solution.goal.alpha / 2 * (1 - LEVEL_TOLERANCE):
            raise DesignError(
                f"the solver's answer fails the check: errors decay at {decay:.4g}/s, "
                f"below alpha / 2; {_REMEDY}",
                "solver",
            )
    else:
        bound, check, decay = _proven_level(system, solution), "sparse", None
        achieved = _swept_norm(system, _frequencies(parts, solution))
        notes = (
            f"The error system has {size:,} states, so its bound and stability were proved by a "
            "sparse factorisation of its bounded-real inequality. The achieved norm is the peak "
            "of a frequency sweep, and may be a little below the true one.",
        )
    details = {
        "check": check,
        "omega": solution.omega * (bound / solution.gamma),
        "alpha": solution.goal.alpha,
        "decay_rate": decay,
        "cap": solution.goal.cap,
        "form": "link" if solution.goal.pi is None else "pi",
        "nodes": _node_figures(scenario, parts, solution),
    }
    return Certificate("hinf", bound, achieved, details, notes)


def _node_figures(scenario: Scenario, parts: Sequence[Part], solution: Solution) -> dict[str, Any]:
    names, figures = scenario.plant.states, {}
    for k, (node, part, gains) in enumerate(
        zip(scenario.nodes, parts, solution.gains, strict=True)
    ):
        both = np.hstack([gains.L * row_sizes(part.C).T, gains.K])
        figures[node.name] = {
            "holds": [names[state] for state in part.held],
            "hears": {
                scenario.nodes[c.sender].name: [
                    names[parts[c.sender].held[place]] for place in c.picks.argmax(axis=1)
                ]
                for c in part.channels
            },
            "gain": float(np.linalg.norm(both, 2)) if both.size else 0.0,
        } | ({} if solution.goal.pi is None else {"pi": solution.goal.pi[k]})
    return figures


def assemble(parts: Sequence[Part], solution: Solution) -> ErrorSystem:
    starts = np.cumsum([0, *(len(part.A) for part in parts)])
    places = [np.arange(starts[k], starts[k + 1]) for k in range(len(parts))]
    holders = np.bincount(np.concatenate([part.inputs for part in parts]))
    share = solution.gamma / solution.omega
    A, B, sensors = [], [], len(holders)
    for part, gains, rows in zip(parts, solution.gains, places, strict=True):
        A.append((rows, rows, gains.closed_loop(part)))
        for c in part.channels:
            A.append((rows, places[c.sender], (c.coupling + gains.K @ c.fusion) @ c.picks))
        B.append((rows, part.inputs, part.B * share / np.sqrt(holders[part.inputs])))
        B.append((rows, sensors + np.arange(len(part.C)), -gains.L @ part.noise))
        sensors += len(part.C)
    C = sparse.block_diag([sparse.coo_array(square_root(part.W)) for part in parts], format="csr")
    return ErrorSystem(_placed(A, starts[-1], starts[-1]), _placed(B, starts[-1], sensors), C)


def _placed(blocks: Sequence[tuple[Array, Array, Array]], height: int, width: int) -> Sparse:
    """The sum of dense blocks, each with the rows and columns where it belongs."""
    rows = np.concatenate([np.repeat(i, len(j)) for i, j, _ in blocks])
    columns = np.concatenate([np.tile(j, len(i)) for i, j, _ in blocks])
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    return sparse.csc_array((values, (rows, columns)), (height, width))


def _proven_level(system: ErrorSystem, solution: Solution) -> float:
    """γ, if P ≻ 0 and A'P + P A + α P + C'C + P B B'P / γ² ≺ 0."""
    P = sparse.block_diag([sparse.coo_array(gains.P) for gains in solution.gains], format="csc")
    drift, PB = P @ system.A, P @ system.B
    for slack in (0.0, LEVEL_TOLERANCE):
        level, weight = solution.gamma * (1 + slack), system.C.T @ system.C / (1 + slack)
        budget = solution.gamma * level * sparse.eye_array(PB.shape[1])
        spare = -(drift + drift.T + solution.goal.alpha * P + weight)
        if _is_definite(P) and _is_definite(sparse.block_array([[spare, PB], [PB.T, budget]])):
            return level
    raise DesignError(
        f"the solver's answer fails the check: its gains do not satisfy the inequality for "
        f"γ = {solution.gamma:.6g}; {_REMEDY}",
        "solver",
    )


def _is_definite(matrix: Sparse) -> bool:
    """Elimination down the diagonal meets only positive pivots exactly when it is."""
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(factors.U.diagonal().min() > 0)


def _frequencies(parts: Sequence[Part], solution: Solution) -> Array:
    loops = (gains.closed_loop(part) for part, gains in zip(parts, solution.gains, strict=True))
    speeds = np.abs(np.concatenate([np.linalg.eigvals(loop) for loop in loops]))
    return np.append(0.0, np.geomspace(speeds.min() / 10, speeds.max(), _FREQUENCIES))


def _swept_norm(system: ErrorSystem, frequencies: Array) -> float:
    gains = [_gain(system, frequency) for frequency in frequencies]
    top = int(np.argmax(gains))
    around = frequencies[[max(top - 1, 0), min(top + 1, len(gains) - 1)]]
    found: Any = minimize_scalar(lambda w: -_gain(system, w), bounds=around, options={"maxiter": 8})
    return max(gains[top], -float(found.fun))


def _gain(system: ErrorSystem, frequency: float) -> float:
    """The largest gain over a Krylov subspace, which approaches the true one from below.

    A fixed number of steps keeps the time linear: the top singular values of a long, regular
    network lie so close together that an eigensolver would not stop.
    """
    size = system.A.shape[0]
    factors = splu(sparse.csc_array(1j * frequency * sparse.eye_array(size) - system.A))
    basis = np.zeros((0, size), dtype=complex)
    vector, images = np.random.default_rng(0).normal(size=size) + 0j, []
    for _ in range(_KRYLOV_STEPS):
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis @ vector.conj()).conj() @ basis
        if np.linalg.norm(vector) <= 1e-10 * length:
            break
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images.append(system.B.T @ factors.solve(system.C.T @ basis[-1], "H"))
        vector = system.C @ factors.solve(system.B @ images[-1])
    stacked = np.array(images)
    return math.sqrt(np.linalg.eigvalsh(stacked @ stacked.conj().T).max())
