"""The design LMIs: one for each node, tied together by what each link is allowed to cost.

With V = Σ e'P e, G = P L and F = P K, a receiver may spend e_sent' M e_sent on each link, and the
sender's inequality pays for it. In the link form M is free. In the paper's form it is the
sender's π times the diagonal of its P.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....bus.records import Array
from ...continuous.lmi import MARGIN, Deadline, require_fits
from ...structured.program import Program, Term, Unknown, mirrored, plus_transpose, trace
from ...structured.weights import narrowed, row_sizes
from .parts import Channel, Part, PartGains
from .structure import Structure


@dataclass(frozen=True)
class Goal:
    """γ is minimised; if it is given, the effect of white noise is. ω defaults to γ.

    `pi` has an entry for each node, or is None for the link form.
    """

    gamma: float | None
    omega: float | None
    alpha: float
    cap: float
    pi: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    goal: Goal
    gamma: float
    gains: tuple[PartGains, ...]

    @property
    def omega(self) -> float:
        return self.goal.omega or self.gamma


def require_small_nodes(structure: Structure, sensors: Sequence[int]) -> None:
    sizes = []
    for held, feeds, measured in zip(structure.held, structure.feeds, sensors, strict=True):
        sizes += [2 * len(held) + measured + sum(len(feed.sent) for feed in feeds), 2 * len(held)]
    require_fits(sizes, 'split the plant into smaller subsystems, or use the method "tuned"')


def solve(parts: Sequence[Part], goal: Goal, deadline: Deadline) -> Solution:
    # The solver sees time, weights, inputs and sensors of size one, whatever the user's units.
    rate = min(_largest(part.A for part in parts), goal.cap) or goal.cap / 100
    weight = _largest(part.W for part in parts)
    spread = _largest(m for p in parts for m in (p.B / rate, p.noise / row_sizes(p.C))) or 1.0
    unit = spread * math.sqrt(weight)
    scaled = Goal(
        goal.gamma and goal.gamma / unit,
        goal.omega and goal.omega / unit,
        goal.alpha / rate,
        goal.cap / rate,
        goal.pi and [pi / rate for pi in goal.pi],
    )
    lmis = _Inequalities([_scaled(part, rate, weight, spread) for part in parts], scaled)
    least = lmis.white_noise_bound() if goal.gamma else lmis.gamma_squared
    x = lmis.program.solve(deadline, what_to_relax(goal), least=least)
    gains = tuple(
        PartGains(
            np.linalg.lstsq(x[P], x[G])[0] * rate / row_sizes(part.C).T,
            np.linalg.lstsq(x[P], x[F])[0] * rate,
            x[P] * weight / rate,
        )
        for part, P, G, F in zip(parts, lmis.P, lmis.G, lmis.F, strict=True)
    )
    return Solution(goal, goal.gamma or unit * math.sqrt(x[lmis.gamma_squared].item()), gains)


def _largest(matrices: Iterable[Array]) -> float:
    return float(max(np.abs(matrix).max(initial=0) for matrix in matrices))


def _scaled(part: Part, rate: float, weight: float, spread: float) -> Part:
    sizes = row_sizes(part.C)
    return replace(
        part,
        A=part.A / rate,
        B=narrowed(part.B) / (rate * spread),
        C=part.C / sizes,
        noise=part.noise / (sizes * spread),
        W=part.W / weight,
        channels=tuple(replace(c, coupling=c.coupling / rate) for c in part.channels),
    )


def what_to_relax(goal: Goal) -> str:
    choices = {
        "raise omega": goal.omega,
        "lower alpha": goal.alpha,
        'use form = "link"': goal.pi,
        f"raise cap from {goal.cap:g}": True,
        "link the nodes that share states both ways": True,
    }
    listed = ", ".join(choice for choice, applies in choices.items() if applies)
    return f'{listed}, or let nodes hold more with overlap = "subsystems" or "all"'


class _Inequalities:
    def __init__(self, parts: Sequence[Part], goal: Goal) -> None:
        self.program, self._goal = (program := Program()), goal
        self._parts = parts
        self.gamma_squared = program.scalar()
        program.require(lambda level: level, self.gamma_squared, margin=MARGIN**2)
        self.P = [program.symmetric(len(part.A)) for part in parts]
        self.G = [program.matrix(len(part.A), len(part.C)) for part in parts]
        self.F = [program.matrix(len(part.A), len(part.fused)) for part in parts]
        self._M = {c: self._multiplier(c) for part in parts for c in part.channels}
        sent: list[list[Channel]] = [[] for _ in parts]
        for channel in self._M:
            sent[channel.sender].append(channel)
        for part, outgoing, P, G, F in zip(parts, sent, self.P, self.G, self.F, strict=True):
            if part.held:
                self._dissipate(part, outgoing, P, G, F)
                self._cap(P, np.hstack([G, F]))

    def white_noise_bound(self) -> Unknown:
        """Σ trace(inputs' P inputs), which bounds the mean square error under white noise."""
        total = self.program.scalar()
        terms = [Term(np.arange(1), lambda total: total, [total])]
        for part, P, G in zip(self._parts, self.P, self.G, strict=True):
            if part.held:
                terms.append(self._white_noise_cost(part, P, G))
        self.program.require_sum(1, terms, 0.0)
        return total

    def _white_noise_cost(self, part: Part, P: Unknown, G: Unknown) -> Term:
        T = self.program.symmetric(len(part.C))
        self.program.require(lambda T, P, G: mirrored([P, G @ part.noise], [T]), T, P, G)
        return Term(np.arange(1), lambda T, P: -trace(T) - trace(part.B.T @ P @ part.B), [T, P])

    def _multiplier(self, channel: Channel) -> Unknown:
        if self._goal.pi is None:
            return self.program.symmetric(len(channel.picks))
        places = channel.picks.argmax(axis=1)
        return self.P[channel.sender][places, places][None]

    def _dissipate(self, part: Part, outgoing: list[Channel], *unknowns: Unknown) -> None:
        goal, links = self._goal, [*part.channels, *outgoing]

        def inequality(level: Array, P: Array, G: Array, F: Array, *multipliers: Array) -> Array:
            M = dict(zip(links, multipliers, strict=True))
            if goal.pi is not None:
                M = {c: goal.pi[c.sender] * m * np.eye(len(c.picks)) for c, m in M.items()}
            gamma_squared = goal.gamma**2 if goal.gamma else level
            omega_squared = goal.omega**2 if goal.omega else gamma_squared
            paid = sum(c.picks.T @ M[c] @ c.picks for c in outgoing)
            drift = plus_transpose(P @ part.A - G @ part.C - F @ part.counted)
            heard = [P @ c.coupling + F @ c.fusion for c in part.channels]
            strict = MARGIN * np.eye(len(part.A))
            spare = -drift - goal.alpha * P - paid - part.W - strict
            return mirrored(
                [spare, G @ part.noise, P @ part.B, *heard],
                [(1 - MARGIN) * gamma_squared * np.eye(len(part.C))],
                [(1 - MARGIN) * omega_squared * np.eye(part.B.shape[1])],
                *([M[c]] for c in part.channels),
            )

        multipliers = (self._M[channel] for channel in links)
        self.program.require(inequality, self.gamma_squared, *unknowns, *multipliers)

    def _cap(self, P: Unknown, Y: Unknown) -> None:
        """P ⪰ t I and P ⪰ Y Y' / (t κ²), so that the norm of P⁻¹ Y is at most κ."""
        t, cap = self.program.scalar(), self._goal.cap
        rows, columns = np.eye(len(Y)), np.eye(Y.shape[1])
        self.program.require(lambda t: t, t, margin=MARGIN / cap)
        self.program.require(lambda P, t: P - t * rows, P, t)
        if Y.size:
            self.program.require(lambda P, Y, t: mirrored([P, Y / cap], [t * columns]), P, Y, t)
