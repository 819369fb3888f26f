"""The function that is being minimised for now, and a gain that has been measured on it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.costs_only.space import Vector

Costs = Float[np.ndarray, " starts"]
Table = Float[np.ndarray, "points starts"]

_TINY = 1e-300


class Objective(NamedTuple):
    """The mean cost over the first `count` starts of a stream, up to the horizon."""

    horizon: float = 1.0
    size: float = 1.0
    """The factor on the initial states."""
    count: int = 1  # type: ignore[assignment]
    offset: float = 0.0
    """Zero while the log of the cost is minimised, and else the scale of its inverse sinh."""
    stream: int = 0
    """The gain is fitted to stream 0. Any other has starts that are new to it."""

    def levels(self, costs: Float[np.ndarray, "*points starts"]) -> Float[np.ndarray, "*points"]:
        """What is minimised. In the log, an unstable gain has a slope of ordinary size."""
        with np.errstate(all="ignore"):
            mean = np.add.reduce(costs, axis=-1) / costs.shape[-1]
            levels = (
                np.arcsinh(mean / self.offset) if self.offset else np.log(np.maximum(mean, _TINY))
            )
        return np.where(np.isfinite(mean), levels, math.inf)


class Measured(NamedTuple):
    point: Vector
    objective: Objective = Objective()
    costs: Costs = np.zeros(0)
    level: float = math.inf

    @classmethod
    def of(cls, point: Vector, objective: Objective, costs: Costs) -> "Measured":
        return cls(point, objective, costs, float(objective.levels(costs)))

    def at(self, point: Vector, costs: Costs) -> "Measured":
        """Another point on the same objective."""
        return Measured.of(point, self.objective, costs)

    def rises(self, costs: Float[np.ndarray, "*points starts"]) -> Float[np.ndarray, "*points"]:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.objective.levels(costs) - self.level)

    def excess_over(self, other: "Measured") -> float:
        """The rise in level, less what the size of the states explains on a linear plant."""
        return self.level - other.level - 2 * math.log(self.objective.size / other.objective.size)

    @property
    def horizon(self) -> float:
        return self.objective.horizon

    @property
    def cost(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.costs.mean())

    @property
    def sound(self) -> bool:
        return self.level < math.inf

    @property
    def unit(self) -> float:
        """The change in the mean cost that changes the level by one."""
        return math.hypot(self.cost, self.objective.offset) or _TINY
