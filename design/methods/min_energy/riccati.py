"""A node's gains, from the solution of its Riccati equation:

dQ/dt = A Q + Q A' − Q M Q + B B' / (1 − Σ τ),    L = Q C' R⁻¹,    K = Q W' Υ
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, schur, solve_continuous_lyapunov

from ....bus.records import Array
from .inequalities import NodeDesign
from .problem import Problem, Sensor


@dataclass(frozen=True, eq=False)
class Riccati:
    """B already has the factor that τ puts on it."""

    A: Array
    B: Array
    M: Array
    sensor: Sensor
    design: NodeDesign

    def gains(self, Q: Array) -> tuple[Array, list[Array]]:
        """L, and K for each edge into the node."""
        pairs = zip(self.sensor.edges, self.design.trust, strict=True)
        return Q @ self.sensor.weighted, [Q @ edge.W.T @ trust for edge, trust in pairs]

    @property
    def start(self) -> Array:
        """Y⁻¹, from which the solution only falls. From a larger Q it can escape to infinity."""
        return np.linalg.pinv(self.design.Y, hermitian=True)

    def steady(self) -> Array | None:
        """The stabilising steady state, if there is one. M is indefinite, which scipy's refuses."""
        n, driven = len(self.A), self.B @ self.B.T
        unit = math.sqrt(np.linalg.norm(driven) / (np.linalg.norm(self.M) or 1.0))
        hamiltonian = np.block([[self.A.T, -self.M * unit], [-driven / unit, -self.A]])
        try:
            _, U, stable = schur(hamiltonian, sort="lhp")  # pyright: ignore[reportAssignmentType]
            Q = np.linalg.solve(U[:n, :n].T, U[n:, :n].T) * unit
        except np.linalg.LinAlgError:
            return None
        return (Q + Q.T) / 2 if stable == n and np.isfinite(Q).all() else None

    def path(self, steady: Array, step: float) -> Iterator[Array]:
        """Q at the middle of each step, from `start` towards the stabilising `steady`.

        Their difference obeys a Riccati equation with no constant term, which has a closed form.
        So this is exact, however stiff the equation is.
        """
        loop, gap = self.A - steady @ self.M, self.start - steady
        total, half = solve_continuous_lyapunov(loop.T, -self.M), expm(loop * step / 2)
        gathered = total - half.T @ total @ half
        for halves in itertools.count(1):
            gap = half @ np.linalg.solve(np.eye(len(gap)) + gap @ gathered, gap) @ half.T
            if halves % 2:
                yield steady + (gap + gap.T) / 2


def riccati_equation(problem: Problem, sensor: Sensor, design: NodeDesign) -> Riccati:
    t, pairs = sum(design.tau), zip(sensor.edges, design.trust, strict=True)
    M = sensor.information + sum(edge.W.T @ trust @ edge.W for edge, trust in pairs)
    M = M - (design.rho + t) * np.eye(len(M))
    B = problem.B / math.sqrt(max(1 - t, np.finfo(float).eps))
    return Riccati(problem.A, B, M, sensor, design)
