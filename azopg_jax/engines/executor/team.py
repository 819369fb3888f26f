"""The workers of `engine=executor`, which are the executor's to start and to replace."""

import concurrent.futures

from azopg_jax.engines.base import Assignment
from azopg_jax.engines.jobs import Job
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.workers import server
from azopg_jax.engines.workers.proxy import Payload, RemoteTeam, RemoteWorker
from azopg_jax.engines.workers.threaded import Worker
from azopg_jax.errors import InputError, describe
from azopg_jax.jax_support.runtime import FORKED
from azopg_jax.rollouts.calls.results import Failure
from azopg_jax.status import Failures


class ExecutorTeam(RemoteTeam):
    def __init__(self, executor: concurrent.futures.Executor, size: int, owned: bool) -> None:
        self.size = size
        self._executor = executor
        self._owned = owned
        self._slots: list[_Slot] = []

    def check(self, assignment: Assignment) -> None:
        context = getattr(self._executor, "_mp_context", None)
        forks = context is not None and context.get_start_method() == "fork"
        # A pool that has forked already may have done so before JAX started.
        if forks and assignment.runner.compiled and not getattr(self._executor, "_processes", None):
            raise InputError(FORKED)
        super().check(assignment)

    def start_worker(self, number: int, assignment: Assignment, channel: Channel) -> Worker:
        slot = _Slot(self._executor, number, self.payload, assignment, channel)
        self._slots.append(slot)
        return slot

    def grace(self, longest_job: float) -> float:
        # Not every executor can tell a waiting task from a running one, so let the queue drain.
        return super().grace(longest_job) + 2 * longest_job

    def dismiss(self) -> None:
        for slot in self._slots:
            slot.cancel()

    def close(self) -> None:
        super().close()
        if self._owned:
            self._executor.shutdown(wait=False)


class _Slot(RemoteWorker):
    """One task at a time, on whichever worker the executor picks."""

    def __init__(
        self,
        executor: concurrent.futures.Executor,
        number: int,
        payload: Payload,
        assignment: Assignment,
        channel: Channel,
    ) -> None:
        super().__init__(number, payload, assignment, channel)
        self._executor = executor
        self._under_way: tuple[concurrent.futures.Future[server.Reply], Job | None] | None = None

    def send(self, request: server.Request, job: Job | None) -> server.Reply:
        try:
            future = self._executor.submit(server.perform, *request)
        except Exception as error:
            raise InputError(
                f"The executor takes no more tasks ({describe(error):.150}). Keep it open for the "
                "whole run. For workers that may die, use engine=processes, or Dask."
            ) from None
        self._under_way = future, job
        try:
            return future.result()
        except Exception as error:
            if self._over():
                raise
            return Failure(
                f"the executor lost a task ({describe(error):.250})", Failures(crashes=1)
            )

    def send_last(self, request: server.Request, seconds: float) -> None:
        self._executor.submit(server.perform, *request).result(seconds)

    def cancel(self) -> None:
        future, job = self._under_way or (None, None)
        if future and not future.done() and future.cancel() and job and job.begun:
            job.begun -= 1
