"""The master's side of a worker in another process.

A simulator's worker is sent one call at a time, so that each is timed and counted on its own. A
kernel's worker is sent whole jobs.
"""

import abc
import functools
import itertools
import uuid
from typing import cast

import jax

from azopg_jax.engines.base import Assignment
from azopg_jax.engines.jobs import Delivery, Job
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.workers import server
from azopg_jax.engines.workers.runner import DeviceRunners, SimulatorRunner
from azopg_jax.engines.workers.threaded import ThreadedTeam, Worker
from azopg_jax.errors import InputError, describe
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import CallResult, Failure
from azopg_jax.status import Failures

_TRIES = 3
_CLOSING_SECONDS = 2.0
_ADVICE = (
    "Define it at the top level of a module that the workers can import, and build what cannot be "
    "pickled on its first call, with functools.cache. Or use engine=threads."
)


class Payload:
    """The function that a run's workers call. Each is sent it once."""

    def __init__(self, assignment: Assignment) -> None:
        self.token = uuid.uuid4().hex
        self._nonces = itertools.count()
        runner = assignment.runner
        self.closes = assignment.closes
        server.own[self.token] = (
            runner.call
            if isinstance(runner, SimulatorRunner)
            else DeviceRunners(assignment.setup, assignment.examples, assignment.plan.chunk)
        )

    @functools.cached_property
    def pickled(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(server.own[self.token])
        except Exception as error:
            raise InputError(
                f"The plant's function cannot be sent to another process ({describe(error)}). "
                f"{_ADVICE}"
            ) from None

    def request(self, arguments: tuple[object, ...] | None, whole: bool) -> server.Request:
        pickled = self.pickled if whole else None
        return server.Request(self.token, pickled, arguments, next(self._nonces))


class RemoteTeam(ThreadedTeam):
    payload: Payload

    def check(self, assignment: Assignment) -> None:
        self.payload = Payload(assignment)

    def warm_up(self, assignment: Assignment) -> None:
        if not assignment.runner.compiled:  # A kernel is compiled where it runs.
            super().warm_up(assignment)

    def grace(self, longest_job: float) -> float:
        closing = longest_job + _CLOSING_SECONDS if self.payload.closes else 0
        return super().grace(longest_job) + closing

    def release(self, worker: Worker) -> None:
        if self.payload.closes and isinstance(worker, RemoteWorker):
            worker.send_last(self.payload.request(server.CLOSE, whole=False), _CLOSING_SECONDS)

    def close(self) -> None:
        if hasattr(self, "payload"):
            server.own.pop(self.payload.token, None)


class RemoteWorker(abc.ABC):
    def __init__(
        self, number: int, payload: Payload, assignment: Assignment, channel: Channel
    ) -> None:
        self._number = number
        self.payload = payload
        self._runner = assignment.runner
        self._over = channel.closed.is_set

    @abc.abstractmethod
    def send(self, request: server.Request, job: Job | None) -> server.Reply:
        """What `server.perform` returns, or a `Failure` if its worker died or ran out of time."""

    @abc.abstractmethod
    def send_last(self, request: server.Request, seconds: float) -> None:
        """Once the run is over. It waits at most that long, and may raise anything."""

    def _forbids_a_call(self) -> bool:
        """A worker is replaced first, or a call that never began could be counted."""
        if not self._over():
            self.revive()
        return self._over()

    def revive(self) -> None:  # noqa: B027
        """Replace the worker if it has died, where that is ours to do."""

    def load(self) -> None:
        arguments = (self._number,) if self._runner.compiled else None
        if isinstance(failure := self._perform(arguments, None, whole=True), Failure):
            raise InputError(f"A worker could not start: {failure.cause}. {_ADVICE}")

    def __call__(self, job: Job) -> Delivery:
        def call(arguments: Arguments) -> CallResult:
            return cast(CallResult, self._perform((arguments,), job))

        if isinstance(self._runner, SimulatorRunner):
            return self._runner.run(job, self._forbids_a_call, call)
        job.shared = jax.device_get(job.shared)
        lost = Failures()
        for _ in range(_TRIES):  # The kernel is ours, so it is the machine that failed.
            found = cast(Delivery | Failure, self._perform((self._number, job), job))
            if not isinstance(found, Failure):
                failures = lost + found.failures if found.failures else lost
                return found._replace(failures=failures if failures.total else None)
            cause = found.cause
            lost = lost + found.failures
            if self._over():
                break
        raise InputError(f"{cause}, {lost.total} times on one job.")

    def _perform(
        self, arguments: tuple[object, ...] | None, job: Job | None, whole: bool = False
    ) -> server.Done:
        found = self.send(self.payload.request(arguments, whole), job)
        if isinstance(found, server.Missing):
            found = self.send(self.payload.request(arguments, whole=True), job)
        if isinstance(found, server.Unusable):
            raise InputError(f"A worker cannot load the plant's function ({found}). {_ADVICE}")
        assert not isinstance(found, server.Missing)
        return found
