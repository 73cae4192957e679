"""The design LMIs, with the scalings of the couplings among the unknowns.

The storage function is Σ x'Z x + (x − xf)'X (x − xf), with F = X Af and G = X Bf. Each coupling
credits its target with (V x)'W (V x) and charges its source the same, so the terms cancel.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....bus.errors import DesignError
from ....bus.records import Array
from ...continuous.lmi import Deadline, require_fits
from ...continuous.norms import is_hurwitz
from ...structured.program import Program, Term, Unknown, mirrored, plus_transpose, trace
from ...structured.weights import narrowed, row_sizes
from .structure import Coupling, Subsystem

_MARGIN = 1e-7
INSTEAD = 'use the method "cooperative", or "tuned"'


@dataclass(frozen=True, eq=False)
class Filter:
    """dxf/dt = A xf + B y,  z_hat = C xf + D y."""

    A: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True)
class Goal:
    """`gammas` has an entry for each subsystem. Those that are None share the least level."""

    gammas: Sequence[float | None]
    backoff: float
    pole_limit: float
    feedthrough: bool
    step: float


@dataclass(frozen=True, eq=False)
class Solution:
    """`least` is the largest of the levels, had they not been backed off."""

    filters: tuple[Filter, ...]
    gammas: tuple[float, ...]
    least: float


class _Unknowns(NamedTuple):
    """Df has no columns unless there is feedthrough."""

    Z: Unknown
    X: Unknown
    F: Unknown
    G: Unknown
    Cf: Unknown
    Df: Unknown


def solve(
    subsystems: Sequence[Subsystem], couplings: Sequence[Coupling], goal: Goal, deadline: Deadline
) -> Solution:
    """Find the least levels; then relax them, and pass as little white noise as they allow."""
    sizes = [3 * len(s.A) + 2 * len(s.C) + len(s.L) for s in subsystems]
    for coupling in couplings:
        sizes[coupling.target] += len(coupling.V)
    require_fits(sizes, INSTEAD)
    lmis, relax = _Inequalities(subsystems, couplings, goal), _what_to_relax(couplings, goal)

    # Each γ² is fixed + t × slope. If all are given, t is the factor by which they could shrink.
    given = np.array([gamma or 0.0 for gamma in goal.gammas])
    if given.all():
        fixed, slope = 0 * given, (given / given.max()) ** 2
    else:
        fixed, slope = (given / lmis.unit) ** 2, (given == 0) * 1.0
    t, filters = lmis.least(fixed, slope, deadline, relax)
    least = lmis.unit * np.sqrt(fixed + t * slope)
    if given.all() and least.max() > given.max():
        raise DesignError(
            f"the LMIs are infeasible for this gamma; raise it from {given.max():g} to "
            f"{least.max():.6g}, and any others in proportion, or {relax}",
            "infeasible",
        )
    gammas = np.where(given > 0, given, least * (1 + goal.backoff))
    if given.all() or goal.backoff:
        # Each answer meets these levels, so a solve that fails leaves the one before it.
        with contextlib.suppress(DesignError):
            squares = (gammas / lmis.unit) ** 2
            filters = lmis.quietest(squares, deadline, coasting=False)
            pairs = zip(subsystems, filters, strict=True)
            if not all(is_hurwitz(own.A + own.B @ s.C) for s, own in pairs):
                filters = lmis.quietest(squares, deadline, coasting=True)
        deadline.check()
    return Solution(filters, tuple(gammas.tolist()), float(least.max()))


def _what_to_relax(couplings: Sequence[Coupling], goal: Goal) -> str:
    choices = {
        "raise gamma": any(goal.gammas) and not all(goal.gammas),
        "leave the scalings out to have them optimised": any(c.W is not None for c in couplings),
        f"raise pole_limit from {goal.pole_limit:g}": True,
        "give strongly coupled states to one node": couplings,
    }
    listed = ", ".join(choice for choice, applies in choices.items() if applies)
    return f'{listed}, or use the method "cooperative"'


class _Inequalities:
    """The solver sees time, inputs, sensors and outputs of size one, whatever the user's units."""

    def __init__(
        self, subsystems: Sequence[Subsystem], couplings: Sequence[Coupling], goal: Goal
    ) -> None:
        speeds = np.abs(np.concatenate([np.linalg.eigvals(s.A) for s in subsystems]))
        self._rate = rate = math.sqrt(speeds.min() * speeds.max())
        self._output = output = max(np.abs(s.L).max(initial=0) for s in subsystems)
        spread = max(np.abs(s.B).max(initial=0) for s in subsystems) / rate
        self.unit = float(spread * output)
        self._sensors = [row_sizes(s.C) for s in subsystems]
        self._subsystems = []
        for s, sizes in zip(subsystems, self._sensors, strict=True):
            B, D = np.vsplit(narrowed(np.vstack([s.B / rate, s.D / sizes]) / spread), [len(s.A)])
            scaled = replace(s, A=s.A / rate, B=B, C=s.C / sizes, D=D, L=s.L / output)
            self._subsystems.append(scaled)
        self._couplings = [
            replace(c, V=c.V / rate, W=None if c.W is None else c.W * (rate / output) ** 2)
            for c in couplings
        ]
        self._goal = goal

    def least(
        self, fixed: Array, slope: Array, deadline: Deadline, relax: str
    ) -> tuple[float, tuple[Filter, ...]]:
        """The least t for γ² = fixed + t × slope."""
        program, t, unknowns = self._program(fixed, slope)
        x = program.solve(deadline, relax, least=t)
        return max(x[t].item(), 0.0), self._filters(x, unknowns)

    def quietest(self, squares: Array, deadline: Deadline, *, coasting: bool) -> tuple[Filter, ...]:
        """The filters for these γ² with the least bound on the mean square error.

        `coasting` ones are also stable while they take their prediction for the measurement.
        """
        program, t, unknowns = self._program(squares, 0 * squares)
        terms = [Term(np.arange(1), lambda t: t, [t])]
        for s, own in zip(self._subsystems, unknowns, strict=True):
            terms.append(self._white_noise_cost(program, s, own))
            if coasting:
                self._require_coasting(program, s, own)
        program.require_sum(1, terms, 0.0)
        return self._filters(program.solve(deadline, "", least=t), unknowns)

    def _program(self, fixed: Array, slope: Array) -> tuple[Program, Unknown, list[_Unknowns]]:
        program = Program()
        t = program.scalar()
        program.require(lambda t: t, t)
        W = {c: program.symmetric(len(c.V)) for c in self._couplings if c.W is None}
        unknowns = [self._add(program, i, t, W, fixed[i], slope[i]) for i in range(len(fixed))]
        return program, t, unknowns

    def _filters(self, x: Array, unknowns: Sequence[_Unknowns]) -> tuple[Filter, ...]:
        return tuple(
            Filter(
                np.linalg.lstsq(x[X], x[F])[0] * self._rate,
                np.linalg.lstsq(x[X], x[G])[0] * self._rate / sizes.T,
                x[Cf] * self._output,
                x[Df] @ np.eye(Df.shape[1], len(sizes)) * self._output / sizes.T,
            )
            for (_, X, F, G, Cf, Df), sizes in zip(unknowns, self._sensors, strict=True)
        )

    def _add(
        self,
        program: Program,
        i: int,
        t: Unknown,
        scalings: dict[Coupling, Unknown],
        fixed: float,
        slope: float,
    ) -> _Unknowns:
        s, limit = self._subsystems[i], self._goal.pole_limit / self._rate
        n, measured, estimated = len(s.A), len(s.C), len(s.L)
        passed = measured if self._goal.feedthrough else 0
        incoming = [c for c in self._couplings if c.target == i]
        outgoing = [c for c in self._couplings if c.source == i]
        free = [c for c in incoming + outgoing if c.W is None]

        def dissipation(t: Array, Z: Array, X: Array, F: Array, G: Array, *rest: Array) -> Array:
            Cf, Df, *values = rest
            W = {c: c.W for c in incoming + outgoing if c.W is not None}
            W |= dict(zip(free, values, strict=True))
            paid = sum(c.V.T @ W[c] @ c.V for c in outgoing)
            missed = s.L - Df @ s.C[:passed] - Cf
            return -mirrored(
                [plus_transpose(Z @ s.A) + paid, (X @ s.A - G @ s.C - F).mT, Z @ s.B, missed.mT]
                + [Z @ c.U for c in incoming],
                [plus_transpose(F), X @ s.B - G @ s.D, Cf.mT] + [X @ c.U for c in incoming],
                [-(fixed + t * slope) * np.eye(s.B.shape[1]), -(Df @ s.D[:passed]).mT],
                [-np.eye(estimated)],
                *([-W[c]] for c in incoming),
            )

        Z, X, F = program.symmetric(n), program.symmetric(n), program.matrix(n, n)
        G = program.matrix(n, measured)
        Cf, Df = program.matrix(estimated, n), program.matrix(estimated, passed)
        shared = (scalings[c] for c in free)
        program.require(dissipation, t, Z, X, F, G, Cf, Df, *shared, margin=_MARGIN)
        for definite in (Z, X):
            program.require(lambda matrix: matrix, definite, margin=_MARGIN)
        program.require(lambda X, F: mirrored([X, F / limit], [X]), X, F)
        return _Unknowns(Z, X, F, G, Cf, Df)

    def _require_coasting(self, program: Program, s: Subsystem, own: _Unknowns) -> None:
        """Af + Bf C decays at least a tenth as fast as the subsystem itself."""
        decay = -np.linalg.eigvals(s.A).real.max() / 10
        program.require(
            lambda X, F, G: -plus_transpose(F + G @ s.C + decay * X), own.X, own.F, own.G
        )

    def _white_noise_cost(self, program: Program, s: Subsystem, own: _Unknowns) -> Term:
        """Minus the subsystem's share of a bound on the mean square error under white noise.

        That is the storage function's trace along the inputs, plus what Df passes of one sample.
        """
        Z, X, _, G, _, Df = own
        T, root = program.symmetric(s.B.shape[1]), math.sqrt(self._goal.step * self._rate)

        def bound(T: Array, Z: Array, X: Array, G: Array, Df: Array) -> Array:
            passed = Df @ s.D[: Df.shape[-1]] / root
            first = [T - s.B.T @ Z @ s.B, (X @ s.B - G @ s.D).mT, passed.mT]
            return mirrored(first, [X], [np.eye(len(s.L))])

        program.require(bound, T, Z, X, G, Df)
        return Term(np.arange(1), lambda T: -trace(T), [T])
