"""How many updates the device makes in one call, and the books of that call."""

import math

from azopg_jax.engines.jobs import Delivery, Order, Scanned
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.master.dispatch import Dispatcher, Plan, Source
from azopg_jax.methods.base import Scan

MAX_UPDATES = 2048
_MAX_SECONDS = 0.2
"""A signal or a budget waits no longer, and the host's work for each call is lost beside it."""
_SHARE_OF_THE_RUN = 0.25
"""Early calls are shorter, so that the history of a short run has its times."""


def devices_of(order: Order) -> int:
    """A record has −1 − d for the worker, where d devices have made a `Scan`."""
    return -1 - order.worker


class Scans:
    def __init__(self, plan: Plan, dispatcher: Dispatcher, channel: Channel) -> None:
        self._plan = plan
        self._dispatcher = dispatcher
        self._channel = channel
        self._seconds_each = math.inf
        self._began = 0.0
        self._batch_size = 0
        self._back: tuple[Scanned | None, list[Source]] = None, []

    def sized(self, ask: Scan, rollouts_left: float) -> Scan:
        """It has no updates if the rollouts do not last for one."""
        stop = self._plan.stop
        now = self._channel.seconds()
        seconds = min(_MAX_SECONDS, _SHARE_OF_THE_RUN * now)
        if stop.max_seconds is not None:  # A call that ends too late is lost.
            seconds = min(seconds, (stop.max_seconds - now) / 2)
        # A callback may end the run at any update.
        wanted = 1 if self._channel.lock_step else max(seconds / self._seconds_each, 1)
        updates_left = (stop.max_updates or math.inf) - self._dispatcher.version
        affordable = rollouts_left / (ask.batch_size * ask.rollouts_each)
        updates = max(int(min(wanted, MAX_UPDATES, updates_left, affordable)), 0)
        return ask._replace(updates=updates, devices=self._plan.devices)

    def order(self, worker: int, ask: Scan) -> Order:
        self._began = self._channel.seconds()
        self._batch_size = ask.batch_size
        size = ask.updates * ask.batch_size
        return Order(worker, self._dispatcher.version, self._dispatcher.reserve(size), size)

    def receive(self, order: Order, delivery: Delivery, wanted: bool) -> None:
        assert delivery.scanned
        updates = len(delivery.scanned.costs)
        size = updates * self._batch_size
        self._seconds_each = max(self._channel.seconds() - self._began, 1e-6) / updates
        self._dispatcher.count(size, wanted)
        if wanted:
            source = -1 - self._plan.devices, order.version, order.first, size, 0, size
            self._back = delivery.scanned, [source]

    def take(self) -> tuple[Scanned | None, list[Source]]:
        back = self._back
        self._back = None, []
        return back
