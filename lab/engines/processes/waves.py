"""Pacing a long fleet, so that only a stretch of it is at work at any moment.

A node can take only a few steps before it needs its neighbours again. If hundreds of others run in
between, it finds the processor's caches cold each time, which about doubles the cost of a step.

So one node, the source, takes its steps in bursts. Each hop away from it, nodes can be a little
further ahead, and there they come to rest. A burst then travels through the graph as a wave, and
wakes each node several times in quick succession. A far node tells the source when to go on.
The frames, and so the results, are the same as without.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from ....agents.processes.lockstep_links import bundle_size

Lags = Mapping[tuple[str, str], int]

# A wave's length in hops: enough to keep the cores busy, and few enough to fit in their caches.
_HOPS_PER_CORE, _LEAST_HOPS = 6, 12
# Nothing is gained on a graph that is not so many waves long, or has fewer nodes for each core.
_LEAST_WAVES, _LEAST_NODES = 3, 40


@dataclass(frozen=True)
class Waves:
    """Before each step k that `burst` divides, `source` waits until `far` is at k + `lead`."""

    source: str
    far: str
    burst: int
    lead: int


def plan_waves(lags: Lags, cores: int, longest_lead: int) -> Waves | None:
    """`lags` has each link's least delay in steps."""
    if len({node for pair in lags for node in pair}) < _LEAST_NODES * cores:
        return None
    sizes = {bundle_size(lag) for lag in lags.values()}
    # All bundles must end with a burst, or the nodes would come to rest elsewhere after each.
    wanted, cycle = max(_HOPS_PER_CORE * cores, _LEAST_HOPS) * min(sizes), math.lcm(*sizes)
    burst = cycle * math.ceil(wanted / cycle)
    # The node furthest from any other is at an end of the graph, unless links go only one way.
    first = next(iter(lags))[0]
    reaches = {node: _reach(lags, node) for node in (first, list(_reach(lags, first))[-1])}
    source = max(reaches, key=lambda node: max(reaches[node].values()))
    far, lead = [item for item in reaches[source].items() if item[1] <= longest_lead][-1]
    if lead < _LEAST_WAVES * burst:
        return None
    # The next wave sets out while this one runs out, so that no core is idle.
    return Waves(source, far, burst, lead - burst // 2)


def _reach(lags: Lags, source: str) -> dict[str, int]:
    """The step at which each node comes to rest if `source` holds back frame 0, nearest first."""
    links: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for (sender, receiver), lag in lags.items():
        links[sender].append((receiver, lag))
    reach: dict[str, int] = {}
    queue = [(-1, source)]
    while queue:
        step, node = heapq.heappop(queue)
        if node not in reach:
            reach[node] = step
            for receiver, lag in links[node]:
                sent = step - (step + 1) % bundle_size(lag)
                heapq.heappush(queue, (sent + lag + 1, receiver))
    return reach
