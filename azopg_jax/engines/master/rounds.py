"""A round of trials: each is needed once, whoever computes it."""

import collections
import hashlib
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.engines.jobs import Delivery, Order
from azopg_jax.engines.master.dispatch import Dispatcher, Source
from azopg_jax.methods.base import Tree, Trials


class Taped(NamedTuple):
    """A finished round. A resumed run that asks the same again is told this, for nothing."""

    digest: str
    rows: Float[np.ndarray, "count width"]
    sources: list[Source]


class Tape:
    """The rounds since the last update, which is what a checkpoint keeps of the work under way."""

    def __init__(self, stored: Iterable[Taped]) -> None:
        self.finished: list[Taped] = []
        self.stored = {taped.digest: taped for taped in stored}
        """From before the run was resumed, and not yet asked for again."""

    def key(self, ask: Trials) -> str:
        """A round's place counts, since one may repeat another on purpose."""
        found = hashlib.blake2b(f"{len(self.finished)} {ask.task}".encode(), digest_size=16)
        for leaf in _leaves((ask.shared, ask.inputs)):
            found.update(np.asarray(leaf).tobytes())
        return found.hexdigest()


def _leaves(tree: Tree) -> list[Tree]:
    return [leaf for part in tree for leaf in _leaves(part)] if isinstance(tree, tuple) else [tree]


class Round:
    def __init__(self, ask: Trials, key: str, dispatcher: Dispatcher, quick: int) -> None:
        self.ask = ask
        self._key = key
        self._dispatcher = dispatcher
        count = len(ask.inputs[0])
        self.first = dispatcher.reserve(count)
        self._count = count
        plan = dispatcher.plan
        # Even shares, since the round is over only when the last worker has finished.
        share = count if plan.padded else -(-count // plan.workers)
        size = ask.chunk or min(max(plan.chunk, quick), share)
        jobs = ask.jobs(size)
        queues = jobs if plan.n_plants else [list(itertools.chain(*jobs))]
        self._to_do = list(map(collections.deque, queues))
        """For each plant, if the workers have their own."""
        self._missing = sum(map(len, jobs))
        self._parts: dict[int, np.ndarray] = {}
        self.sources: list[Source] = []

    def order(self, worker: int, most: float) -> Order | None:
        to_do = self._to_do[worker % len(self._to_do)]
        while to_do and to_do[0][0] in self._parts:
            to_do.popleft()
        if not to_do or to_do[0][1] > most:
            return None
        offset, size = to_do.popleft()
        return Order(worker, self._dispatcher.version, self.first + offset, size)

    def write_off(self, order: Order) -> None:
        """Offer an order's trials to another worker as well."""
        if self._lacks(order):
            self._to_do[order.worker % len(self._to_do)].append(
                (order.first - self.first, order.size)
            )

    def receive(self, order: Order, delivery: Delivery) -> bool:
        """False if it belongs to an earlier round, or another worker was quicker."""
        if not self._lacks(order):
            return False
        self._parts[order.first - self.first] = np.asarray(delivery.rows)
        self._missing -= 1
        if self.ask.recorded and delivery.finite is None:
            self.sources.append((*order, 0, order.size))
        elif self.ask.recorded and delivery.finite is not None:
            self.sources += [(*order, at, 1) for at in np.flatnonzero(delivery.finite).tolist()]
            self._dispatcher.rejected += int((~delivery.finite).sum())
        return True

    @property
    def over(self) -> bool:
        return not self._missing

    def finished(self) -> Taped | None:
        if not self.over:
            return None
        rows = np.concatenate([self._parts[offset] for offset in sorted(self._parts)])
        return Taped(self._key, rows, self.sources)

    def _lacks(self, order: Order) -> bool:
        offset = order.first - self.first
        return 0 <= offset < self._count and offset not in self._parts
