"""How a search stands between two steps. Each part changes only its own share of it."""

import copy
import dataclasses
import math

import jax

from azopg_jax.methods.base import Gain
from azopg_jax.methods.costs_only.continuation import Continuation
from azopg_jax.methods.costs_only.descent import Descent
from azopg_jax.methods.costs_only.diagnosis import Diagnosis
from azopg_jax.methods.costs_only.endings import Verdict
from azopg_jax.methods.costs_only.evaluations import Kept
from azopg_jax.methods.costs_only.evolution import Evolution
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Search:
    here: Measured
    """The gain that was last measured, on the objective as it stands."""
    evaluations: Kept
    diagnosis: Diagnosis
    continuation: Continuation
    descent: Descent
    evolution: Evolution

    # The driver's own.
    evolving: bool = False
    evolved_to: float = math.inf
    """The level at which evolution last handed back to the descent."""
    moved: bool = False
    """Whether any gain has been seen to be better than the first."""
    stalls: int = 0
    verdict: Verdict = Verdict()
    aim: tuple[float, float] = (math.nan, math.nan)
    """The tolerance and the horizon that were asked for."""

    @classmethod
    def at(cls, space: Space, gain: Gain) -> "Search":
        point = space.point(gain)
        steppers = Descent.fresh(space, point), Evolution.at(space, point)
        return cls(Measured(point), Kept([]), Diagnosis(), Continuation(point), *steppers)

    def copy(self) -> "Search":
        """For a step to change. Arrays are replaced whole, so they can be shared."""
        own = copy.copy(self)
        for part in ("diagnosis", "continuation", "descent", "evolution"):
            setattr(own, part, copy.copy(getattr(self, part)))
        own.continuation.horizon = copy.copy(self.continuation.horizon)
        return own
