"""What passes between the master and a worker."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.engines.calls import Known
from azopg_jax.methods.base import Estimates, Rows, Scan, Tree, Trials
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import CallResult
from azopg_jax.status import Failures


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
    call: Arguments | None = None
    """If the job is just this call of a simulator, and no task."""
    keeps_failures: bool = False
    scan: Scan | None = None
    """If the job is this, and no task."""
    known: Known | None = None
    """The results of calls that were made before the run was resumed."""
    on_call: Callable[[Arguments], None] | None = None
    on_result: Callable[[int, Arguments, CallResult], None] | None = None
    """A simulator's calls are reported one by one, each with its row's identity."""


class Scanned(NamedTuple):
    state: Tree
    costs: Float[np.ndarray, " updates"]
    """What each update has measured."""


class Delivery(NamedTuple):
    rows: Rows
    rollouts: int
    finite: Bool[np.ndarray, " size"] | None = None
    """None if every row is finite."""
    failures: Failures | None = None
    fault: str | None = None
    """Why some rollouts gave no cost, unless they simply overflowed."""
    result: CallResult = math.nan
    """Of a job that is one call. Its rows are then empty."""
    scanned: Scanned | None = None


def job_for_call(arguments: Arguments, order: Order) -> Job:
    return Job(order, task="", shared=(), inputs=None, chunk=1, rollouts=1, call=arguments)


def job_for(ask: Estimates | Trials | Scan, order: Order, chunk: int, offset: int = 0) -> Job:
    """`offset` is the row of the trials that the order starts from."""
    rollouts = order.size * ask.rollouts_each
    if isinstance(ask, Scan):
        return Job(order, "", (), None, ask.batch_size, rollouts, scan=ask)
    if isinstance(ask, Estimates):
        chunk = ask.chunk or chunk
        return Job(
            order, ask.task, ask.shared, None, chunk, rollouts, keeps_failures=ask.keeps_failures
        )
    inputs = tuple(part[offset : offset + order.size] for part in ask.inputs)
    return Job(order, ask.task, ask.shared, inputs, ask.chunk or chunk, rollouts)
