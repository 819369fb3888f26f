"""What an engine is: the user's options, and a team of workers that it starts and ends."""

from __future__ import annotations

import abc
import contextlib
import functools
import inspect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

from azopg_jax.errors import check_choice, check_function, check_number, log, non_negative
from azopg_jax.traits import MethodTrait, Need

if TYPE_CHECKING:
    from azopg_jax.engines.master.channel import Channel
    from azopg_jax.engines.master.dispatch import Plan
    from azopg_jax.engines.workers.runner import Runner, WorkerSetup
    from azopg_jax.methods.base import Example, Method, Tree

Outcome = TypeVar("Outcome")

_OPTIONS = """
    workers: None is one for each core (2 to 8 on threads), 8 when simulated, and all ranks but
        one. A `Tuning` that is not compiled gets one thread.
    chunk: The estimates or trials in one call of a worker. 1 is the paper to the letter, and None
        suits the device. Above 32, `Auto` takes it that a call of so many is as quick as any.
    wait: Seconds that every worker waits after each rollout.
    slow_share: The share of the workers, rounded down, that wait longer.
    slow_wait: The seconds by which they do.
    barrier: Whether each worker computes its share of a batch, and then waits for the rest.
    max_staleness: For `Paper`: drop the estimates that are staler than so many updates.
    damp_after: For `Paper`: weight an estimate of staleness d by min(1, damp_after / d).
    staleness_weight: For `Paper`: a function of d, by which an estimate is multiplied too.
"""


class Assignment(NamedTuple):
    method: Method[Tree]
    plan: Plan
    setup: WorkerSetup
    runner: Runner
    """Made from that setup, in this process."""
    examples: Sequence[Example]
    closes: bool = False
    """Whether a worker's process holds something of the plant's, to be closed after the run."""


class Team(abc.ABC):
    """An engine's workers, for one run. Only where every process starts the run, as under MPI,
    does it need more than `size` and `run`."""

    size: int
    leads = True
    """Whether this process has the master."""
    local_rank = 0
    winding_up = 1.0
    """The most seconds from the closing of the channel to the end of `run`."""

    def avoid_overlap(self) -> None:  # noqa: B027
        """Have one worker, unless the user has asked for more."""

    def enlarge(self, size: int) -> None:
        """Have at least so many workers, where that can be chosen."""
        self.size = max(self.size, size)

    def check(self, assignment: Assignment) -> None:  # noqa: B027
        """Refuse, before the run starts, what the workers could not do."""

    @abc.abstractmethod
    def run(self, assignment: Assignment, channel: Channel) -> None:
        """On a thread of its own, work until the channel is closed. Leave no worker behind."""

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Set-up that fails in every process if it fails in one."""
        yield

    def share(self, assignment: Assignment, lead: Callable[[], Outcome]) -> Outcome:
        """What `lead` returns in the process that leads."""
        return lead()

    def close(self) -> None:  # noqa: B027
        pass


@dataclass(frozen=True, kw_only=True)
class Engine(abc.ABC):
    """The options that every engine has. The defaults are the paper's."""

    clock: ClassVar[str] = "real"
    in_process: ClassVar[bool] = False
    """Whether its workers compute on this process's devices, which can then take a `Scan`."""

    workers: int | None = None
    chunk: int | None = None
    wait: float = 0.0
    slow_share: float = 0.0
    slow_wait: float = 0.1
    barrier: bool = False
    max_staleness: int | None = None
    damp_after: float | None = None
    staleness_weight: Callable[[int], float] | None = None

    def __init_subclass__(cls) -> None:
        """So that `help` shows an engine's shared options after its own."""
        own = inspect.cleandoc(cls.__doc__ or "")
        heading = "" if "Args:" in own else "\n\nArgs:"
        cls.__doc__ = own + heading + _OPTIONS

    def __post_init__(self) -> None:
        check_number("engine.workers", self.workers, least=1, whole=True, optional=True)
        check_number("engine.chunk", self.chunk, least=1, whole=True, optional=True)
        check_number("engine.wait", self.wait, least=0)
        check_number("engine.slow_share", self.slow_share, least=0, most=1)
        check_number("engine.slow_wait", self.slow_wait, least=0)
        check_choice("engine.barrier", self.barrier, (False, True))
        check_number("engine.max_staleness", self.max_staleness, least=0, whole=True, optional=True)
        check_number("engine.damp_after", self.damp_after, above=0, optional=True)
        if self.staleness_weight is not None:
            check_function(
                "engine.staleness_weight", self.staleness_weight, "lambda d: 1 / (1 + d)"
            )

    def needs(self) -> list[Need]:
        keys = "max_staleness", "damp_after", "staleness_weight"
        given = [key for key in keys if getattr(self, key) is not None]
        return [Need(f"engine.{key}", MethodTrait.STALE_ESTIMATES) for key in given]

    def weight(self) -> Callable[[int], float] | None:
        """Of an estimate, by its staleness. None if it is always 1."""
        own = self.staleness_weight
        after = self.damp_after
        if own is None and after is None:
            return None

        @functools.cache
        def weight(d: int) -> float:
            # After Mishchenko et al. and Koloskova et al. (2022).
            damped = 1.0 if after is None else after / max(d, after)
            if own is None:
                return damped
            return damped * non_negative("engine.staleness_weight", own, f"for d = {d}", d)

        for d in (0, 1):  # Most faults show at once, and are then refused before the run.
            weight(d)
        return weight

    @abc.abstractmethod
    def team(self) -> Team: ...

    def setting_up(self) -> contextlib.AbstractContextManager[None]:
        """As `Team.together`, for work that comes before there is a team."""
        return contextlib.nullcontext()

    def waits(self, workers: int) -> list[float]:
        """Each worker's wait after a rollout. The slow workers are the last ones."""
        slow = math.floor(self.slow_share * workers + 1e-9)
        if self.slow_share and not slow:
            log.warning("engine.slow_share rounds down to none of the %d worker(s).", workers)
        return [self.wait] * (workers - slow) + [self.wait + self.slow_wait] * slow


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
