"""The one-way channel from an engine to whoever watches the run."""

import collections
import threading
import time
from typing import Any, NamedTuple

from azopg_jax.engines.dispatch import Piece, Tally
from azopg_jax.status import Ending

Source = tuple[int, int, int, int, int, int]
"""A piece without its estimates: its order's worker, version, first and size; offset; size."""


class Update(NamedTuple):
    """The master after an update. A run can go on from any of these."""

    version: int
    state: Any
    seconds: float
    next_identity: int
    tally: Tally
    sources: list[Source]


def sources(batch: list[Piece]) -> list[Source]:
    return [(*piece.order, piece.offset, piece.size) for piece in batch]


class Feed:
    """An engine appends to `updates` and never waits for the reader. Either side may `close`."""

    def __init__(self, start: Update) -> None:
        self.start = start
        self.updates: collections.deque[Update] = collections.deque()
        self.closed = threading.Event()
        self.ending: Ending | None = None
        self.final_tally: Tally | None = None
        self._origin: float | None = None
        self._lock = threading.Lock()

    def start_clock(self) -> None:
        self._origin = time.perf_counter() - self.start.seconds

    def seconds(self) -> float:
        """Real time. It stands still until compilation is over, and on a virtual clock."""
        return self.start.seconds if self._origin is None else time.perf_counter() - self._origin

    def close(self, ending: Ending) -> None:
        """End the run. The first reason given stands."""
        with self._lock:
            self.ending = self.ending or ending
        self.closed.set()


def out_of_updates(limit: int) -> Ending:
    return Ending("stopped", f"The budget of {limit:,} updates ran out (stop.max_updates).")
