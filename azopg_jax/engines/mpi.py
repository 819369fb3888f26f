"""Workers as MPI ranks. Rank 0 runs the same master as the threads do."""

import atexit
import time
from typing import Any

import jax
import numpy as np

from azopg_jax.engines.calls import Calls, Delivery
from azopg_jax.engines.dispatch import Plan
from azopg_jax.engines.feed import Feed
from azopg_jax.engines.master import Job, Master
from azopg_jax.engines.threads import GRACE_SECONDS
from azopg_jax.engines.world import World
from azopg_jax.errors import describe
from azopg_jax.methods.base import Method
from azopg_jax.signals import Signals
from azopg_jax.status import Ending

# A worker sends _READY, then a Delivery for each Job, or an Ending. It answers the last word,
# which is anything but a Job, with _GONE. So each has at most one delivery under way, and cannot
# flood the master.
_READY, _GONE = "ready", "gone"


def run(method: Method, plan: Plan, feed: Feed, world: World) -> None:
    """Rank 0's part."""
    calls = Calls(method, plan.seed, plan.chunk)
    calls.warm_up_master(feed.start.state, weighted=plan.damp_after is not None)
    master = Master(calls, plan, feed)
    idle: list[int] = []
    busy: set[int] = set()
    begun = False

    def serve(rank: int, message: Any) -> None:
        busy.discard(rank)
        if isinstance(message, Ending):
            feed.close(message)
        elif isinstance(message, Delivery):
            master.push(message)
        idle.append(rank)

    snapshot = on_host = None
    while received := world.receive(until=feed.closed.is_set):
        if not begun:
            master.begin()  # Only now, so that the clock leaves out the workers' compilation.
            begun = True
        serve(*received)
        waiting, idle[:] = idle[:], []
        for rank in waiting:
            if job := master.pull(rank - 1, block=False):
                if job.snapshot is not snapshot:
                    snapshot, on_host = job.snapshot, jax.device_get(job.snapshot)
                world.send(rank, Job(job.order, on_host))
                busy.add(rank)
            else:
                idle.append(rank)

    deadline = time.monotonic() + GRACE_SECONDS
    while busy and (received := world.receive(until=lambda: time.monotonic() > deadline)):
        serve(*received)
    master.finish()


def work(method: Method, plan: Plan, state: Any, world: World) -> Any:
    """Every other rank's part. Returns the master's last word."""
    calls, wait = Calls(method, plan.seed, plan.chunk), plan.waits[world.rank - 1]

    def failure(error: BaseException) -> Ending:
        return Ending("failed", f"Rank {world.rank} failed with {describe(error)}")

    # A scheduler signals every rank. The workers stay, so that the master can save the run.
    with Signals() as signals:
        reply: Any = _READY
        try:
            calls.warm_up_worker(state)
        except Exception as error:
            reply = failure(error)
        while True:
            world.send(0, signals.ending or reply)
            _, message = world.receive() or (0, None)
            if not isinstance(message, Job):
                world.send(0, _GONE)
                world.flush()
                return message
            try:
                delivery = calls.estimate(message.snapshot, message.order)
                reply = delivery._replace(estimates=np.asarray(delivery.estimates))
                if wait:
                    time.sleep(wait * message.order.size)
            except BaseException as error:
                reply = failure(error)


def dismiss(world: World, last_word: Any, exit_code: int) -> None:
    """Release the workers. One that hangs is aborted when this process exits."""
    remaining = set(range(1, world.size))
    for rank in remaining:
        world.send(rank, last_word)

    def await_workers(seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while remaining and (received := world.receive(until=lambda: time.monotonic() > deadline)):
            if isinstance(received[1], str) and received[1] == _GONE:
                remaining.discard(received[0])

    def abort_if_hung() -> None:
        await_workers(0.2)
        if remaining:
            world.abort(exit_code)

    await_workers(0.5)
    if remaining:
        atexit.register(abort_if_hung)
