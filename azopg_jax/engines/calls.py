"""What a run keeps of a simulator's finished calls, so that a resumed run need not repeat them."""

import collections
import hashlib
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.rollouts.calls.caller import Loss

_MARKED = 7
"""The rounds that keep a call each. They reach back past the final checks to the last steps."""


class Arguments(NamedTuple):
    gain: Float[np.ndarray, "m p"]
    state: Float[np.ndarray, " n"]
    horizon: float
    seed: int

    def digest(self) -> int:
        data = self.gain.tobytes() + self.state.tobytes() + struct.pack("dq", *self[2:])
        return int.from_bytes(hashlib.blake2b(data, digest_size=7).digest())


class Finished(NamedTuple):
    arguments: Arguments
    cost: float
    """NaN if the call failed."""


Key = tuple[int, int]
"""The identity of a call's estimate or trial, and the digest of its arguments."""


class CallLog:
    """Workers write to it at the same time, and each write is one step, so it needs no lock."""

    def __init__(
        self,
        known: dict[Key, float] | None = None,
        samples: Sequence[Finished] = (),
        converged: bool = False,
    ) -> None:
        self.known = known or {}
        """The costs that were stored before the run was resumed."""
        self.newest = samples[-1] if samples else None
        """Of the calls that gave a finite cost while the method learned."""
        self.converged = converged
        """Whether the run has ended so, and would say so again without another call."""
        self._costs = collections.deque(self.known.items())
        self._marked = collections.deque(samples, _MARKED)
        self.learning = True
        self.count = self.errors_in_a_row = self.failures_in_a_row = self.misread = 0
        self._last_begun: Arguments | None = None
        self.overlaps = 0
        self.overlapped: Finished | None = None
        """The calls during which one with another gain began: their number, and the last."""

    def begin(self, arguments: Arguments) -> None:
        self._last_begun = arguments

    def note(self, identity: int, arguments: Arguments, result: float | Loss) -> None:
        self.count += 1
        if isinstance(result, Loss):  # It is not kept, since the fault may have passed by then.
            self.errors_in_a_row += 1
            self.failures_in_a_row += 1
            self.misread += result.misread
            return
        cost = result if math.isfinite(result) else math.inf
        self._costs.append(((identity, arguments.digest()), cost))
        self.errors_in_a_row = 0
        self.failures_in_a_row = self.failures_in_a_row + 1 if math.isinf(cost) else 0
        # A cost of zero, as from rest, would be the same on many a plant.
        if self.learning and math.isfinite(cost) and (cost or self.newest is None):
            self.newest = Finished(arguments, cost)
        other = self._last_begun or arguments
        if other is not arguments and other.gain.tobytes() != arguments.gain.tobytes():
            self.overlapped, self.overlaps = Finished(arguments, cost), self.overlaps + 1

    def mark(self) -> None:
        """Keep the newest call, at the end of a round or an update."""
        if self.newest and not (self._marked and self._marked[-1] is self.newest):
            self._marked.append(self.newest)

    def samples(self) -> list[Finished]:
        """Calls that the plant can be told by, the newest last."""
        newest = self.newest
        return [*(c for c in self._marked.copy() if c is not newest), newest] if newest else []

    def since(self, identity: int) -> dict[Key, float]:
        """The costs that a run would ask for again if it went on from that identity."""
        return {key: cost for key, cost in self._costs.copy() if key[0] >= identity}

    def forget_before(self, identity: int) -> None:
        while self._costs and self._costs[0][0][0] < identity:
            self._costs.popleft()
