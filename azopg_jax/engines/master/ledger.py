"""The master's books: the jobs that are under way, how long they take, and the rollouts spent."""

import collections
import math
from collections.abc import Callable

from azopg_jax.engines.jobs import Job
from azopg_jax.methods.base import Ask
from azopg_jax.status import Work

_FIRST_PATIENCE = 20.0
_LEAST_PATIENCE = 0.25
_JOB_SECONDS = 4e-3
"""Beside a job this long, handing it out costs little."""
_MOST_IN_A_JOB = 64


class Ledger:
    def __init__(self, work: Work, clock: Callable[[], float]) -> None:
        self.rollouts, self.failures = work
        self.committed = work.rollouts
        """The rollouts made, and those that the jobs under way may make."""
        self.under_way: dict[int, tuple[Job, Ask, float]] = {}
        """By worker: its job, the ask that this is for, and when it began."""
        self.written_off: set[Job] = set()
        self._clock = clock
        self._seconds_each = math.inf
        self._durations: collections.deque[float] = collections.deque(maxlen=32)

    @property
    def work(self) -> Work:
        return Work(self.rollouts, self.failures)

    def open(self, job: Job, ask: Ask) -> None:
        self.under_way[job.order.worker] = job, ask, self._clock()
        self.committed += job.rollouts

    def settle(self, job: Job, rollouts: int) -> Ask:
        """Close a job that made that many rollouts."""
        _, ask, since = self.under_way.pop(job.order.worker)
        if rollouts:  # A job that was answered from a checkpoint says nothing of the pace.
            self._durations.append(seconds := self._clock() - since)
            self._seconds_each = seconds / rollouts
        self.written_off.discard(job)
        self.committed -= job.rollouts - rollouts
        self.rollouts += rollouts
        return ask

    def begun(self) -> Work:
        """The work, with the rollouts that have begun and not come back."""
        work = self.work
        jobs = [job for job, _, _ in list(self.under_way.values())]
        return work.plus(sum(job.rollouts if job.begun is None else job.begun for job in jobs))

    @property
    def busy(self) -> bool:
        """Whether a job that is still counted on is under way."""
        return len(self.under_way) > len(self.written_off)

    def quick_rollouts(self) -> int:
        """How many make a job that is worth handing out, at the pace of the last one."""
        return int(_JOB_SECONDS / max(self._seconds_each, _JOB_SECONDS / _MOST_IN_A_JOB))

    def longest_job(self) -> float:
        """In seconds, of the recent ones."""
        return max(tuple(self._durations), default=0.0)

    def overdue(self, current: Ask | None) -> list[Job]:
        """The jobs that are still counted on, and have taken far longer than is usual."""
        awaited = [entry for entry in self.under_way.values() if entry[0] not in self.written_off]
        if not awaited:
            return []
        patience = _FIRST_PATIENCE
        usual = sorted(self._durations)
        if usual:
            patience = max(4 * usual[len(usual) * 3 // 4], _LEAST_PATIENCE)
        # A copy may be just as slow, so each one buys the next more time.
        patience *= 1 + sum(
            ask is current and job in self.written_off for job, ask, _ in self.under_way.values()
        )
        now = self._clock()
        return [job for job, _, since in awaited if now - since > patience]
