"""Why a node-step costs more in a large fleet: `python benchmarks/cold_caches.py`, on Linux.

Forks of one process pass a token round a ring, on one core. Each times a few filter steps, which
make no system call. So the instructions are the same for any fleet, and only the caches differ.
"""

import os
import statistics
import time

from rings import sensor_ring

from estimesh import lab
from estimesh.agents.filter import LinearFilter
from estimesh.agents.gains import NodeGains

FLEETS, ROUNDS, TURNS = (1, 30, 300), 5, 200
# As many as a node can take without waiting, on links with two steps of delay.
STEPS_A_TURN = 6


def take_turns(gains: NodeGains, before: int, after: int) -> float:
    """The median microseconds of a step."""
    step, seconds = LinearFilter(gains, max_age=2).step, []
    sample, message = (bytes(8), bytes(1)), (bytes(48), 2)
    patterns = [(message, message), (message, None), (None, message)] * (STEPS_A_TURN // 3)
    for _ in range(TURNS):
        token = os.read(before, 1)
        started = time.perf_counter()
        for heard in patterns:
            step(sample, heard)
        seconds.append(time.perf_counter() - started)
        os.write(after, token)
    return 1e6 * statistics.median(seconds) / STEPS_A_TURN


def fleet(gains: NodeGains, size: int) -> float:
    pipes, children = [os.pipe() for _ in range(size)], []
    for index in range(1, size):
        if not (pid := os.fork()):
            take_turns(gains, pipes[index][0], pipes[(index + 1) % size][1])
            os._exit(0)
        children.append(pid)
    os.write(pipes[0][1], b".")
    cost = take_turns(gains, pipes[0][0], pipes[1 % size][1])
    for pid in children:
        os.waitpid(pid, 0)
    for ends in pipes:
        for end in ends:
            os.close(end)
    return cost


def main() -> None:
    gains = lab.design(sensor_ring(4, 10)).nodes[0]
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    rounds = [[fleet(gains, size) for size in FLEETS] for _ in range(ROUNDS)]
    for size, costs in zip(FLEETS, zip(*rounds, strict=True), strict=True):
        print(
            f"{size} processes: {statistics.median(costs):.1f} µs a filter step "
            f"({min(costs):.1f} to {max(costs):.1f})"
        )


if __name__ == "__main__":
    main()
