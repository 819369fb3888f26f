"""Which estimates are asked of whom, and which go into which update. Every engine uses this."""

import collections
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Estimates


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """An engine's settings, with every default worked out."""

    seed: int
    batch_size: int
    chunk: int
    waits: list[float]
    """For each worker, the seconds to wait after an estimate."""
    barrier: bool = False
    max_staleness: int | None = None
    damp_after: float | None = None
    max_updates: int | None = None

    @property
    def workers(self) -> int:
        return len(self.waits)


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


class Order(NamedTuple):
    """A request for the estimates with identities first, …, first + size − 1."""

    worker: int
    version: int
    first: int
    size: int


class Piece(NamedTuple):
    """Consecutive estimates out of one order."""

    order: Order
    offset: int
    size: int
    estimates: Any
    """All of the order's estimates, or None where they are yet to be computed."""


class Dispatcher:
    """Hands out orders, and gathers what comes back into batches. It is not thread-safe."""

    def __init__(self, plan: Plan, version: int, next_identity: int, tally: Tally) -> None:
        self.plan, self.version, self.next_identity = plan, version, next_identity
        self.live = list(range(plan.workers))
        self.waiting: collections.deque[Piece] = collections.deque()
        self._held = 0
        self._received, self._used, self._rejected = tally.received, tally.used, tally.rejected
        self._dropped, self._left_before = tally.dropped, tally.left_over
        self._owed = self._shares()

    def order(self, worker: int) -> Order | None:
        """The worker's next order, or None if it must wait at the barrier."""
        size = self.plan.chunk
        if self.plan.barrier:
            size = min(size, self._owed[worker])
            if not size:
                return None
            self._owed[worker] -= size
        elif len(self.live) == 1:
            # Anything more would go stale before it was used.
            size = min(size, self.plan.batch_size - self._held % self.plan.batch_size)
        self.next_identity += size
        return Order(worker, self.version, self.next_identity - size, size)

    def receive(
        self, order: Order, estimates: Any = None, finite: Bool[np.ndarray, " size"] | None = None
    ) -> None:
        """Take in an order's estimates. `finite` is needed only if some are not."""
        self._received += order.size
        if finite is None:
            self._hold(Piece(order, 0, order.size, estimates))
            return
        rejected = order.size - int(finite.sum())
        self._rejected += rejected
        if self.plan.barrier:
            self._owed[order.worker] += rejected
        for offset in np.flatnonzero(finite).tolist():
            self._hold(Piece(order, offset, 1, estimates))

    def take_batch(self) -> list[Piece] | None:
        """The oldest N estimates, if that many are here. Taking them starts the next version."""
        missing = self.plan.batch_size
        if self._held < missing:
            return None
        self._held -= missing
        self._used += missing
        batch = []
        while missing:
            piece = self.waiting.popleft()
            if piece.size > missing:
                rest = piece._replace(offset=piece.offset + missing, size=piece.size - missing)
                self.waiting.appendleft(rest)
                piece = piece._replace(size=missing)
            batch.append(piece)
            missing -= piece.size
        self.version += 1
        if self.plan.max_staleness is not None:
            waiting, self.waiting, self._held = self.waiting, collections.deque(), 0
            for piece in waiting:
                self._hold(piece)
        self._owed = self._shares()
        return batch

    def retire(self, worker: int, unfinished: Order | None) -> None:
        """Carry on without a worker."""
        self.live.remove(worker)
        if self.plan.barrier and self.live:
            self._owed[self.live[0]] += self._owed.pop(worker) + (
                unfinished.size if unfinished else 0
            )

    def tally(self) -> Tally:
        left_over = self._left_before + self._held
        return Tally(self._received, self._used, self._rejected, self._dropped, left_over)

    def _hold(self, piece: Piece) -> None:
        cap = self.plan.max_staleness
        if cap is not None and self.version - piece.order.version > cap:
            self._dropped += piece.size
        else:
            self.waiting.append(piece)
            self._held += piece.size

    def _shares(self) -> dict[int, int]:
        """What each worker owes to a synchronous round."""
        if not self.plan.barrier:
            return {}
        share, extra = divmod(self.plan.batch_size, len(self.live))
        return {worker: share + (rank < extra) for rank, worker in enumerate(self.live)}


def gather(batch: list[Piece]) -> Estimates:
    if len(batch) == 1 and batch[0].size == batch[0].order.size:
        return batch[0].estimates
    rows = [np.asarray(p.estimates)[p.offset : p.offset + p.size] for p in batch]
    return np.concatenate(rows)


def staleness_weights(
    batch: list[Piece], version: int, damp_after: float | None
) -> Float[np.ndarray, " count"] | None:
    """min(1, damp_after / staleness), after Mishchenko et al. and Koloskova et al. (2022)."""
    if damp_after is None:
        return None
    staleness = np.repeat([version - p.order.version for p in batch], [p.size for p in batch])
    return damp_after / np.maximum(staleness, damp_after)
