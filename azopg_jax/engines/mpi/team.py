"""The ranks of `engine=mpi`. Rank 0 runs the same master as the threads do."""

import atexit
import contextlib
import dataclasses
import pickle
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np

from azopg_jax.engines.base import Assignment, Outcome, Team
from azopg_jax.engines.jobs import Delivery, Job
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.master.master import Master
from azopg_jax.engines.mpi.world import World
from azopg_jax.engines.workers.runner import Runner
from azopg_jax.engines.workers.threaded import GRACE_SECONDS
from azopg_jax.errors import InputError, describe
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import CallResult
from azopg_jax.status import Ending
from azopg_jax.system.interrupts import Interrupts

# A worker sends _READY, then a _Reply for each Job, or an Ending. _HALT cuts its job short. It
# answers the last word, which is anything else, with _GONE. So each has at most one delivery under
# way, and cannot flood the master.
_READY = "ready"
_HALT = "halt"
_GONE = "gone"
_HUNG_SECONDS = 15.0
"""At exit, a rank is taken to hang after this long, or after ten of the longest jobs."""


class _Reply(NamedTuple):
    delivery: Delivery
    calls: list[tuple[int, Arguments, CallResult]]


def _to_send(job: Job, shared: object) -> Job:
    """A rank reports its calls with its delivery, and is sent only the known costs of its job."""
    rows = range(job.order.first, job.order.first + job.order.size)
    known = {key: cost for key, cost in (job.known or {}).items() if key[0] in rows}
    return dataclasses.replace(job, shared=shared, known=known, on_call=None, on_result=None)


def _perform(runner: Runner, job: Job, over: Callable[[], bool]) -> _Reply:
    calls: list[tuple[int, Arguments, CallResult]] = []
    job.on_result = lambda *call: calls.append(call)
    delivery = runner.run(job, over)
    return _Reply(delivery._replace(rows=np.asarray(delivery.rows)), calls)


class RankTeam(Team):
    def __init__(self, workers: int | None) -> None:
        self._world = World()
        self._asked = workers
        self.size = self._world.size - 1
        self.leads = self._world.rank == 0
        self.local_rank = self._world.local_rank
        self._longest_job = 0.0
        self._stragglers = set[int]()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        with self._world.together():
            if self._asked not in (None, self.size):
                raise InputError(
                    f"engine.workers={self._asked}, but the job has a master and {self.size} "
                    "other ranks. Leave it out, or change `mpiexec -n`."
                )
            yield

    def share(self, assignment: Assignment, lead: Callable[[], Outcome]) -> Outcome:
        if not self.leads:
            if (outcome := self._work(assignment)) is None:
                raise SystemExit(0)  # Rank 0 has the error, and its exit code is the job's.
            return cast(Outcome, outcome)
        outcome = None
        try:
            return (outcome := lead())
        finally:
            self._dismiss(outcome)

    def close(self) -> None:
        if not self._stragglers:
            self._world.free()

    def enlarge(self, size: int) -> None:
        """The launcher has fixed the ranks."""

    def run(self, assignment: Assignment, channel: Channel) -> None:
        world = self._world
        master = Master(assignment.method, assignment.plan, channel)
        idle: list[int] = []
        busy: dict[int, Job] = {}

        def serve(rank: int, message: object) -> None:
            job = busy.pop(rank, None)
            if isinstance(message, Ending):
                channel.close(message)
            elif job is not None and isinstance(message, _Reply):
                for call in message.calls:
                    if job.on_result:
                        job.on_result(*call)
                master.push(job, message.delivery)
            idle.append(rank)

        def receive(seconds: float, until: Callable[[], bool] = lambda: False) -> bool:
            deadline = time.monotonic() + seconds
            received = world.receive(until=lambda: until() or time.monotonic() > deadline)
            if received:
                serve(*received)
            return bool(received)

        while len(idle) < self.size and receive(np.inf, channel.closed.is_set):
            pass
        if not channel.over:
            channel.start_clock()  # Only now, so that it leaves out the workers' compilation.
            master.begin()
        shared = None
        on_host = None
        while not channel.over:
            for rank in idle[:]:
                if job := master.pull(rank - 1, block=False):
                    if job.shared is not shared:
                        shared = job.shared
                        on_host = jax.device_get(job.shared)
                    world.send(rank, _to_send(job, on_host))
                    # By this the master sees which calls overlap.
                    if job.on_call and job.call:
                        job.on_call(job.call)
                    elif job.on_call and job.inputs:
                        job.on_call(Arguments(job.inputs[0][0]))
                    busy[rank] = job
                    idle.remove(rank)
                elif assignment.plan.workers_are_alike:
                    break
            receive(0.05, channel.closed.is_set)

        for rank in busy:
            world.send(rank, _HALT)
        self._longest_job = master.wind_up()
        grace = GRACE_SECONDS + (0 if channel.interrupted else 2 * self._longest_job)
        deadline = time.monotonic() + grace
        self.winding_up = grace + 2
        while busy and receive(deadline - time.monotonic()):
            pass
        master.finish()

    def _work(self, assignment: Assignment) -> object:
        """Every other rank's part. Returns the master's last word."""
        world = self._world
        runner = assignment.runner
        wait = assignment.plan.waits[world.rank - 1]

        def failure(error: BaseException) -> Ending:
            return Ending("failed", f"Rank {world.rank} failed with {describe(error)}")

        # A scheduler signals every rank. The workers stay, so that the master can save the run.
        with Interrupts() as interrupts:
            reply: str | Ending | _Reply = _READY
            try:
                runner.warm_up(assignment.examples, assignment.plan.chunk)
            except Exception as error:
                reply = failure(error)
            while True:
                world.send(0, reply)
                if interrupts.ending:
                    world.send(0, interrupts.ending)
                while (message := (world.receive() or (0, None))[1]) == _HALT:
                    pass
                if not isinstance(message, Job):
                    world.send(0, _GONE)
                    world.flush()
                    return message
                try:
                    reply = _perform(runner, message, world.has_mail)
                    world.pause(wait * reply.delivery.rollouts)
                except BaseException as error:
                    reply = failure(error)

    def _dismiss(self, last_word: object) -> None:
        """Release the workers. One that hangs is aborted when this process exits."""
        world = self._world
        self._stragglers = set(range(1, self._world.size))
        for rank in self._stragglers:
            world.send(rank, _WithFunctions(last_word))

        def await_workers(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            while self._stragglers and (got := world.receive(lambda: time.monotonic() > deadline)):
                if isinstance(got[1], str) and got[1] == _GONE:
                    self._stragglers.discard(got[0])

        def abort_if_hung() -> None:
            code = getattr(last_word, "exit_code", 1)
            await_workers(0.2 if code > 128 else max(_HUNG_SECONDS, 10 * self._longest_job))
            if self._stragglers:
                world.abort(code)

        await_workers(0.5)
        if self._stragglers:
            atexit.register(abort_if_hung)


class _WithFunctions:
    """It arrives as its value, which may hold the user's functions, as a result's policy does."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self._value),)
