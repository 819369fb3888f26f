"""The cost of given gains from given starts, which is all that some plants can give."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import Rows, Steps, Trials
from azopg_jax.rollouts.base import Numbers, Rollouts, Scalar

_TRIES, _MOST_TRIES = 3, 8
_OUTLIER = 100
"""Times the median deviation."""

StartsDrawn = tuple[Float[np.ndarray, "starts n"], Int[np.ndarray, " starts"]]
"""Initial states, each with its seed."""


@pytree
class Costs:
    def __call__(
        self, rollouts: Rollouts, limits: tuple[Scalar, Scalar], inputs: tuple[Numbers, ...]
    ) -> Rows:
        (gains, states, seeds), (horizon, ceiling) = inputs, limits
        return rollouts.costs(gains, states, horizon, seeds, ceiling)[:, None]


def ask(
    gains: Float[np.ndarray, "count m p"],
    states: Float[np.ndarray, "count n"],
    seeds: Int[np.ndarray, " count"],
    horizon: float,
    ceiling: float = math.inf,
    recorded: bool = False,
) -> Trials:
    return Trials(
        "costs",
        (np.float64(horizon), np.float64(ceiling)),
        (gains, states, seeds),
        recorded=recorded,
    )


def measure(
    gains: Float[np.ndarray, "gains m p"],
    states: Float[np.ndarray, "states n"],
    seeds: Int[np.ndarray, " states"],
    horizon: float,
    ceiling: float = math.inf,
    patient: bool = True,
    repeatable: bool = False,
    recorded: bool = False,
    wanted: Bool[np.ndarray, "gains states"] | bool = True,
) -> Steps[Float[np.ndarray, "gains states"]]:
    """The cost of every gain from every start, where that is `wanted`.

    A crash says nothing about the gain, so that rollout is tried again, and if `patient` so is an
    infinite one. What fails each time does say something, and is left as it is.
    """
    costs = np.full((len(gains), len(states)), math.nan)
    flaky = False
    for tried in range(1 if repeatable else _MOST_TRIES):
        which, where = np.nonzero(wanted & (~np.isfinite(costs) if patient else np.isnan(costs)))
        if not len(which) or (tried >= _TRIES and not flaky):
            break
        rows = yield ask(gains[which], states[where], seeds[where], horizon, ceiling, recorded)
        costs[which, where] = rows[:, 0]
        flaky |= tried > 0 and bool(np.isfinite(rows).any())
    return costs


def mean_and_error(costs: Float[np.ndarray, " count"]) -> tuple[float, float]:
    """With its standard error. A failure makes the mean infinite."""
    if not np.isfinite(costs).all():
        return math.inf, math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        error = costs.std(ddof=1) / math.sqrt(len(costs)) if len(costs) > 1 else math.nan
        return float(costs.mean()), float(error)


def fitness(
    costs: Float[np.ndarray, "gains states"],
) -> tuple[Float[np.ndarray, " gains"], Float[np.ndarray, " gains"]]:
    """For each gain, the share of its rollouts that failed, which counts first, and its cost."""
    finite = np.isfinite(costs)
    with np.errstate(over="ignore"):
        means = np.where(finite, costs, 0).sum(axis=1) / np.maximum(finite.sum(axis=1), 1)
    return 1 - finite.mean(axis=1), np.clip(means, -1e300, 1e300)


def best_of(costs: Float[np.ndarray, "gains states"], ends_with_initial: bool = True) -> int:
    """The first gain has had the most work, so it yields only to the initial one or a clear win."""
    failures, means = fitness(costs)
    best = int(np.lexsort((means, failures))[0])
    if failures[0] > failures[best] or (
        ends_with_initial and not failures[-1] and means[-1] < means[0]
    ):
        return best
    lead, error = mean_and_error(costs[0] - costs[best]) if not failures[0] else (0.0, 0.0)
    return best if lead > 2 * error else 0


def has_outliers(costs: Float[np.ndarray, " count"], tolerance: float) -> bool:
    """As when an episode ends early now and then, which a better gain might prevent."""
    usual = np.median(costs)
    rare = costs - usual > _OUTLIER * np.median(np.abs(costs - usual))
    return bool((costs - usual)[rare].sum() / len(costs) > tolerance * abs(usual))
