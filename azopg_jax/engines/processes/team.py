"""The processes of `engine=processes`, by loky.

Each worker is a pool of its own, since one death breaks a whole pool, and only a whole pool can
be killed. loky neither forks, which could deadlock under JAX, nor imports the user's script again.
"""

import concurrent.futures
import contextlib
import math
import multiprocessing
import os
import pickle
import re
import select
import threading
import time
import uuid

import jax
import loky

from azopg_jax.engines.base import Assignment
from azopg_jax.engines.jobs import Job
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.processes.reaper import Reaper
from azopg_jax.engines.workers import server
from azopg_jax.engines.workers.proxy import Payload, RemoteTeam, RemoteWorker
from azopg_jax.engines.workers.threaded import Worker
from azopg_jax.rollouts.calls.results import Failure
from azopg_jax.status import Failures

_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_GLANCE_SECONDS = 0.1
_DYING_SECONDS = 10.0


class ProcessTeam(RemoteTeam):
    def __init__(self, size: int, timeout: float | None) -> None:
        self.size = size
        self._timeout = timeout
        self._workers: list[_Process] = []
        self._reaper: Reaper | None = None

    def check(self, assignment: Assignment) -> None:
        super().check(assignment)
        _ = self.payload.pickled
        self._reaper = Reaper()

    def start_worker(self, number: int, assignment: Assignment, channel: Channel) -> Worker:
        assert self._reaper is not None
        worker = _Process(number, self.payload, assignment, channel, self._timeout, self._reaper)
        self._workers.append(worker)
        worker.load()
        return worker

    def dismiss(self) -> None:
        for worker in self._workers:
            worker.kill(sweep=False)

    def close(self) -> None:
        self.dismiss()
        if self._reaper:
            self._reaper.close()
        super().close()


class _Process(RemoteWorker):
    def __init__(
        self,
        number: int,
        payload: Payload,
        assignment: Assignment,
        channel: Channel,
        timeout: float | None,
        reaper: Reaper,
    ) -> None:
        super().__init__(number, payload, assignment, channel)
        self._timeout = timeout
        self._reaper = reaper
        self._lock = threading.Lock()
        self._link: _Link | None = None

    def revive(self) -> None:
        if self._link is not None and self._link.serving.done():
            self.kill()  # It died while idle, so no rollout is lost.
        if self._link is None:
            self.load()  # Apart from the call, so that starting up is not timed as a rollout.

    def send(self, request: server.Request, job: Job | None) -> server.Reply:
        seconds = math.inf
        if job is not None:
            self.revive()
            seconds = (self._timeout or math.inf) * (job.rollouts if job.begun is None else 1)
        with self._lock:
            if self._over():
                raise concurrent.futures.CancelledError
            link = self._link or _Link(self._reaper)
            self._link = link
        try:
            return link.exchange(request, seconds)
        except TimeoutError:
            cause = f"a rollout took over engine.timeout={self._timeout:g} s, and was killed"
            failure = Failure(cause, Failures(timeouts=1))
        except loky.BrokenProcessPool as error:
            code = re.search(r"\{(.+?)\}", str(error))
            cause = f"the worker's process died{f' with {code[1]}' if code else ''}"
            failure = Failure(cause, Failures(crashes=1))
        self.kill()
        return failure

    def send_last(self, request: server.Request, seconds: float) -> None:
        if link := self._link:
            link.exchange(request, seconds)

    def kill(self, sweep: bool = True) -> None:
        with self._lock:
            link = self._link
            self._link = None
            if link is not None:
                link.pool.shutdown(kill_workers=True)
                if sweep:
                    self._reaper.sweep(link.name)


class _Link:
    """A pool of one, whose lasting task serves a pipe. Its queues would add 1 ms to each call."""

    def __init__(self, reaper: Reaper) -> None:
        self._pipe, far = multiprocessing.Pipe()
        self.name = uuid.uuid4().hex

        def watch(started: concurrent.futures.Future[int]) -> None:
            with contextlib.suppress(Exception):  # It died first, and so has started nothing.
                reaper.watch(self.name, started.result())

        with far:
            options = {"initializer": server.settle_in, "initargs": (os.getpid(), far)}
            environment = _environment() | {reaper.mark: self.name}
            self.pool = loky.ProcessPoolExecutor(1, env=environment, **options)
            self.pool.submit(os.getpid).add_done_callback(watch)
            self.serving = self.pool.submit(server.serve)
        self._readable = self._pipe.poll
        if hasattr(select, "poll"):  # The pipe's own makes a new selector each time.
            poller = select.poll()
            poller.register(self._pipe, select.POLLIN)
            self._readable = lambda seconds: bool(poller.poll(1e3 * seconds))  # type: ignore

    def exchange(self, request: server.Request, seconds: float) -> server.Reply:
        deadline = time.monotonic() + seconds
        with contextlib.suppress(EOFError, ConnectionError):
            self._pipe.send_bytes(server.pack(tuple(request)))
            # A simulator's own children may keep the pipe open after its death.
            while not self.serving.done():
                if self._readable(min(max(deadline - time.monotonic(), 0), _GLANCE_SECONDS)):
                    return pickle.loads(self._pipe.recv_bytes())
                if time.monotonic() > deadline:
                    raise TimeoutError
        with contextlib.suppress(TimeoutError, EOFError, OSError):
            self.serving.result(_DYING_SECONDS)
        raise loky.BrokenProcessPool("it closed its pipe")


def _environment() -> dict[str, str]:
    """The workers are the parallelism, so their libraries get one thread, unless the user says."""
    wanted = {f"{library}_NUM_THREADS": "1" for library in _THREAD_COUNTS}
    wanted |= {"VECLIB_MAXIMUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    wanted["JAX_CPU_ENABLE_ASYNC_DISPATCH"] = "false"
    for option in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
        if (value := jax.config.values[option]) is not None:
            wanted[option.upper()] = str(value)
    return {name: value for name, value in wanted.items() if name not in os.environ}
