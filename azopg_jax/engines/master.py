"""The master of the real engines.

It has no thread and no queue of its own. Whoever pushes the last estimate of a batch runs the
update, so nothing piles up, and a worker never waits for anything but an update in progress.
"""

import threading
from typing import Any, NamedTuple

from azopg_jax.engines.calls import Calls, Delivery
from azopg_jax.engines.dispatch import Dispatcher, Order, Plan, gather, staleness_weights
from azopg_jax.engines.feed import Feed, Update, out_of_updates, sources
from azopg_jax.errors import describe, log
from azopg_jax.status import Ending

_MOST_REJECTED_IN_A_ROW = 100


class Job(NamedTuple):
    order: Order
    snapshot: Any


class Master:
    def __init__(self, calls: Calls, plan: Plan, feed: Feed) -> None:
        self._calls, self._plan, self._feed = calls, plan, feed
        start = feed.start
        self._dispatcher = Dispatcher(plan, start.version, start.next_identity, start.tally)
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._rejected_in_a_row = 0
        self._warned = False

    def begin(self) -> None:
        """Start the clock, and publish the first snapshot."""
        self._feed.start_clock()
        self._publish(self._calls.method.prepare(self._feed.start.state), [])

    def pull(self, worker: int, block: bool = True) -> Job | None:
        """The next job. None once the run is over, or at a barrier unless `block`."""
        with self._lock:
            while not self._feed.closed.is_set():
                if order := self._dispatcher.order(worker):
                    return Job(order, self._snapshot)
                if not block:
                    break
                self._changed.wait(0.05)
        return None

    def push(self, delivery: Delivery) -> None:
        with self._lock:
            self._dispatcher.receive(delivery.order, delivery.estimates, delivery.finite)
            self._watch_failures(delivery)
            try:
                while not self._feed.closed.is_set() and (batch := self._dispatcher.take_batch()):
                    version = self._dispatcher.version - 1
                    weights = staleness_weights(batch, version, self._plan.damp_after)
                    self._publish(self._calls.update(self._state, gather(batch), weights), batch)
                    if self._plan.barrier:
                        self._changed.notify_all()
            except Exception as error:
                self._feed.close(Ending("failed", f"The update failed with {describe(error)}"))

    def retire(self, worker: int, unfinished: Order | None, error: BaseException) -> None:
        """Carry on without a worker that raised."""
        log.warning("Worker %d has stopped, with %s", worker, describe(error))
        with self._lock:
            self._dispatcher.retire(worker, unfinished)
            if not self._dispatcher.live:
                message = f"Every worker has failed, the last with {describe(error)}"
                self._feed.close(Ending("failed", message))

    def finish(self) -> None:
        with self._lock:
            self._feed.final_tally = self._dispatcher.tally()

    def _publish(self, state: Any, batch: list[Any]) -> None:
        method, dispatcher, feed = self._calls.method, self._dispatcher, self._feed
        self._state = state
        feed.updates.append(
            Update(
                dispatcher.version,
                state,
                feed.seconds(),
                dispatcher.next_identity,
                dispatcher.tally(),
                sources(batch),
            )
        )
        limit = self._plan.max_updates
        if ending := method.verdict(state):
            feed.close(ending)
        elif limit is not None and dispatcher.version >= limit:
            feed.close(out_of_updates(limit))
        else:
            self._snapshot = method.snapshot(state)

    def _watch_failures(self, delivery: Delivery) -> None:
        if delivery.fault and not self._warned:
            self._warned = True
            log.warning("An estimate was rejected, and any more are counted: %s.", delivery.fault)
        if delivery.finite is None or delivery.finite.any():
            self._rejected_in_a_row = 0
            return
        self._rejected_in_a_row += delivery.order.size
        if self._rejected_in_a_row >= _MOST_REJECTED_IN_A_ROW:
            self._feed.close(no_estimates(delivery.fault))


def no_estimates(fault: str | None) -> Ending:
    if fault:
        return Ending("failed", f"The rollouts keep failing: {fault}.")
    return Ending(
        "diverged",
        "The cost of every rollout is infinite. Start from a stabilising gain, and with "
        "method=paper, lower method.step_size or method.radius.",
    )
