"""Workers as threads. Compiled kernels release the GIL, so they run side by side."""

import contextlib
import functools
import os
import statistics
import sys
import time
from dataclasses import dataclass

from azopg_jax.engines.base import Assignment, Engine, Team, usable_cores
from azopg_jax.engines.crew import Crew, Worker
from azopg_jax.engines.feed import Feed
from azopg_jax.errors import log

_NAPS, _NAP_SECONDS = 20, 0.02
_WORTH_A_PROCESS = 1e-3
"""The seconds that a call must take for the way to another process to pay."""


@dataclass(frozen=True, kw_only=True)
class Threads(Engine):
    """Workers are threads of this process. Compiled kernels release the GIL."""

    def team(self) -> Team:
        return _ThreadTeam(self.workers or min(max(usable_cores(), 2), 8))


class _ThreadTeam(Crew):
    def __init__(self, size: int) -> None:
        self.size = size

    def hire(self, number: int, assignment: Assignment, feed: Feed) -> Worker:
        # Linux tends to wake a thread on the core of the one that gave it the GIL, and leave the
        # other cores idle. So workers that are meant to fill the machine get a core each.
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        compiled = assignment.bench.compiled and assignment.method.stream is not None
        if compiled and self.size == len(cores) and not any(assignment.plan.waits):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, {cores[number]})
        return functools.partial(assignment.bench.run, over=feed.closed.is_set)

    def attend(self, assignment: Assignment, feed: Feed) -> None:
        doubtful = not (assignment.bench.compiled or any(assignment.plan.waits))
        if doubtful and min(self.size, usable_cores()) > 1 and _holds_the_gil(feed):
            log.warning(
                "This simulator gains nothing from threads, as it runs one call at a time. Use "
                "engine=processes (azopg_jax.Processes) to put the other cores to work."
            )
        feed.closed.wait()


def _holds_the_gil(feed: Feed) -> bool:
    """Either this thread is kept waiting when it wakes, or the workers fill just one core."""
    start, busy, before = time.perf_counter(), time.process_time(), feed.latest.work.rollouts
    delays = []
    for _ in range(_NAPS):
        due = time.perf_counter() + _NAP_SECONDS
        if feed.closed.wait(_NAP_SECONDS):
            return False
        delays.append(time.perf_counter() - due)
    elapsed = time.perf_counter() - start
    if elapsed < _WORTH_A_PROCESS * (feed.latest.work.rollouts - before):
        return False
    cores = (time.process_time() - busy) / elapsed
    return cores < 1.15 and (
        cores > 0.85 or statistics.median(delays) > 0.9 * sys.getswitchinterval()
    )
