"""The rollouts of one job, as calls of a Python simulator."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Integer

from azopg_jax.rollouts.calls.caller import Call, Loss
from azopg_jax.rollouts.episodes.actions import Episode
from azopg_jax.status import Failures

_INFINITE = Failures(infinite=1)


class SimulatorRollouts:
    """It keeps count of its calls.

    `recall` is asked before each. If that gives a cost, the call is neither made nor counted.
    """

    def __init__(self, call: Call, recall: Callable[..., float | None] = lambda *_: None) -> None:
        self._call, self._recall = call, recall
        self.calls = 0
        self.failures: Failures | None = None
        self.fault: str | None = None

    def costs(
        self,
        gains: Float[np.ndarray, "batch m p"],
        states: Float[np.ndarray, "batch n"],
        horizon: float,
        seeds: Integer[np.ndarray, " batch"],
        ceiling: float = math.inf,
    ) -> Float[np.ndarray, " batch"]:
        calls = enumerate(seeds.tolist())
        return np.array([self._cost(gains[i], states[i], horizon, seed) for i, seed in calls])

    def pairs(
        self,
        gains: Float[np.ndarray, "*each m p"],
        directions: Float[np.ndarray, "batch m p"],
        states: Float[np.ndarray, "batch n"],
        radius: float,
        horizon: float,
        seeds: Integer[np.ndarray, " batch"],
    ) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, " batch"]]:
        offsets, radius = radius * directions, float(radius)
        above, below, pairs = gains + offsets, gains - offsets, []
        for i, seed in enumerate(seeds.tolist()):
            plus = self._cost(above[i], states[i], horizon, seed)
            minus = self._cost(below[i], states[i], horizon, seed)
            pairs.append(((plus + minus) / 2, (plus - minus) / (2 * radius)))
        table = np.array(pairs)
        return table[:, 0], table[:, 1]

    def outcomes(
        self, gains: Float[np.ndarray, "batch m p"], seeds: Integer[np.ndarray, " batch"], n: int
    ) -> Float[np.ndarray, "batch width"]:
        rows = np.zeros((len(seeds), 2 + 2 * n))
        for row, gain, seed in zip(rows, gains, seeds.tolist(), strict=True):
            row[0] = cost = self._cost(gain, np.zeros(n), 0.0, seed)
            if isinstance(cost, Episode) and np.isfinite(cost.seen).all():
                row[1:] = cost.seen
        return rows

    def _cost(self, gain: np.ndarray, state: np.ndarray, horizon: float, seed: int) -> float:
        if (known := self._recall(gain, state, float(horizon), seed)) is not None:
            return known
        self.calls += 1
        cost = self._call(gain, state, float(horizon), seed)
        if isinstance(cost, Loss):
            self.fault, self.failures = cost.cause, (self.failures or Failures()) + cost.failures
            return math.nan
        if math.isinf(cost):  # A reward of −∞ is a failure too, and no bargain.
            self.failures = (self.failures or Failures()) + _INFINITE
            return math.inf
        return cost
