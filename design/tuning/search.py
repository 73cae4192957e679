"""The search for gains: rounds of descent, each of which ends with an exact check.

A guard that the gains fail joins the cost with a small share, and the search goes back to gains
that passed it. Most guards never fail, and so cost only their checks.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...agents.gains import NodeGains
from ...bus.records import Array
from ...model.sampling import SampledPlant
from ...model.scenario import Scenario
from ..prediction.predict import Prediction, predict_nodes
from .descent import descend
from .effort import Effort
from .guards import Guard
from .layout import Layout
from .objective import Condition, Objective, Point
from .stabilise import stabilise

_ROUNDS = (20, 40, 80, 160)
# Converged: this many evaluations in a row took less than this share off the mean-square error.
_WINDOW, _TOLERANCE = 12, 5e-5
_GUARD_SHARE = 0.02
# A guard also fails if its error is this many times that of the networks tuned for.
_BRITTLE = 2.0
_RIVALS = 3


@dataclass(frozen=True, eq=False)
class Checked:
    """Gains that are stable on every network, with the exact error on each.

    `unstable` lists the guards that they are not stable on, and `failed` adds those with a large
    error.
    """

    gains: Array
    nodes: tuple[NodeGains, ...]
    errors: tuple[float, ...]
    unstable: tuple[Guard, ...]
    failed: tuple[Guard, ...]

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better."""
        return len(self.unstable), sum(math.log(max(error, 1e-150)) for error in self.errors)


class Search:
    """`unchecked` collects the guards that are too large to predict."""

    def __init__(
        self,
        layout: Layout,
        plant: SampledPlant,
        networks: Sequence[Scenario],
        guards: Sequence[Guard],
        effort: Effort,
    ) -> None:
        self._layout, self._plant, self._effort = layout, plant, effort
        self._networks, self._guards = networks, list(guards)
        self._conditions = [Condition(layout, plant, network) for network in networks]
        self._plain = Objective(layout, self._conditions, np.ones(len(networks)))
        self._active: dict[Guard, Condition] = {}
        self._checked: list[Checked] = []
        self._hopeless: list[Guard] = []
        self.unchecked: list[Guard] = []
        self.converged = False

    @property
    def best(self) -> Checked:
        return min(self._checked, key=lambda checked: checked.rank)

    def begin(self, starts: Sequence[Array]) -> list[Array]:
        """The stable starts, best first, with the best one checked. Empty if none can be made."""
        points: list[Point] = []
        for gains in starts:
            self._effort.spend(self._plain.work / 2, "trying starting designs")
            if point := self._plain.at(gains):
                points.append(point)
            if points and self._effort.out_of_time():
                break
        points.sort(key=lambda point: point.cost)
        for position, point in enumerate(points):
            if self._check(point):
                return [point.gains for point in points[position:]]
        for start in (starts[0], 0 * starts[0]):
            gains = stabilise(self._layout, self._plant, self._networks, start, self._effort)
            if gains is not None and (point := self._plain.at(gains)) and self._check(point):
                return [gains]
            if self._effort.out_of_time():
                break
        return []

    def improve(self, starts: Sequence[Array]) -> None:
        gains, current = self._race(starts), self.best
        for count in itertools.chain(_ROUNDS, itertools.repeat(_ROUNDS[-1])):
            point, self.converged = self._descend(gains, count)
            reached = self._check(point) if point else None
            if reached is None:
                if gains is current.gains:
                    break
                gains, self.converged = current.gains, False
                continue
            current = reached
            if self._effort.out_of_time():
                break
            if fresh := [
                guard for guard in reached.failed if guard not in (*self._active, *self._hopeless)
            ]:
                current, self.converged = self._enlist(fresh, reached, starts), False
            gains = current.gains
            if self.converged or self._effort.left < self._objective().work:
                break

    def _race(self, starts: Sequence[Array]) -> Array:
        """The cost has local minima, so where it is cheap, give several starts a first round."""
        if len(starts) < 2 or self._effort.left < 8 * _RIVALS * _ROUNDS[0] * self._plain.work:
            return starts[0]
        ends = [self._descend(gains, _ROUNDS[0])[0] for gains in starts[:_RIVALS]]
        costs = [np.log(end.errors).sum() if end else math.inf for end in ends]
        winner = ends[int(np.argmin(costs))]
        return winner.gains if winner else starts[0]

    def _objective(self) -> Objective:
        conditions = [*self._conditions, *self._active.values()]
        shares = [1 / len(self._conditions)] * len(self._conditions)
        shares += [_GUARD_SHARE] * len(self._active)
        return Objective(self._layout, conditions, np.array(shares))

    def _descend(self, gains: Array, count: int) -> tuple[Point | None, bool]:
        """The point after at most `count` evaluations, and whether it has converged."""
        objective, effort = self._objective(), self._effort
        count = min(count, int(effort.left / objective.work))
        if count < 1 or effort.out_of_time() or not (point := objective.at(gains)):
            return None, False
        costs = []
        for point in descend(objective.balanced(point, objective.weights), gains):  # noqa: B020
            effort.spend(objective.work, f"predicted error {math.sqrt(point.errors[0]):.5g}")
            costs.append(point.cost)
            if len(costs) > _WINDOW and costs[-1 - _WINDOW] - point.cost < _TOLERANCE:
                break
            if len(costs) >= count or effort.out_of_time():
                return point, False
        # Floors are fitted where a round begins, so one that went far must be followed by another.
        return point, not costs or costs[0] - costs[-1] < 0.05

    def _check(self, point: Point) -> Checked | None:
        nodes = self._layout.nodes(self._plant, point.gains, point.J)
        errors = [self._predict(network, nodes).rms_error for network in self._networks]
        errors = [error for error in errors if error is not None]
        if len(errors) < len(self._networks):
            return None
        unstable, failed = [], []
        for guard in list(self._guards):
            found = self._predict(guard.network, nodes)
            if found.stable is None:
                self._guards.remove(guard)
                self.unchecked.append(guard)
            elif not found.stable:
                unstable.append(guard)
            elif (found.rms_error or 0.0) > _BRITTLE * max(errors):
                failed.append(guard)
        checked = Checked(point.gains, nodes, tuple(errors), tuple(unstable), (*unstable, *failed))
        self._checked.append(checked)
        return checked

    def _predict(self, network: Scenario, nodes: Sequence[NodeGains]) -> Prediction:
        return predict_nodes(network, nodes, self._plant)

    def _enlist(
        self, guards: Sequence[Guard], current: Checked, starts: Sequence[Array]
    ) -> Checked:
        """Add the guards to the cost, and give gains that are stable on all that are in it."""
        for guard in guards:
            wanted = [*self._active, guard]
            passing = [c for c in self._checked if not set(wanted) & set(c.unstable)]
            if current in passing:
                found = current
            elif passing:
                found = min(passing, key=lambda checked: checked.rank[1])
            else:
                networks = [*self._networks, *(one.network for one in wanted)]
                gains = stabilise(self._layout, self._plant, networks, starts[0], self._effort)
                point = None if gains is None else self._plain.at(gains)
                found = point and self._check(point)
            if found and guard not in self.unchecked:
                self._active[guard] = Condition(self._layout, self._plant, guard.network)
                current = found
            else:
                self._hopeless.append(guard)
        return current
