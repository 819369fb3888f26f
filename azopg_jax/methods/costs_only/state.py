"""How a search stands between two steps. Each part changes only its own share of it."""

import copy
import dataclasses
import math

import jax

from azopg_jax.methods.base import Parameters, Vector
from azopg_jax.methods.costs_only.continuation import Continuation
from azopg_jax.methods.costs_only.descent import Descent
from azopg_jax.methods.costs_only.diagnosis import Diagnosis
from azopg_jax.methods.costs_only.evaluations import StoredEvaluations
from azopg_jax.methods.costs_only.evolution import Evolution
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.space import Space
from azopg_jax.methods.costs_only.termination import Termination


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Search:
    incumbent: Measurement
    """The point that was last measured, at the fidelity as it stands."""
    evaluations: StoredEvaluations
    diagnosis: Diagnosis
    continuation: Continuation
    descent: Descent
    evolution: Evolution

    # The driver's own.
    evolving: bool = False
    evolved_log_cost: float = math.inf
    """At which the evolution strategy last handed back to the descent."""
    improved: bool = False
    """Whether any point has been seen to be better than the first."""
    stalls: int = 0
    termination: Termination = Termination()
    targets: tuple[float, float] = (math.nan, math.nan)
    """The tolerance and the horizon that were asked for."""

    @classmethod
    def at(cls, space: Space, parameters: Parameters) -> "Search":
        point = space.point(parameters)
        return cls(
            Measurement(point),
            StoredEvaluations([]),
            Diagnosis(),
            Continuation(point),
            Descent.at(space, point),
            Evolution.at(space, point),
        )

    @property
    def step_scales(self) -> Vector:
        """How far the stepper that is at work moves each coordinate."""
        return self.evolution.strategy.standard_deviations if self.evolving else self.descent.scales

    def copy(self) -> "Search":
        """For a step to change. Arrays are replaced whole, so they can be shared."""
        own = copy.copy(self)
        for part in ("diagnosis", "continuation", "descent", "evolution"):
            setattr(own, part, copy.copy(getattr(self, part)))
        own.continuation.horizon = copy.copy(self.continuation.horizon)
        return own
