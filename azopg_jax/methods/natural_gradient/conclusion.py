"""Which parameters are returned, and what is said of them."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Conclusion, Parameters, ProblemInfo, Steps
from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.shared import cma, endings, statistics
from azopg_jax.status import Ending

Values = Float[np.ndarray, "seeds outputs"]
Measure = Callable[[Parameters, int, int], Steps[Values]]
"""From parameters, a stream of seeds and their number."""

FIRST, _CHOICE, _FRESH = range(3)
"""Streams of seeds."""
LEVEL = Ending(
    "stopped",
    "The cost has levelled off. Calls cannot show a minimum among so many weights, so none is "
    "claimed. A larger method.population may take a new run further.",
)
CONSTANT = Ending(
    "stopped", "No change of the weights changes the cost. Check that the plant uses the action."
)


def conclude(
    info: ProblemInfo, measure: Measure, candidates: list[Parameters], ending: Ending, trials: int
) -> Steps[Conclusion]:
    """The candidates are in order of preference, and end with the initial parameters."""
    finite = [each for each in candidates if np.isfinite(each).all()]
    candidates = list({each.tobytes(): each for each in finite}.values())
    is_random = info.seeded or info.timed
    while len(candidates) > 2 and constants.CHOICE_SHARE * trials < 4 * len(candidates):
        del candidates[-2]
    count = int(constants.CHOICE_SHARE * trials) // len(candidates)
    if count < 1:
        return Conclusion(ending, candidates[0])
    count = count if is_random else 1
    tables = []
    for candidate in candidates:
        tables.append((yield from measure(candidate, _CHOICE, count)))
    table = np.array(tables)
    failure_rates, means = statistics.fitness(table[..., 0])
    worst = table[..., 1:].max(axis=1)
    best = int(cma.Fitness(failure_rates, cma.violations(worst), means).order[0])

    values = table[best]
    cost, error = statistics.exactly(values[0, 0])
    if is_random:
        values = yield from measure(candidates[best], _FRESH, trials - count * len(candidates))
        cost, error = statistics.estimate(values[:, 0])
        ending = endings.from_fresh_seeds(ending, cost, error, len(values))
    if math.isinf(cost) and ending.status == "stopped":
        ending = (
            ending.adding("Some of its rollouts fail.")
            if failure_rates[best] < 1
            else _none_finite(table)
        )
    constraints = None
    if info.objective:
        limits = values[:, 1:].max(axis=0).tolist()
        constraints = dict(zip(info.objective.constraints, limits, strict=True))
        ending = endings.with_violations(ending, constraints, bool((worst[best] <= 0).all()))
    return Conclusion(ending, candidates[best], cost, error, constraints)


def _none_finite(table: Float[np.ndarray, "candidates seeds outputs"]) -> Ending:
    return endings.BY_REASON["broken" if np.isnan(table[..., 0]).all() else "infinite"]
