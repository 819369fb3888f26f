"""Who pushes what, and when, on a virtual clock. None of it depends on the gains."""

import heapq
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from azopg_jax.engines.jobs import Order
from azopg_jax.engines.master.channel import Update
from azopg_jax.engines.master.dispatch import Dispatcher, Piece, Plan, sources


@runtime_checkable
class Timing(Protocol):
    @property
    def delay(self) -> float: ...

    def durations(self, seed: int, version: int) -> Callable[[int, int], float]:
        """From a worker and the rollouts in its job, to the mean seconds of one."""


class Scheduled(NamedTuple):
    update: Update
    """Complete but for its state, and for any failures."""
    batch: list[Piece]


class Schedule:
    """An endless iterator over updates."""

    def __init__(
        self, timing: Timing, plan: Plan, rollouts_per_estimate: int, start: Update
    ) -> None:
        self._dispatcher = Dispatcher(plan, start.version, start.next_identity, start.tally)
        self._durations = timing.durations(plan.seed, start.version)
        self._each = rollouts_per_estimate
        self._work = start.work
        self._round_trip = 2 * timing.delay
        self._waits = plan.waits
        self._arrivals: list[tuple[float, Order]] = []
        self._idle = list(range(plan.workers))
        self._now = start.seconds

    def __iter__(self) -> "Schedule":
        return self

    def __next__(self) -> Scheduled:
        dispatcher = self._dispatcher
        if not (batch := dispatcher.take_batch()):
            idle = self._idle
            self._idle = []
            for worker in idle:
                self._send(worker)
        while not batch:
            self._now, order = heapq.heappop(self._arrivals)
            dispatcher.receive(order)
            self._work = self._work.plus(order.size * self._each)
            if batch := dispatcher.take_batch():
                self._idle.append(order.worker)  # It pulls once the master has caught up.
            else:
                self._send(order.worker)
        dispatcher.advance(used := sources(batch))
        place = dispatcher.next_identity, dispatcher.tally(), self._work, used
        return Scheduled(Update(dispatcher.version, None, self._now, *place), batch)

    def versions_in_use(self) -> set[int]:
        """The versions that a later update can still draw on."""
        orders = [order for _, order in self._arrivals]
        orders += [piece.order for piece in self._dispatcher.waiting]
        return {order.version for order in orders} | {self._dispatcher.version}

    def _send(self, worker: int) -> None:
        order = self._dispatcher.order(worker)
        if order is None:
            self._idle.append(worker)
            return
        duration = self._durations(worker, order.size * self._each)
        each = self._each * (duration + self._waits[worker])
        heapq.heappush(self._arrivals, (self._now + order.size * each + self._round_trip, order))
