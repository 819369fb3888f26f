"""Which estimates are asked of whom, and which go into which update. Every engine uses this."""

import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.engines.jobs import Order
from azopg_jax.methods.base import Batch, Rows
from azopg_jax.stop import Stop

Source = tuple[int, int, int, int, int, int]
"""A piece without its rows: its order's worker, version, first and size; offset; size."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """An engine's settings, with every default worked out."""

    seed: int
    batch_size: int
    chunk: int
    waits: list[float]
    """For each worker, the seconds to wait after a rollout."""
    stop: Stop
    barrier: bool = False
    just_enough: bool = False
    """Order no more than the batch lacks."""
    padded: bool = False
    """Whether a job takes as long as `chunk` rows do, however few it holds."""
    elastic: bool = False
    """Whether a job may hold more rows than `chunk`, once they are seen to be quick."""
    devices: int = 0
    """Those that take a `Scan` together. With none, a method is asked for each step."""
    max_staleness: int | None = None
    weight: Callable[[int], float] | None = None
    """Of an estimate, by its staleness."""
    n_plants: int = 0
    """Unless it is zero, worker i has only plant i mod this."""

    @property
    def workers(self) -> int:
        return len(self.waits)

    @property
    def workers_are_alike(self) -> bool:
        """If so, there is no job for any once there is none for one."""
        return not (self.barrier or self.n_plants)


@dataclasses.dataclass(slots=True)
class Tally:
    """What became of the estimates. Those received are the sum of the other four."""

    received: int = 0
    used: int = 0
    rejected: int = 0
    """Not finite."""
    dropped: int = 0
    """Too stale."""
    left_over: int = 0

    def rejecting(self, count: int) -> "Tally":
        """The tally if that many of the estimates counted as used were rejected."""
        if not count:
            return self
        return dataclasses.replace(self, used=self.used - count, rejected=self.rejected + count)


class Piece(NamedTuple):
    """Consecutive estimates out of one order."""

    order: Order
    offset: int
    size: int
    rows: Rows | None
    """All of the order's, or None where they are yet to be computed."""


