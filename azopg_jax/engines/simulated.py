"""Workers on a virtual clock."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from azopg_jax.engines.base import Assignment, Engine, Team
from azopg_jax.engines.feed import Feed
from azopg_jax.engines.jobs import Delivery, Job
from azopg_jax.engines.master import Master
from azopg_jax.errors import check_choice, check_number
from azopg_jax.traits import Need, PlantTrait

_WORKERS = 8


@dataclass(frozen=True, kw_only=True)
class Simulated(Engine):
    """Workers on a virtual clock: exact, repeatable, and cheap in their thousands."""

    clock = "virtual"

    duration: float = 0.05
    """The mean virtual seconds that a rollout takes."""
    distribution: str = "uniform"
    """`constant`; `uniform`, within ± `spread` of the mean; or `pareto`, with index `tail`."""
    spread: float = 0.2
    tail: float = 1.5
    delay: float = 0.0
    """Virtual seconds that a message takes, each way."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("engine.duration", self.duration, above=0)
        check_choice("engine.distribution", self.distribution, ("constant", "uniform", "pareto"))
        check_number("engine.spread", self.spread, least=0, below=1)
        check_number("engine.tail", self.tail, above=1)
        check_number("engine.delay", self.delay, least=0)

    def needs(self) -> list[Need]:
        remedy = "Use engine=threads or engine=processes."
        return [*super().needs(), Need("engine=simulated", PlantTrait.COMPILED, remedy)]

    def team(self) -> Team:
        return _VirtualTeam(self)

    def durations(self, seed: int, version: int) -> Iterator[float]:
        """The seconds that a rollout takes, drawn anew for each job."""
        random = np.random.default_rng([seed, version])
        while True:
            if self.distribution == "uniform":
                factors = random.uniform(1 - self.spread, 1 + self.spread, 4096)
            elif self.distribution == "pareto":
                factors = (1 + random.pareto(self.tail, 4096)) * (1 - 1 / self.tail)
            else:
                factors = np.ones(4096)
            yield from (self.duration * factors).tolist()


class _VirtualTeam(Team):
    def __init__(self, engine: Simulated) -> None:
        self._engine, self.size = engine, engine.workers or _WORKERS

    def run(self, assignment: Assignment, feed: Feed) -> None:
        from azopg_jax.engines import scan

        (scan.run if assignment.method.stream else _run_events)(self._engine, assignment, feed)


def _run_events(engine: Simulated, assignment: Assignment, feed: Feed) -> None:
    """For a method whose asks depend on its answers, so that no schedule can be made ahead."""
    plan, now = assignment.plan, feed.start.seconds
    durations, ties = engine.durations(plan.seed, feed.start.version), itertools.count()
    arrivals: list[tuple[float, int, Job, Delivery]] = []
    idle = list(range(plan.workers))
    master = Master(assignment.method, plan, feed)
    master.begin()
    while not feed.over:
        for worker in idle[:]:
            if job := master.pull(worker, block=False):
                idle.remove(worker)
                taken = job.rollouts * (next(durations) + plan.waits[worker]) + 2 * engine.delay
                heapq.heappush(arrivals, (now + taken, next(ties), job, assignment.bench.run(job)))
            elif not plan.barrier:
                break
        if arrivals and not feed.over:
            now, _, job, delivery = heapq.heappop(arrivals)
            feed.virtual_time = now
            master.push(job, delivery)
            idle.append(job.order.worker)
    master.finish()
