"""The channel between an engine and whoever watches the run."""

import collections
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.engines.calls import CallLog
from azopg_jax.engines.master.dispatch import Source, Tally
from azopg_jax.engines.master.rounds import Taped
from azopg_jax.methods.base import Conclusion, Method, Past, Tree
from azopg_jax.status import Ending, Work


class Update(NamedTuple):
    """The master after an update. A run can go on from any of these."""

    version: int
    state: Tree
    seconds: float
    next_identity: int
    tally: Tally
    work: Work
    sources: list[Source]
    tape: tuple[Taped, ...] = ()
    """The rounds that have been finished since, towards the next update."""
    calls: CallLog | None = None
    """A simulator's. It goes on growing after the update."""
    restarted: bool = False
    """Whether the method begins again here from its gain, as its costs no longer hold."""
    scanned_costs: Float[np.ndarray, " updates"] | None = None
    """If it is the last of a `Scan`, what each of those has measured. One source stands for all."""

    def restart(self, method: Method[Tree], trusted: Tree = None) -> "Update":
        """From the parameters of that state, or else of its own."""
        state = method.begun_again(self.state if trusted is None else trusted, self.state)
        calls = self.calls and CallLog()
        return self._replace(state=state, sources=[], tape=(), calls=calls, restarted=True)


class Channel:
    """An engine publishes updates, and waits for their reader only in `lock_step`."""

    def __init__(self, start: Update, past: Past | None = None, lock_step: bool = False) -> None:
        self.start = start
        self.past = past or Past()
        self.lock_step = lock_step
        self.updates: collections.deque[Update] = collections.deque()
        self.latest = start
        """The last update, with the books as they stand now."""
        self.rollouts = start.work.rollouts
        """Those that have come back, also since the last update."""
        self.begun: Callable[[], Work] = lambda: self.latest.work
        """The work up to this moment, with the rollouts that are under way."""
        self.ending: Ending | None = None
        """Once it is set, there are no more updates. The method may still examine its gain."""
        self.conclusion: Conclusion | None = None
        self.in_turn = False
        """Whether a simulator's calls were found to disturb each other, and no longer overlap."""
        self.over = False
        """Once it is, no rollout begins. `closed` can be waited for."""
        self.closed = threading.Event()
        self.news = threading.Event()
        self._read = threading.Event()
        self.virtual_time: float | None = None
        self._origin: float | None = None
        self._lock = threading.Lock()

    @property
    def interrupted(self) -> bool:
        return self.ending is not None and self.ending.status == "interrupted"

    def start_clock(self) -> None:
        self._origin = time.perf_counter() - self.start.seconds

    def seconds(self) -> float:
        """The run's own clock. It stands still until compilation is over."""
        if self._origin is None:
            return self.start.seconds if self.virtual_time is None else self.virtual_time
        return time.perf_counter() - self._origin

    def publish(self, update: Update) -> None:
        self.latest = update
        if not self.lock_step:
            self.updates.append(update)
            return
        self._read.clear()
        self.updates.append(update)
        self.news.set()
        while not (self._read.wait(0.05) or self.over):
            pass

    def acknowledge(self) -> None:
        self._read.set()

    def halt(self, ending: Ending) -> None:
        """End the learning. The first reason given stands."""
        with self._lock:
            self.ending = self.ending or ending

    def close(self, ending: Ending) -> None:
        """End the run at once."""
        self.halt(ending)
        self.over = True
        self.closed.set()
        self.news.set()

    def conclude(self, conclusion: Conclusion) -> None:
        self.conclusion = conclusion
        self.close(conclusion.ending)
