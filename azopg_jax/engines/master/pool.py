"""Calls that need not come back together. Each is of use to the method, however late it comes."""

import collections

from azopg_jax.engines.jobs import Delivery, Order
from azopg_jax.engines.master.dispatch import Dispatcher, Source
from azopg_jax.methods.base import Calls
from azopg_jax.rollouts.calls.results import CallResult

_OVERTAKEN = 16
"""A call is given to a second worker once this many for each worker have come back meanwhile."""


class Pool:
    """An order is for one call, and its identity is that call's ticket."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._to_do: collections.deque[int] = collections.deque()
        self._wanted: set[int] = set()
        self._under_way: dict[int, int] = {}
        """By ticket: how many calls had come back when it was handed out."""
        self._back: list[tuple[Order, CallResult]] = []

    def want(self, ask: Calls) -> None:
        back = {order.first for order, _ in self._back}
        new = [ticket for ticket in ask.by_ticket if ticket not in self._wanted | back]
        self._to_do.extend(new)
        self._wanted.update(new)
        dispatcher = self._dispatcher
        dispatcher.next_identity = max(dispatcher.next_identity, max(new, default=-1) + 1)

    def order(self, worker: int) -> Order | None:
        dispatcher = self._dispatcher
        for ticket, since in self._under_way.items():
            if dispatcher.received - since > _OVERTAKEN * dispatcher.plan.workers:
                del self._under_way[ticket]
                return Order(worker, dispatcher.version, ticket, 1)
        while self._to_do:
            if (ticket := self._to_do.popleft()) in self._wanted:
                self._under_way[ticket] = dispatcher.received
                return Order(worker, dispatcher.version, ticket, 1)
        return None

    def offer_again(self, order: Order) -> None:
        """Its worker is lost."""
        if order.first in self._wanted:
            self._to_do.appendleft(order.first)

    def receive(self, order: Order, delivery: Delivery) -> None:
        wanted = order.first in self._wanted
        self._dispatcher.count(1, wanted)
        self._under_way.pop(order.first, None)
        if wanted:
            self._wanted.remove(order.first)
            self._back.append((order, delivery.result))

    def take(self) -> tuple[list[tuple[int, CallResult]], list[Source]]:
        """The results that are back, with their tickets; and the same for the record."""
        back = self._back
        self._back = []
        return [(order.first, result) for order, result in back], [(*o, 0, 1) for o, _ in back]
