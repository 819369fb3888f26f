"""Workers as threads. Compiled kernels release the GIL, so they run side by side."""

import contextlib
import functools
import os
import statistics
import sys
import time
from dataclasses import dataclass
from typing import NamedTuple, cast

from azopg_jax.engines.base import Assignment, Engine, Team, usable_cores
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.workers.threaded import ThreadedTeam, Worker
from azopg_jax.errors import log

_NAPS = 20
_NAP_SECONDS = 0.02
_WORTH_A_PROCESS = 1e-3
"""The seconds that a call must take for the way to another process to pay."""


@dataclass(frozen=True, kw_only=True)
class Threads(Engine):
    """Workers as threads of this process. It suits compiled rollouts, and simulators that wait.

    >>> import azopg_jax as az
    >>> result = az.learn(az.mass_spring_damper(1), engine=az.Threads(workers=2))
    >>> result.settings["engine"]["workers"]
    2
    """

    in_process = True

    def team(self) -> Team:
        return _ThreadTeam(self.workers)


class _ThreadTeam(ThreadedTeam):
    def __init__(self, workers: int | None) -> None:
        self._asked = workers
        self.size = workers or min(max(usable_cores(), 2), 8)

    def avoid_overlap(self) -> None:
        self.size = self._asked or 1

    def warm_up(self, assignment: Assignment) -> None:
        from azopg_jax.engines.workers.runner import DeviceRunners  # Help must not wait for JAX.

        super().warm_up(assignment)
        self._elsewhere = DeviceRunners(
            assignment.setup, assignment.examples, assignment.plan.chunk
        )

    def start_worker(self, number: int, assignment: Assignment, channel: Channel) -> Worker:
        runtime = assignment.setup.runtime
        if assignment.runner.compiled and runtime.for_worker(number) != runtime:
            self._elsewhere(number)
            return cast(Worker, functools.partial(self._elsewhere, number))
        # Linux tends to wake a thread on the core of the one that gave it the GIL, and leave the
        # other cores idle. So workers that are meant to fill the machine get a core each.
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        compiled = assignment.runner.compiled and assignment.method.stream is not None
        if compiled and self.size == len(cores) and not any(assignment.plan.waits):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, {cores[number]})
        return functools.partial(assignment.runner.run, over=channel.closed.is_set)

    def attend(self, assignment: Assignment, channel: Channel) -> None:
        plain_calls = not (assignment.runner.compiled or any(assignment.plan.waits))
        if (
            plain_calls
            and min(self.size, usable_cores()) > 1
            and holds_the_gil(_measure_load(channel))
        ):
            log.warning(
                "This simulator gains nothing from threads, as it runs one call at a time. Use "
                "engine=processes (azopg_jax.Processes) to put the other cores to work."
            )
        channel.closed.wait()


class Load(NamedTuple):
    """How the workers have used this process, over a short while."""

    cores: float
    """Processor time over real time."""
    seconds_per_call: float
    wake_up_delay: float
    """The median seconds by which a sleeping thread has overslept."""


def holds_the_gil(load: Load | None) -> bool:
    """Either the workers fill just one core, or a thread that wakes must wait for its turn."""
    if load is None or load.seconds_per_call < _WORTH_A_PROCESS or load.cores >= 1.15:
        return False
    return load.cores > 0.85 or load.wake_up_delay > 0.9 * sys.getswitchinterval()


def _measure_load(channel: Channel) -> Load | None:
    """None if the run ends first."""
    start = time.perf_counter()
    processor_start = time.process_time()
    calls_before = channel.latest.work.rollouts
    delays = []
    for _ in range(_NAPS):
        due = time.perf_counter() + _NAP_SECONDS
        if channel.closed.wait(_NAP_SECONDS):
            return None
        delays.append(time.perf_counter() - due)
    elapsed = time.perf_counter() - start
    calls = max(channel.latest.work.rollouts - calls_before, 1)
    cores = (time.process_time() - processor_start) / elapsed
    return Load(cores, elapsed / calls, statistics.median(delays))
