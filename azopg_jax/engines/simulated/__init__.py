"""Workers on a virtual clock."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from azopg_jax.engines.base import Engine, Team
from azopg_jax.errors import (
    CUSTOM,
    InputError,
    check_choice,
    check_function,
    check_number,
    non_negative,
)
from azopg_jax.traits import Need, PlantTrait

_WORKERS = 8


@dataclass(frozen=True, kw_only=True)
class Simulated(Engine):
    """Workers on a virtual clock: exact, repeatable, and cheap in their thousands.

    >>> import azopg_jax as az
    >>> az.learn(az.mass_spring_damper(1), engine=az.Simulated(workers=64)).clock
    'virtual'

    Args:
        duration: The mean virtual seconds that a rollout takes. Or a function
            `duration(random, worker)`, from a NumPy generator and an index, for each rollout's.
        distribution: Of those durations: `constant`, `uniform` or `pareto`.
        spread: Uniform durations lie within this share of the mean.
        tail: The index of Pareto's distribution.
        delay: Virtual seconds that a message takes, each way.
    """

    clock = "virtual"

    duration: float | Callable[[np.random.Generator, int], float] = 0.05
    distribution: str = "uniform"
    spread: float = 0.2
    tail: float = 1.5
    delay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.duration) or self.duration == CUSTOM:
            self._check_own_duration()
        else:
            check_number("engine.duration", self.duration, above=0)
        check_choice("engine.distribution", self.distribution, ("constant", "uniform", "pareto"))
        check_number("engine.spread", self.spread, least=0, below=1)
        check_number("engine.tail", self.tail, above=1)
        check_number("engine.delay", self.delay, least=0)

    def needs(self) -> list[Need]:
        remedy = "Use engine=threads or engine=processes."
        return [*super().needs(), Need("engine=simulated", PlantTrait.COMPILED, remedy)]

    def team(self) -> Team:
        from azopg_jax.engines.simulated.team import VirtualTeam

        workers = self.workers or _WORKERS
        if callable(self.duration):  # Most faults show at once, so they can be refused.
            durations = self.durations(0, 0)
            for worker in range(workers):
                durations(worker, 1)
        return VirtualTeam(self, workers)

    def durations(self, seed: int, version: int) -> Callable[[int, int], float]:
        """From a worker and the rollouts in its job, to the mean seconds of one."""
        random = np.random.default_rng([seed, version])
        duration = self.duration
        if not callable(duration):
            stream = self._stream(duration, random)
            return lambda worker, rollouts: next(stream)

        def mean(worker: int, rollouts: int) -> float:
            call = "engine.duration", duration, f"for worker {worker}", random, worker
            return sum(non_negative(*call) for _ in range(rollouts)) / rollouts

        return mean

    def _check_own_duration(self) -> None:
        form = "lambda random, worker: random.exponential(0.05)"
        check_function("engine.duration", self.duration, form)
        for key in ("distribution", "spread", "tail"):
            if getattr(self, key) != getattr(Simulated, key):
                raise InputError(f"Your engine.duration draws its own. Leave out engine.{key}.")

    def _stream(self, mean: float, random: np.random.Generator) -> Iterator[float]:
        """One is drawn for each job."""
        while True:
            if self.distribution == "uniform":
                factors = random.uniform(1 - self.spread, 1 + self.spread, 4096)
            elif self.distribution == "pareto":
                factors = (1 + random.pareto(self.tail, 4096)) * (1 - 1 / self.tail)
            else:
                factors = np.ones(4096)
            yield from (mean * factors).tolist()
