"""The function that is being minimised for now, and a point that has been measured on it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Vector

Costs = Float[np.ndarray, " samples"]
CostTable = Float[np.ndarray, "points samples"]

_TINY = 1e-300


class Fidelity(NamedTuple):
    """The mean cost over the first initial states of a stream, up to the horizon."""

    horizon: float = 1.0
    state_scale: float = 1.0
    """The factor on the initial states."""
    n_samples: int = 1
    asinh_scale: float = 0.0
    """Zero while the log of the cost is minimised, and else the scale of its inverse sinh."""
    stream: int = 0
    """The gain is fitted to stream 0. Any other has initial states that are new to it."""

    def log_costs(
        self, costs: Float[np.ndarray, "*points samples"]
    ) -> Float[np.ndarray, "*points"]:
        """What is minimised. In the log, an unstable gain has a slope of ordinary size."""
        with np.errstate(all="ignore"):
            mean = np.add.reduce(costs, axis=-1) / costs.shape[-1]
            if self.asinh_scale:
                logs = np.arcsinh(mean / self.asinh_scale)
            else:
                logs = np.log(np.maximum(mean, _TINY))
        return np.where(np.isfinite(mean), logs, math.inf)


class Measurement(NamedTuple):
    point: Vector
    fidelity: Fidelity = Fidelity()
    costs: Costs = np.zeros(0)
    log_cost: float = math.inf

    @classmethod
    def of(cls, point: Vector, fidelity: Fidelity, costs: Costs) -> "Measurement":
        return cls(point, fidelity, costs, float(fidelity.log_costs(costs)))

    def at(self, point: Vector, costs: Costs) -> "Measurement":
        """Another point at the same fidelity."""
        return Measurement.of(point, self.fidelity, costs)

    def rises(self, costs: Float[np.ndarray, "*points samples"]) -> Float[np.ndarray, "*points"]:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.fidelity.log_costs(costs) - self.log_cost)

    def excess_over(self, other: "Measurement") -> float:
        """The rise of the log cost, less what the size of the states explains on a linear plant."""
        ratio = self.fidelity.state_scale / other.fidelity.state_scale
        return self.log_cost - other.log_cost - 2 * math.log(ratio)

    @property
    def horizon(self) -> float:
        return self.fidelity.horizon

    @property
    def n_samples(self) -> int:
        """Zero until it has been measured."""
        return len(self.costs)

    @property
    def cost(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.costs.mean())

    @property
    def finite(self) -> bool:
        return self.log_cost < math.inf

    @property
    def unit(self) -> float:
        """The derivative of the mean cost by the log cost."""
        return math.hypot(self.cost, self.fidelity.asinh_scale) or _TINY
