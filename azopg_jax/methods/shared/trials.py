"""The cost of given parameters from given initial states, which is all that some plants give."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import Numbers, Rows, Steps, Trials
from azopg_jax.methods.shared import constants
from azopg_jax.rollouts.base import Rollouts, Scalar

Sample = tuple[Float[np.ndarray, "samples n"], Int[np.ndarray, " samples"]]
"""Initial states, each with its seed."""


@pytree
class CostTask:
    def __call__(
        self, rollouts: Rollouts, limits: tuple[Scalar, Scalar], inputs: tuple[Numbers, ...]
    ) -> Rows:
        parameters, states, seeds = inputs
        horizon, ceiling = limits
        return rollouts.costs(parameters, states, horizon, seeds, ceiling)[:, None]


def ask(
    parameters: Float[np.ndarray, "count size"],
    states: Float[np.ndarray, "count n"],
    seeds: Int[np.ndarray, " count"],
    horizon: float,
    ceiling: float = math.inf,
    recorded: bool = False,
) -> Trials:
    limits = np.float64(horizon), np.float64(ceiling)
    return Trials("costs", limits, (parameters, states, seeds), recorded=recorded)


def measure(
    parameters: Float[np.ndarray, "candidates size"],
    states: Float[np.ndarray, "samples n"],
    seeds: Int[np.ndarray, " samples"],
    horizon: float,
    ceiling: float = math.inf,
    retry_infinite: bool = True,
    repeatable: bool = False,
    recorded: bool = False,
    wanted: Bool[np.ndarray, "candidates samples"] | bool = True,
) -> Steps[Float[np.ndarray, "candidates samples"]]:
    """The cost of every candidate from every initial state, where that is `wanted`.

    A crash says nothing about the parameters, so that rollout is tried again. One that fails each
    time does say something, and is left as it is.
    """
    costs = np.full((len(parameters), len(states)), math.nan)
    flaky = False
    for tried in range(1 if repeatable else constants.MAX_TRIES):
        missing = ~np.isfinite(costs) if retry_infinite else np.isnan(costs)
        rows, columns = np.nonzero(wanted & missing)
        if not len(rows) or (tried >= constants.TRIES and not flaky):
            break
        inputs = parameters[rows], states[columns], seeds[columns]
        found = yield ask(*inputs, horizon, ceiling, recorded)
        costs[rows, columns] = found[:, 0]
        if tried and np.isfinite(found).any():
            flaky = True
    return costs