class Dispatcher:
    """Hands out orders, and gathers what comes back into batches. It is not thread-safe."""

    def __init__(self, plan: Plan, version: int, next_identity: int, tally: Tally) -> None:
        self.plan = plan
        self.version = version
        self.next_identity = next_identity
        self.live = list(range(plan.workers))
        self.waiting: collections.deque[Piece] = collections.deque()
        self.held = 0
        self._expected: set[Order] = set()
        self.received = tally.received
        self.used = tally.used
        self.rejected = tally.rejected
        self.dropped = tally.dropped
        self._wanted = plan.batch_size
        self._owed = self._shares()

    def want(self, fewer: int | None) -> bool:
        """Set the size of the next batch. True if it is here already."""
        if (wanted := fewer or self.plan.batch_size) != self._wanted:
            self._wanted = wanted
            self._owed = self._shares()
        return self.held >= wanted

    def order(
        self, worker: int, most: float = np.inf, quick: int = 0, chunk: int | None = None
    ) -> Order | None:
        """The worker's next order, or None if it must wait. `quick` may raise it to a batch."""
        plan = self.plan
        size = max(chunk or plan.chunk, min(quick, max(plan.batch_size, self._wanted)))
        if most < size:
            size = max(int(most), 0)
        if plan.barrier:
            size = min(size, self._owed[worker])
            self._owed[worker] -= size
        elif plan.just_enough:
            size = min(size, self._wanted - self.held - sum(o.size for o in self._expected))
        elif len(self.live) == 1:
            # Anything more would go stale before it was used.
            size = min(size, self._wanted - self.held % self._wanted)
        if size < 1:
            return None
        order = Order(worker, self.version, self.reserve(size), size)
        if plan.just_enough:
            self._expected.add(order)
        return order

    def reserve(self, count: int) -> int:
        """The first of that many new identities."""
        self.next_identity += count
        return self.next_identity - count

    def write_off(self, order: Order) -> None:
        """Stop counting on an order. It is still welcome if it comes."""
        self._expected.discard(order)

    def receive(
        self,
        order: Order,
        rows: Rows | None = None,
        finite: Bool[np.ndarray, " size"] | None = None,
    ) -> None:
        """Take in an order's estimates. `finite` is needed only if some are not."""
        self.received += order.size
        if self._expected:
            self._expected.discard(order)
        if finite is None:
            self._hold(Piece(order, 0, order.size, rows))
            return
        rejected = order.size - int(finite.sum())
        self.rejected += rejected
        if self.plan.barrier:
            self._owed[order.worker] += rejected
        for offset in np.flatnonzero(finite).tolist():
            self._hold(Piece(order, offset, 1, rows))

    def count(self, size: int, wanted: bool) -> None:
        """Count trials or calls, which come back to a round or a pool, and not to a batch."""
        self.received += size
        if not wanted:
            self.dropped += size

    def take_batch(self) -> list[Piece] | None:
        """The oldest N estimates, if that many are here."""
        missing = self._wanted
        if self.held < missing:
            return None
        self.held -= missing
        batch = []
        while missing:
            piece = self.waiting.popleft()
            if piece.size > missing:
                rest = piece._replace(offset=piece.offset + missing, size=piece.size - missing)
                self.waiting.appendleft(rest)
                piece = piece._replace(size=missing)
            batch.append(piece)
            missing -= piece.size
        return batch

    def advance(self, used: list[Source], updates: int = 1) -> None:
        """Start the next version, after so many updates, which were made of these."""
        self.version += updates
        for source in used:
            self.used += source[-1]
        if self.plan.max_staleness is not None:
            waiting = self.waiting
            self.waiting = collections.deque()
            self.held = 0
            for piece in waiting:
                self._hold(piece)
        self._expected.clear()
        if self.plan.barrier:
            self._owed = self._shares()

    def discard(self) -> None:
        """Drop the estimates that are waiting."""
        self.dropped = self.dropped + self.held
        self.held = 0
        self.waiting.clear()
        self._expected.clear()
        self._owed = self._shares()

    def retire(self, worker: int, unfinished: Order | None) -> None:
        """Carry on without a worker."""
        self.live.remove(worker)
        if self.plan.barrier and self.live:
            self._owed[self.live[0]] += self._owed.pop(worker) + (
                unfinished.size if unfinished else 0
            )

    def sharing(self, worker: int) -> list[int]:
        """The live workers that have that one's plant."""
        plants = self.plan.n_plants or 1
        return [other for other in self.live if other % plants == worker % plants]

    def tally(self) -> Tally:
        spent = self.used, self.rejected, self.dropped
        return Tally(self.received, *spent, self.received - sum(spent))

    def _hold(self, piece: Piece) -> None:
        cap = self.plan.max_staleness
        if cap is not None and self.version - piece.order.version > cap:
            self.dropped += piece.size
        else:
            self.waiting.append(piece)
            self.held += piece.size

    def _shares(self) -> dict[int, int]:
        """What each worker owes to a synchronous round."""
        if not self.plan.barrier:
            return {}
        share, extra = divmod(self._wanted, len(self.live))
        return {
            worker: share + 1 if rank < extra else share for rank, worker in enumerate(self.live)
        }


def sources(batch: list[Piece]) -> list[Source]:
    return [(*piece.order, piece.offset, piece.size) for piece in batch]


def gather(pieces: list[Piece], version: int, weight: Callable[[int], float] | None) -> Batch:
    weights = None if weight is None else staleness_weights(pieces, version, weight)
    if len(pieces) == 1 and (only := pieces[0]).size == only.order.size:
        return Batch(only.rows, weights)  # type: ignore[arg-type]
    parts = [np.asarray(piece.rows)[piece.offset : piece.offset + piece.size] for piece in pieces]
    return Batch(np.concatenate(parts), weights)


def staleness_weights(
    batch: list[Piece], version: int, weight: Callable[[int], float]
) -> Float[np.ndarray, " count"]:
    return np.repeat([weight(version - p.order.version) for p in batch], [p.size for p in batch])
