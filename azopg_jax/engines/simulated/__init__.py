"""Workers on a virtual clock."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from azopg_jax.engines.base import Engine, Team
from azopg_jax.errors import check_choice, check_number
from azopg_jax.traits import Need, PlantTrait

_WORKERS = 8


@dataclass(frozen=True, kw_only=True)
class Simulated(Engine):
    """Workers on a virtual clock: exact, repeatable, and cheap in their thousands.

    >>> import azopg_jax as az
    >>> az.learn(az.mass_spring_damper(1), engine=az.Simulated(workers=64)).clock
    'virtual'

    Args:
        duration: The mean virtual seconds that a rollout takes.
        distribution: Of those durations: `constant`, `uniform` or `pareto`.
        spread: Uniform durations lie within this share of the mean.
        tail: The index of Pareto's distribution.
        delay: Virtual seconds that a message takes, each way.
    """

    clock = "virtual"

    duration: float = 0.05
    distribution: str = "uniform"
    spread: float = 0.2
    tail: float = 1.5
    delay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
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

        return VirtualTeam(self, self.workers or _WORKERS)

    def durations(self, seed: int, version: int) -> Iterator[float]:
        """The seconds that a rollout takes, drawn anew for each job."""
        random = np.random.default_rng([seed, version])
        while True:
            if self.distribution == "uniform":
                factors = random.uniform(1 - self.spread, 1 + self.spread, 4096)
            elif self.distribution == "pareto":
                factors = (1 + random.pareto(self.tail, 4096)) * (1 - 1 / self.tail)
            else:
                factors = np.ones(4096)
            yield from (self.duration * factors).tolist()
