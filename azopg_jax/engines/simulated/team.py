"""The workers of `engine=simulated`, whose jobs are done at once and arrive later."""

import heapq
import itertools

from azopg_jax.engines.base import Assignment, Team
from azopg_jax.engines.jobs import Delivery, Job
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.master.master import Master
from azopg_jax.engines.simulated import scan
from azopg_jax.engines.simulated.schedule import Timing


class VirtualTeam(Team):
    def __init__(self, timing: Timing, size: int) -> None:
        self._timing = timing
        self.size = size

    def run(self, assignment: Assignment, channel: Channel) -> None:
        (scan.run if assignment.method.stream else _run_events)(self._timing, assignment, channel)


def _run_events(timing: Timing, assignment: Assignment, channel: Channel) -> None:
    """For a method whose asks depend on its answers, so that no schedule can be made ahead."""
    plan = assignment.plan
    now = channel.start.seconds
    durations = timing.durations(plan.seed, channel.start.version)
    ties = itertools.count()
    arrivals: list[tuple[float, int, Job, Delivery]] = []
    idle = list(range(plan.workers))
    master = Master(assignment.method, plan, channel)
    master.begin()
    while not channel.over:
        for worker in idle[:]:
            if job := master.pull(worker, block=False):
                idle.remove(worker)
                each = durations(worker, job.rollouts) + plan.waits[worker]
                taken = job.rollouts * each + 2 * timing.delay
                heapq.heappush(arrivals, (now + taken, next(ties), job, assignment.runner.run(job)))
            elif plan.workers_are_alike:
                break
        if arrivals and not channel.over:
            now, _, job, delivery = heapq.heappop(arrivals)
            channel.virtual_time = now
            master.push(job, delivery)
            idle.append(job.order.worker)
    master.finish()
