"""What a run keeps of a simulator's finished calls, so that a resumed run need not repeat them."""

import collections
import hashlib
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import CallResult, Episode, Failure, Signals, fingerprint

_MARKED = 7
"""The rounds that keep a call each. They reach back past the final checks to the last steps."""


def digest(arguments: Arguments) -> int:
    """Checkpoints hold it, so it must never change. A `Tuning`'s calls are not looked up by it."""
    scalars = struct.pack("dq", arguments.horizon, arguments.seed)
    data = arguments.parameters.tobytes() + arguments.state.tobytes() + scalars
    return int.from_bytes(hashlib.blake2b(data, digest_size=7).digest())


class Finished(NamedTuple):
    arguments: Arguments
    fingerprint: float


Key = tuple[int, int]
"""The identity of a call's estimate or trial, and the digest of its arguments."""
Known = dict[Key, float | Episode]


class CallLog:
    """Workers write to it at the same time, and each write is one step, so it needs no lock."""

    def __init__(
        self, known: Known | None = None, samples: Sequence[Finished] = (), converged: bool = False
    ) -> None:
        self.known = known or {}
        """The results that were stored before the run was resumed."""
        self.newest = samples[-1] if samples else None
        """Of the calls that gave a finite cost while the method learned."""
        self.converged = converged
        """Whether the run has ended so, and would say so again without another call."""
        self._results = collections.deque(self.known.items())
        self._marked = collections.deque(samples, _MARKED)
        self.learning = True
        self.count = 0
        self.errors_in_a_row = 0
        self.failures_in_a_row = 0
        self.misread = 0
        self._last_begun: Arguments | None = None
        self.overlaps = 0
        self.overlapped: Finished | None = None
        """The calls during which one with other parameters began: their number, and the last."""

    def begin(self, arguments: Arguments) -> None:
        self._last_begun = arguments

    def note(self, identity: int, arguments: Arguments, result: CallResult) -> None:
        self.count += 1
        if isinstance(result, Failure):  # It is not kept, since the fault may have passed by then.
            self.errors_in_a_row += 1
            self.failures_in_a_row += 1
            self.misread += result.misread
            return
        number = fingerprint(result)
        finite = math.isfinite(number)
        if not isinstance(result, Signals):  # The tuner keeps those.
            self._results.append(((identity, digest(arguments)), result if finite else math.inf))
        self.errors_in_a_row = 0
        self.failures_in_a_row = 0 if finite else self.failures_in_a_row + 1
        # A cost of zero, as from rest, would be the same on many a plant.
        if self.learning and finite and (number or self.newest is None):
            self.newest = Finished(arguments, number)
        other = self._last_begun or arguments
        if other is not arguments and other.parameters.tobytes() != arguments.parameters.tobytes():
            self.overlapped = Finished(arguments, number)
            self.overlaps += 1

    def mark(self) -> None:
        """Keep the newest call, at the end of a round or an update."""
        if self.newest and not (self._marked and self._marked[-1] is self.newest):
            self._marked.append(self.newest)

    def samples(self) -> list[Finished]:
        """Calls that the plant can be told by, the newest last."""
        newest = self.newest
        return [*(c for c in self._marked.copy() if c is not newest), newest] if newest else []

    def since(self, identity: int) -> Known:
        """The results that a run would ask for again if it went on from that identity."""
        return {key: result for key, result in self._results.copy() if key[0] >= identity}

    def forget_before(self, identity: int) -> None:
        while self._results and self._results[0][0][0] < identity:
            self._results.popleft()
