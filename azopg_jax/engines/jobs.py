"""What passes between the master and a worker."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from azopg_jax.engines.calls import Arguments, Key
from azopg_jax.methods.base import Ask, Calls, Estimates, Rows, Tree
from azopg_jax.rollouts.calls.caller import Loss
from azopg_jax.status import Failures

REPEAT = "repeat"
"""The task of making one call of a simulator again. It is the master's own, and no method's."""


class Order(NamedTuple):
    """A request for the estimates, or trials, with identities first, …, first + size − 1."""

    worker: int
    version: int
    first: int
    size: int


@dataclasses.dataclass(slots=True, eq=False)
class Job:
    order: Order
    task: str
    shared: Tree
    inputs: tuple[np.ndarray, ...] | None
    """A trial's own. None for estimates, which are drawn by their identities."""
    chunk: int
    """The size that compiled code is made for."""
    rollouts: int
    begun: int | None = None
    """The rollouts that have begun, where the master can see that."""
    known: Mapping[Key, float] | None = None
    """The costs of calls that were made before the run was resumed."""
    on_call: Callable[[Arguments], None] | None = None
    on_result: Callable[[int, Arguments, float | Loss], None] | None = None
    """A simulator's calls are reported one by one, each with its row's identity."""


class Delivery(NamedTuple):
    rows: Rows
    rollouts: int
    finite: Bool[np.ndarray, " size"] | None = None
    """None if every row is finite."""
    failures: Failures | None = None
    fault: str | None = None
    """Why some rollouts gave no cost, unless they simply overflowed."""
    last_result: float | Loss = math.nan
    """Of a simulator's calls, whole: it may hold signals."""


def job_for(ask: Ask, order: Order, chunk: int, offset: int = 0) -> Job:
    """`offset` is the row of the trials that the order starts from."""
    rollouts = order.size * ask.rollouts_each
    if isinstance(ask, Estimates):
        return Job(order, ask.task, ask.shared, None, chunk, rollouts)
    inputs = tuple(part[offset : offset + order.size] for part in ask.inputs)
    chunk = 1 if isinstance(ask, Calls) else ask.chunk or chunk
    return Job(order, ask.task, ask.shared, inputs, chunk, rollouts)
