"""The lockstep launcher. It starts the processes and stores their blocks, and routes nothing."""

import os
import threading
import time
from collections import deque
from typing import Any

import numpy as np

from ....agents.gains import NodeGains
from ....agents.plant import PlantBlock
from ....agents.processes.lockstep_links import LinkEnd
from ....agents.processes.lockstep_node import NodeBlock, NodeJob, NodeTotals
from ....agents.processes.lockstep_pacing import Pacing
from ....agents.processes.lockstep_plant import Feed, PlantJob
from ....bus.errors import RunError
from ....bus.frames import VARIABLE_VERSION, VERSION, link_tag
from ....bus.links import whole_steps
from ....bus.records import from_data
from ....model.scenario import digest
from ...plugins.shipping import packed_algorithm
from ...results.layout import Block
from ...results.recorder import Recorder
from ...system import run_launcher
from ..wiring import Wiring
from .fleet import Child, Event, Fleet
from .placement import Placement
from .watchdog import Watchdog
from .waves import Lags, plan_waves

_PLANT_ROLE, _NODE_ROLE = "processes.lockstep_plant", "processes.lockstep_node"
_TICK_SECONDS = 0.1
# How far the plant is ahead of the disk. Waves need more, as their nodes are at different steps.
_BLOCKS_AHEAD, _MOST_BLOCKS_AHEAD = 4, 10


def run_lockstep(wiring: Wiring, recorder: Recorder, stop: threading.Event, timeout: float) -> None:
    run_launcher(launch(wiring, recorder, stop, timeout))


async def launch(wiring: Wiring, recorder: Recorder, stop: threading.Event, timeout: float) -> None:
    async with Fleet(len(wiring.members) + 1, (_PLANT_ROLE, _NODE_ROLE)) as fleet:
        plant_job, node_jobs = _jobs(wiring, fleet.folder)
        plant = await fleet.start(_PLANT_ROLE, "the plant process", plant_job)
        members: dict[Child, NodeGains] = {}
        for member, job in zip(wiring.members, node_jobs, strict=True):
            if stop.is_set():
                return
            child = await fleet.start(_NODE_ROLE, f'node "{member.name}"', job)
            members[child], recorder.measured.pids[member.name] = member, child.pid
        collector = _Collector(wiring, recorder, plant, members)
        watchdog = Watchdog(fleet.children, timeout)
        placement = Placement([child.pid for child in members], plant.pid)
        while not (stop.is_set() or collector.finished):
            placement.review()
            event = await fleet.next_event(_TICK_SECONDS)
            try:
                watchdog.look(event)
            except RunError:
                if not stop.wait(_TICK_SECONDS):  # A signal to all of us is no failure.
                    raise
            if event:
                collector.take(event)


def _jobs(wiring: Wiring, folder: str) -> tuple[PlantJob, list[NodeJob]]:
    scenario, timing = wiring.scenario, wiring.timing
    model, seed = digest(scenario.fingerprint), scenario.run.seed
    ends, version = {}, VARIABLE_VERSION if wiring.members[0].variable else VERSION
    for i, (pair, channel) in enumerate(wiring.channels.items()):
        link, lag = channel.model, whole_steps(channel.model.least_delay, timing.step)
        varied = link.irregularities or link.noise_density or link.duplicate
        delay = None if varied or lag > timing.max_age else link.delay
        ends[pair] = LinkEnd(f"link{i}", link_tag(model, *pair), lag, delay, version)
    block = wiring.block_steps()
    pacings, ahead = _pacings({pair: end.lag for pair, end in ends.items()}, timing.steps, block)
    jobs = [
        NodeJob(
            wiring.plan(member, seed),
            folder,
            address=f"node{i}",
            incoming=tuple(ends[link.sender, member.name] for link in member.incoming),
            outgoing=tuple(ends[member.name, link.receiver] for link in member.outgoing),
            keep_residuals=wiring.keeps_residuals,
            algorithm=packed_algorithm(member),
            pacing=pacings.get(member.name),
        )
        for i, member in enumerate(wiring.members)
    ]
    feeds = tuple(Feed(job.address, tuple(wiring.sensor_rows(job.plan.gains))) for job in jobs)
    sizes = timing.steps, block, ahead
    return PlantJob(wiring.plant, seed, *sizes, folder, feeds, packed_algorithm()), jobs


def _pacings(lags: Lags, steps: int, block: int) -> tuple[dict[str, Pacing], int]:
    """By node, and how many blocks the plant must then be ahead."""
    waves = plan_waves(lags, os.cpu_count() or 1, (_MOST_BLOCKS_AHEAD - 2) * block)
    if not waves:
        return {}, _BLOCKS_AHEAD
    pacings = {
        waves.source: Pacing(True, 0, steps - waves.lead, waves.burst),
        waves.far: Pacing(False, waves.lead, steps, waves.burst),
    }
    return pacings, max(waves.lead // block + 2, _BLOCKS_AHEAD)


class _Collector:
    """Joins the processes' shares of each block."""

    def __init__(
        self, wiring: Wiring, recorder: Recorder, plant: Child, members: dict[Child, NodeGains]
    ) -> None:
        self._recorder, self._plant, self._members = recorder, plant, members
        self._wiring = wiring
        self._shares: dict[Child, deque[Any]] = {child: deque() for child in (plant, *members)}
        self._starting = len(self._shares)
        self._last_words: dict[Child, Any] = {}
        self.finished = False

    def take(self, event: Event) -> None:
        if event.kind == "ready":
            self._starting -= 1
            if not self._starting:
                self._recorder.measured.started = time.perf_counter()
                for child in self._shares:
                    child.send()
        elif event.kind == "block":
            self._shares[event.child].append(event.content)
            if all(self._shares.values()):
                self.finished = not self._recorder.add(self._join())
                self._plant.send()
        elif event.kind == "done":
            self._last_words[event.child] = event.content
            self.finished = len(self._last_words) == len(self._shares)
            # Only now, or a block still to be joined would put its earlier totals over them.
            for child in self._members if self.finished else ():
                self._note(child, from_data(NodeTotals, self._last_words[child], child.label))

    def _join(self) -> Block:
        wiring, parts = self._wiring, []
        plant = from_data(PlantBlock, self._shares[self._plant].popleft(), self._plant.label)
        for child in self._members:
            parts.append(from_data(NodeBlock, self._shares[child].popleft(), child.label))
            self._note(child, parts[-1].totals)
        estimates = wiring.arrange(np.hstack([part.estimates for part in parts]))[:, :, None]
        residuals = None
        if wiring.keeps_residuals:
            residuals = np.hstack([part.residuals for part in parts])[:, :, None]
            residuals = wiring.arrange(residuals, sensors=True)
        ages = np.hstack([part.ages for part in parts])
        up = wiring.up(self._recorder.steps, len(ages))
        stds = np.hstack([part.stds for part in parts])[:, :, None]
        std = wiring.arrange(stds) if stds.shape == estimates.shape else None
        ellipses = (
            np.hstack([part.ellipses for part in parts])[:, :, None] if wiring.plane else None
        )
        return Block(plant.x, plant.y, estimates, residuals, ages, up, std, ellipses)

    def _note(self, child: Child, totals: NodeTotals) -> None:
        member, measured = self._members[child], self._recorder.measured
        measured.peak_rss_mb[member.name] = totals.peak_rss_mb
        for link, counts in zip(member.incoming, totals.counts, strict=True):
            measured.counts[link.sender, member.name] = counts
