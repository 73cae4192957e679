"""The one place that hands LMIs to a solver: Clarabel, through cvxpy.

A solution is only a candidate. The caller certifies it on the assembled error system.
"""

import threading
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import psutil

from ...bus.errors import DesignError
from ...model.tables import PositiveTime, Table

# What makes an inequality strict.
MARGIN = 1e-6

_MEMORY_LIMIT = 2 * 2**30
_BYTES_PER_ENTRY = 64


class SolverOptions(Table):
    """The base of the options of every method that solves LMIs."""

    time_limit: PositiveTime = 120.0


@dataclass(frozen=True)
class Deadline:
    """`Deadline(options.time_limit)`, shared by all the solves of one design."""

    seconds: float
    start: float = field(default_factory=time.monotonic)

    @property
    def left(self) -> float:
        return self.start + self.seconds - time.monotonic()

    def check(self) -> None:
        """Raise `DesignError` if the time is up."""
        if self.left <= 0:
            raise DesignError(
                f"the solver ran out of time after {self.seconds:g} s; raise time_limit", "solver"
            )


def require_fits(sizes: Iterable[int], instead: str) -> None:
    """Refuse LMIs with these numbers of rows if too large; call it before building them.

    The solver factors a dense square block for each LMI, with a row for each distinct entry of
    the LMI. `instead` ends the message, as in 'use the method "h2"'.
    """
    sizes = list(sizes)
    needed = _BYTES_PER_ENTRY * sum((size * (size + 1) // 2) ** 2 for size in sizes)
    limit = min(_MEMORY_LIMIT, psutil.virtual_memory().available)
    if needed > limit:
        raise DesignError(
            f"the problem is too large: its LMIs, of up to {max(sizes):,} rows, would take about "
            f"{needed / 2**30:,.1f} GB to solve, over the limit of {limit / 2**30:.1f} GB; "
            f"{instead}",
            "too-large",
        )


def positive(matrix: Any, margin: float = MARGIN) -> cp.Constraint:
    """matrix ⪰ margin I, for a matrix that is symmetric by construction."""
    return (matrix + matrix.T) / 2 >> margin * np.eye(matrix.shape[0])


def negative(matrix: Any, margin: float = MARGIN) -> cp.Constraint:
    """matrix ⪯ −margin I, for a matrix that is symmetric by construction."""
    return positive(-matrix, margin)


def minimise(
    cost: Any, constraints: Sequence[cp.Constraint], deadline: Deadline, relax: str, **settings: Any
) -> float:
    """The least cost, with the solution left in the variables. A cost of 0 asks for any solution.

    `relax` tells the user what to change if there is none. `settings` go to Clarabel.
    """
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    status = cp.USER_LIMIT
    if deadline.left > 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            status = _in_background(lambda: _solve(problem, deadline, settings))
    if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return float(problem.value)  # pyright: ignore[reportArgumentType]
    if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise DesignError(f"the LMIs are infeasible; {relax}", "infeasible")
    deadline.check()
    raise DesignError(
        "the solver failed, as it does on LMIs that are badly scaled or barely feasible; "
        f"choose units that bring the states to similar sizes, or {relax}",
        "solver",
    )


def _in_background(solve: Callable[[], str]) -> str:
    """Clarabel does not look at Ctrl-C, so this thread only waits. The solve ends at its limit."""
    outcome: Future[str] = Future()

    def work() -> None:
        try:
            outcome.set_result(solve())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([outcome], timeout=0.2).done:
        pass
    return outcome.result()


def _solve(problem: cp.Problem, deadline: Deadline, settings: dict[str, Any]) -> str:
    # One thread, so that the gains do not depend on the machine's load.
    settings = {"time_limit": deadline.left, "max_threads": 1, **settings}
    with np.errstate(all="ignore"):
        try:
            problem.solve(solver=cp.CLARABEL, **settings)
        except cp.SolverError:
            return cp.SOLVER_ERROR
        except ValueError as error:
            if "NaN" not in str(error):  # How cvxpy refuses data that has overflowed.
                raise
            return cp.SOLVER_ERROR
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported.
                raise
            return cp.SOLVER_ERROR
    return problem.status
