"""Who computes what, and when."""

import math
from dataclasses import dataclass

from azopg_jax.errors import check_choice, check_number


@dataclass(frozen=True, kw_only=True)
class Engine:
    """The options that every engine has. The defaults are the paper's."""

    workers: int | None = None
    """None is one for each core (2 to 8) on threads, 8 when simulated, and all ranks but one."""
    chunk: int | None = None
    """Estimates for each pull and push. 1 is the paper to the letter, and None picks a fast one."""
    wait: float = 0.0
    """Seconds that every worker waits after each rollout."""
    slow_share: float = 0.0
    """The share of the workers, rounded down, that wait a further `slow_wait`."""
    slow_wait: float = 0.1
    barrier: bool = False
    """Synchronous rounds: each worker computes its share of the batch, then waits for the rest."""
    max_staleness: int | None = None
    """Drop estimates that are staler than this."""
    damp_after: float | None = None
    """Weight an estimate of staleness d by min(1, damp_after / d)."""

    def __post_init__(self) -> None:
        check_number("engine.workers", self.workers, least=1, whole=True, optional=True)
        check_number("engine.chunk", self.chunk, least=1, whole=True, optional=True)
        check_number("engine.wait", self.wait, least=0)
        check_number("engine.slow_share", self.slow_share, least=0, most=1)
        check_number("engine.slow_wait", self.slow_wait, least=0)
        check_choice("engine.barrier", self.barrier, (False, True))
        check_number("engine.max_staleness", self.max_staleness, least=0, whole=True, optional=True)
        check_number("engine.damp_after", self.damp_after, above=0, optional=True)


def slow_workers(engine: Engine, workers: int) -> int:
    return math.floor(engine.slow_share * workers + 1e-9)


def waits(engine: Engine, workers: int) -> list[float]:
    """Each worker's wait after a rollout. The slow workers are the last ones."""
    slow = slow_workers(engine, workers)
    return [engine.wait] * (workers - slow) + [engine.wait + engine.slow_wait] * slow


@dataclass(frozen=True, kw_only=True)
class Threads(Engine):
    """Workers are threads of this process. Compiled kernels release the GIL."""


@dataclass(frozen=True, kw_only=True)
class MPI(Engine):
    """Rank 0 is the master, and every other rank a worker. Start the program with `mpiexec`."""


@dataclass(frozen=True, kw_only=True)
class Simulated(Engine):
    """Workers on a virtual clock: exact, repeatable, and cheap in their thousands."""

    duration: float = 0.05
    """The mean virtual seconds that a rollout takes."""
    distribution: str = "uniform"
    """`constant`; `uniform`, within ± `spread` of the mean; or `pareto`, with index `tail`."""
    spread: float = 0.2
    tail: float = 1.5
    delay: float = 0.0
    """Virtual seconds that a message takes, each way."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("engine.duration", self.duration, above=0)
        check_choice("engine.distribution", self.distribution, ("constant", "uniform", "pareto"))
        check_number("engine.spread", self.spread, least=0, below=1)
        check_number("engine.tail", self.tail, above=1)
        check_number("engine.delay", self.delay, least=0)
