"""The mean loop in the time domain, with every stage of every delay line as a state."""

from dataclasses import dataclass

import numpy as np

from ...bus.records import Array
from ..lyapunov import Lyapunov, lyapunov
from .loop import Loop


def stacked_size(loop: Loop) -> int:
    return len(loop.A) + sum(len(line.source) * max(line.taps) for line in loop.lines)


@dataclass(frozen=True, eq=False)
class Stacked:
    """A `Response`. `observed` lists the entries of the stack that make up o."""

    A: Array
    B: Array
    states: int
    observed: Array
    solver: Lyapunov

    def covariance(self, Q: Array, *, driven: bool) -> Array:
        return self._solve(Q, driven)[np.ix_(self.observed, self.observed)]

    def cost_to_go(self, W: Array) -> Array:
        return self._adjoint(W)[: self.states, : self.states]

    def slopes(self, Q: Array, W: Array) -> tuple[Array, Array, Array]:
        Y = self._adjoint(W)[: self.states]
        X = self._solve(Q, True)[:, self.observed]
        return Y[:, : self.states], Y @ self.A @ X, Y @ self.B

    def _solve(self, Q: Array, driven: bool) -> Array:
        total = self.B @ self.B.T if driven else np.zeros(self.A.shape)
        total[: self.states, : self.states] += Q
        return self.solver.solve(total)

    def _adjoint(self, W: Array) -> Array:
        total = np.zeros(self.A.shape)
        total[np.ix_(self.observed, self.observed)] = W
        return self.solver.adjoint(total)


def stacked(loop: Loop) -> Stacked | None:
    """None if the mean is not stable."""
    states, size = len(loop.A), stacked_size(loop)
    A, B = np.zeros((size, size)), np.zeros((size, loop.B.shape[1]))
    observed, first = np.arange(loop.read.shape[1]), states
    for line in loop.lines:
        before, move = slice(states), line.move @ line.source
        for lag in range(1, max(line.taps) + 1):
            stage = slice(first, first + len(move))
            A[stage, before], B[stage] = move, line.push
            if lag in line.taps:
                observed[line.taps[lag]] = np.arange(stage.start, stage.stop)
            before, move, first = stage, line.move, stage.stop
    A[:states, observed], B[:states] = loop.mean_A, loop.mean_B
    solver = lyapunov(A)
    return solver and Stacked(A, B, states, observed, solver)
