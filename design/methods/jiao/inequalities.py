"""The two forms of the LMIs. With b_i = P_i E − Y_i D_i and Y_i = P_i G_i, both ask for

    H2:  X ≺ 0,   [W_i, b_i'; b_i, P_i] ⪰ 0,   minimising Σ tr W_i
    H∞:  [X, b; b', −γ² I] ≺ 0,                minimising γ²

The joint form has one X for the network and finds G_i too. The per-node form has the paper's X_i,
with G_i fixed. Its H∞ inequality has γ²/N where the paper prints γ²: all N nodes see the same d.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ....bus.records import Array
from ...continuous.lmi import MARGIN, Deadline, minimise, negative, positive
from .problem import Problem, Solution
from .split import Split

# Keeps P bounded in directions that no noise reaches.
_LEAST_CAUTION = 1e-7


@dataclass(frozen=True, eq=False)
class Request:
    """In the problem's units. With a `split` and its `G`, the per-node form is meant.

    `caution` weighs Σ tr P_i in the cost. It acts like extra noise on every state, and so buys
    a margin of stability with some of the bound.
    """

    norm: str
    local_check: bool
    cap: float | None
    floor: float | None
    split: Split | None = None
    G: Sequence[Array] = ()
    caution: float = 0.0


def solve(
    problem: Problem, request: Request, noise: float, deadline: Deadline, relax: str
) -> tuple[Solution, float]:
    """The solution and the bound that the solver claims. `noise` is a guess of that bound."""
    n, count = len(problem.A), len(problem.C)
    kappa = cp.Variable(nonneg=True)
    if request.split:
        P: list[Any] = [_split_variable(*bases) for bases in request.split.bases]
        Y: list[Any] = [p @ G if G.size else None for p, G in zip(P, request.G, strict=True)]
    else:
        P = [cp.Variable((n, n), symmetric=True) for _ in range(count)]
        Y = [cp.Variable(C.T.shape) if C.any() else None for C in problem.C]
    X, b, constraints = [], [], []
    for p, y, C, D, H in zip(P, Y, problem.C, problem.D, problem.H, strict=True):
        drift, noises = p @ problem.A - _product(y, C), np.vstack([problem.E, D]) / noise
        if request.norm == "h2" or request.split or request.local_check:
            noises = _fewest_columns(noises)
        X.append(drift + drift.T + H.T @ H)
        b.append(p @ noises[:n] - _product(y, noises[n:]))
        constraints += _limits(p, None if request.split else y, C, kappa, request)
    if request.split:
        shifts = [T1 @ T1.T - request.split.epsilon * np.eye(n) for T1, _ in request.split.bases]
        X = [x + kappa * shift for x, shift in zip(X, shifts, strict=True)]
    else:
        X = [_block_diagonal(X) - kappa * problem.coupling]
    level, conditions = (_h2 if request.norm == "h2" else _hinf)(X, b, P, request)
    cost = level + (_LEAST_CAUTION + request.caution) * sum(cp.trace(p) for p in P)
    minimise(cost, constraints + conditions, deadline, relax)
    blocks = [(p.value + p.value.T) / 2 for p in P]
    G = request.G or [
        np.zeros(C.T.shape) if y is None else np.linalg.lstsq(p, y.value)[0]
        for p, y, C in zip(blocks, Y, problem.C, strict=True)
    ]
    return Solution(_number(kappa), G, blocks), noise * math.sqrt(_number(level))


def _h2(X: list[Any], b: list[Any], P: list[Any], request: Request) -> tuple[Any, list[Any]]:
    W = [cp.Variable((noise.shape[1],) * 2, symmetric=True) for noise in b]
    terms = cp.hstack([cp.trace(w) for w in W])
    costs = [positive(cp.bmat([[w, v.T], [v, p]]), 0) for w, v, p in zip(W, b, P, strict=True)]
    level = len(P) * cp.max(terms) if request.local_check else cp.sum(terms)
    return level, [*map(negative, X), *costs]


def _hinf(X: list[Any], b: list[Any], P: list[Any], request: Request) -> tuple[Any, list[Any]]:
    level = cp.Variable(nonneg=True)
    share = level / len(P) if request.split or request.local_check else level
    if not request.split:
        b = [_block_diagonal(b) if request.local_check else cp.vstack(b)]
    return level, [
        negative(cp.bmat([[x, v], [v.T, -share * np.eye(v.shape[1])]]))
        for x, v in zip(X, b, strict=True)
    ]


def _limits(P: Any, Y: Any, C: Array, kappa: Any, request: Request) -> list[cp.Constraint]:
    """P ⪰ t I keeps ‖κ P⁻¹‖ below κ/t, and Y'P⁻¹Y ⪯ cap² t I keeps ‖G‖ below the cap."""
    t = cp.Variable()
    limits = [positive(P - t * np.eye(P.shape[0]), 0), t >= (request.floor or MARGIN)]
    if request.cap:
        limits.append(t >= kappa / request.cap)
    if request.cap and Y is not None:
        rates = Y @ np.diag(np.linalg.norm(C, axis=1) + ~C.any(axis=1)) / request.cap
        limits.append(positive(cp.bmat([[P, rates], [rates.T, t * np.eye(len(C))]]), 0))
    return limits


def _split_variable(*bases: Array) -> Any:
    """T diag(P1, P2) T'."""
    return sum(T @ cp.Variable((T.shape[1],) * 2, symmetric=True) @ T.T for T in bases if T.size)


def _product(Y: Any, matrix: Array) -> Any:
    return 0 if Y is None else Y @ matrix


def _fewest_columns(noises: Array) -> Array:
    """Another matrix with the same M M', which is all that one node's inequality depends on."""
    noises = noises[:, noises.any(axis=0)] if noises.any() else noises[:, :1]
    return noises if noises.shape[1] <= len(noises) else np.linalg.qr(noises.T).R.T


def _block_diagonal(blocks: list[Any]) -> Any:
    ends = np.cumsum([block.shape[1] for block in blocks])
    rows = []
    for block, end in zip(blocks, ends, strict=True):
        height, width = block.shape
        parts = [np.zeros((height, end - width)), block, np.zeros((height, ends[-1] - end))]
        rows.append(cp.hstack([part for part in parts if part.size]))
    return cp.vstack(rows)


def _number(expression: Any) -> float:
    """A variable that no constraint mentions has no value."""
    return max(float(expression.value or 0.0), 0.0)
