"""The processes of `engine=processes`, by loky.

Each worker is a pool of its own, since one death breaks a whole pool, and only a whole pool can
be killed. loky neither forks, which could deadlock under JAX, nor imports the user's script again.
"""

import concurrent.futures
import os
import re
import threading
from typing import Any

import jax
import loky

from azopg_jax.engines import outpost
from azopg_jax.engines.base import Assignment
from azopg_jax.engines.crew import Crew, Worker
from azopg_jax.engines.feed import Feed
from azopg_jax.engines.jobs import Job
from azopg_jax.engines.remote import Parcel, RemoteWorker
from azopg_jax.rollouts.calling import Loss
from azopg_jax.status import Failures

_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")


class ProcessTeam(Crew):
    def __init__(self, size: int, timeout: float | None) -> None:
        self.size, self._timeout = size, timeout
        self._workers: list[_Process] = []
        self._parcel: Parcel | None = None

    def check(self, assignment: Assignment) -> None:
        self._parcel = Parcel(assignment)
        _ = self._parcel.pickled

    def warm_up(self, assignment: Assignment) -> None:
        if not assignment.bench.compiled:
            super().warm_up(assignment)

    def hire(self, number: int, assignment: Assignment, feed: Feed) -> Worker:
        assert self._parcel is not None
        self._workers.append(worker := _Process(self._parcel, assignment, feed, self._timeout))
        worker.load()
        return worker

    def dismiss(self) -> None:
        for worker in self._workers:
            worker.kill()

    def close(self) -> None:
        self.dismiss()
        if self._parcel:
            self._parcel.discard()


class _Process(RemoteWorker):
    def __init__(
        self, parcel: Parcel, assignment: Assignment, feed: Feed, timeout: float | None
    ) -> None:
        super().__init__(parcel, assignment, feed)
        self._timeout, self._lock = timeout, threading.RLock()
        self._pool: loky.ProcessPoolExecutor | None = None

    def revive(self) -> None:
        if self._pool is None:
            self.load()  # Apart from the call, so that starting up is not timed as a rollout.

    def send(self, task: tuple[Any, ...], job: Job | None) -> Any:
        if job is not None:
            self.revive()
        timeout = None
        if job is not None and self._timeout is not None:
            timeout = self._timeout * (job.rollouts if job.begun is None else 1)
        try:
            future = self._submit(task)
        except loky.BrokenProcessPool:  # It died while idle, so no rollout is lost.
            self.kill()
            return self.send(task, job)
        if future is None:
            raise concurrent.futures.CancelledError
        try:
            return future.result(timeout)
        except TimeoutError:
            cause = f"a rollout took over engine.timeout={self._timeout:g} s, and was killed"
            loss = Loss(cause, Failures(timeouts=1))
        except loky.BrokenProcessPool as error:
            code = re.search(r"\{(.+?)\}", str(error))
            cause = f"the worker's process died{f' with {code[1]}' if code else ''}"
            loss = Loss(cause, Failures(crashes=1))
        self.kill()
        return loss

    def kill(self) -> None:
        with self._lock:
            pool, self._pool = self._pool, None
            if pool is not None:
                pool.shutdown(kill_workers=True)

    def _submit(self, task: tuple[Any, ...]) -> concurrent.futures.Future[Any] | None:
        with self._lock:
            if self._over():
                return None
            if self._pool is None:
                options = {"initializer": outpost.settle_in, "initargs": (os.getpid(),)}
                self._pool = loky.ProcessPoolExecutor(1, env=_environment(), **options)
            return self._pool.submit(*task)


def _environment() -> dict[str, str]:
    """The workers are the parallelism, so their libraries get one thread, unless the user says."""
    wanted = {f"{library}_NUM_THREADS": "1" for library in _THREAD_COUNTS}
    wanted |= {"VECLIB_MAXIMUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    wanted["JAX_CPU_ENABLE_ASYNC_DISPATCH"] = "false"
    for option in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
        if (value := jax.config.values[option]) is not None:
            wanted[option.upper()] = str(value)
    return {name: value for name, value in wanted.items() if name not in os.environ}
