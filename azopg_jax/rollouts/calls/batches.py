"""The rollouts of one job, as calls of a Python simulator."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Integer

from azopg_jax.rollouts.base import Actors, Sampled, mean_and_slope
from azopg_jax.rollouts.calls.caller import Arguments, Call
from azopg_jax.rollouts.calls.results import SAMPLES, CallResult, Episode, Failure, Signals, cost_of
from azopg_jax.status import Failures

_INFINITE = Failures(infinite=1)

Recall = Callable[[Arguments], float | Episode | None]


class SimulatorRollouts:
    """It keeps count of its calls.

    `recall` is asked before each. If that gives a result, the call is neither made nor counted.
    """

    def __init__(self, call: Call, recall: Recall = lambda _: None) -> None:
        self._call = call
        self._recall = recall
        self.calls = 0
        self.failures: Failures | None = None
        self.fault: str | None = None

    def call(self, arguments: Arguments) -> CallResult:
        if (known := self._recall(arguments)) is not None:
            return known
        self.calls += 1
        result = self._call(arguments)
        if isinstance(result, Failure):
            self.fault = result.cause
            self.failures = (self.failures or Failures()) + result.failures
        elif not isinstance(result, Signals) and math.isinf(cost_of(result)):
            self.failures = (self.failures or Failures()) + _INFINITE
        return result

    def costs(
        self,
        parameters: Float[np.ndarray, "batch size"],
        states: Float[np.ndarray, "batch n"],
        horizon: float,
        seeds: Integer[np.ndarray, " batch"],
        ceiling: float = math.inf,
    ) -> Float[np.ndarray, " batch"]:
        rows = enumerate(seeds.tolist())
        return np.array([self._cost(parameters[i], states[i], horizon, seed) for i, seed in rows])

    def pairs(
        self,
        parameters: Float[np.ndarray, "*each size"],
        directions: Float[np.ndarray, "batch size"],
        states: Float[np.ndarray, "batch n"],
        radius: float,
        horizon: float,
        seeds: Integer[np.ndarray, " batch"],
    ) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, " batch"]]:
        offsets = radius * directions
        above = parameters + offsets
        below = parameters - offsets
        pairs = []
        for i, seed in enumerate(seeds.tolist()):
            plus = self._cost(above[i], states[i], horizon, seed)
            minus = self._cost(below[i], states[i], horizon, seed)
            pairs.append(mean_and_slope(plus, minus, float(radius)))
        table = np.array(pairs)
        return table[:, 0], table[:, 1]

    def outcomes(
        self,
        parameters: Float[np.ndarray, "batch size"],
        seeds: Integer[np.ndarray, " batch"],
        observations: int,
        most_steps: Integer[np.ndarray | np.integer, ""],
    ) -> Float[np.ndarray, "batch width"]:
        rows = np.zeros((len(seeds), 2 + 2 * observations))
        for i, seed in enumerate(seeds.tolist()):
            state = np.zeros(observations)
            result = self.call(Arguments(parameters[i], state, seed=seed, steps=int(most_steps)))
            assert not isinstance(result, Signals)
            rows[i, 0] = cost_of(result)
            if isinstance(result, Episode) and np.isfinite([result.cost, *result.statistics]).all():
                rows[i, 1:] = result.statistics
            elif isinstance(result, Episode) and math.isinf(result.cost):
                rows[i, 1] = result.statistics[0]
        return rows

    def sampled(
        self,
        actors: Actors,
        seeds: Integer[np.ndarray, " batch"],
        states: Float[np.ndarray, "batch n"],
        longest: Float[np.ndarray, ""] | float,
    ) -> Sampled:
        """`states` give only the number of the policy's inputs."""
        steps = math.ceil(longest) if math.isfinite(longest) else 0
        rows = np.zeros((len(seeds), 2 + SAMPLES * (states.shape[1] + 1)))
        for i, seed in enumerate(seeds.tolist()):
            result = self.call(Arguments(actors.own[i], seed=seed, steps=steps))
            assert not isinstance(result, Signals)
            rows[i, 0] = cost_of(result)
            if isinstance(result, Episode):
                rows[i, 1:] = result.statistics
        return Sampled(rows[:, :1], rows[:, 1], rows[:, 2:].reshape(len(seeds), SAMPLES, -1))

    def _cost(self, parameters: np.ndarray, state: np.ndarray, horizon: float, seed: int) -> float:
        result = self.call(Arguments(parameters, state, float(horizon), seed))
        assert not isinstance(result, Signals)
        return cost_of(result)
