"""What a solution proves about the assembled error system (A, B, C), with P = blockdiag(P_i).

H2:  He(P A) + C'C ≺ 0                  bounds the squared norm by tr(B'P B)
H∞:  He(P A) + C'C + P B B'P / γ² ≺ 0   bounds the norm by γ
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize_scalar

from ....agents.gains import Certificate
from ....bus.errors import DesignError
from ....bus.records import Array
from ...continuous.error_system import error_system
from ...continuous.sampling import sample_network
from ...method import Design
from .problem import Problem, Solution

_ROUNDING = 1e-9


class Proof:
    """`load` is below 1 exactly when He(P A) + C'C ≺ 0, and infinite unless He(P A) ≺ 0."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.load = math.inf
        try:
            blocks = problem.lyapunov_blocks(solution)
            np.linalg.cholesky(blocks)
            self.gains = problem.gains(solution)
            self.system = system = error_system(problem.scenario, self.gains)
            self._P = P = np.asarray(block_diag(*blocks))
            # Cholesky's test for definiteness does not depend on the states' units.
            self._root = np.linalg.cholesky(-(P @ system.A + system.A.T @ P))
            self._C = solve_triangular(self._root, system.C.T, lower=True)
            self.load = float(np.linalg.eigvalsh(self._C.T @ self._C).max(initial=0.0))
        except ValueError:
            return

    def h2_terms(self) -> Array:
        """Each node's share of the squared bound. A larger P makes up for a load just over 1."""
        terms = np.sum(self.system.B * (self._P @ self.system.B), axis=1)
        return max(self.load, 1.0) * terms.reshape(len(self.gains.G), -1).sum(axis=1)

    def hinf_bound(self) -> float:
        """The least γ that any multiple of P proves."""
        loads, directions = np.linalg.eigh(self._C @ self._C.T)
        B = directions.T @ solve_triangular(self._root, self._P @ self.system.B, lower=True)
        top = float(loads[-1])
        if top <= 0:
            return 0.0

        def bound(log_excess: float) -> float:
            multiple = top * (1 + math.exp(log_excess))
            return multiple * float(np.linalg.norm(B / np.sqrt(multiple - loads)[:, None], 2))

        best = minimize_scalar(bound, bounds=(math.log(_ROUNDING), 1.0))
        return float(best.fun)  # pyright: ignore[reportAttributeAccessIssue]


def certify(
    problem: Problem, solution: Solution, norm: str, details: dict[str, Any], claim: float = 0.0
) -> Design:
    """The sampled nodes, with the bound that the final gains prove, or `claim` if looser."""
    proof = Proof(problem, solution)
    if math.isfinite(proof.load):
        proved = math.sqrt(proof.h2_terms().sum()) if norm == "h2" else proof.hinf_bound()
        bound, achieved = max(proved, claim) * (1 + _ROUNDING), proof.system.norm(norm)
        if achieved <= bound:
            details = {**details, "kappa": solution.kappa, "squared_bound": bound**2}
            poles = np.linalg.eigvals(proof.system.A)
            details["fastest_pole"] = float(np.abs(poles).max())
            details["slowest_decay"] = float(-poles.real.max())
            notes = tuple(_notes(problem, details["slowest_decay"]))
            certificate = Certificate(norm, bound, achieved, details, notes)
            return Design(sample_network(problem.scenario, proof.gains), certificate)
    raise DesignError(
        "the solution is too inaccurate to prove its bound on the assembled network, as happens "
        'when the sensors barely detect the plant; add a sensor, or use the method "tuned"',
        "solver",
    )


def _notes(problem: Problem, decay: float) -> Iterator[str]:
    scenario = problem.scenario
    if problem.units.rescaled:
        yield (
            "The scenario's sizes are far from 1, so kappa, epsilon, riccati_weight and floor "
            "refer to rescaled units. The gains and the bound are in the scenario's own."
        )
    if any(link.model.noise_density for link in scenario.links):
        yield 'The bound leaves out the noise on the links; "min-energy" and "tuned" design for it.'
    if decay * scenario.run.steps * scenario.run.step < 1:
        yield (
            f"Part of an initial error fades with a time constant of {1 / decay:.3g} s, longer "
            "than the run. If the sensors see that mode, more noise on it in plant.E speeds it up."
        )
