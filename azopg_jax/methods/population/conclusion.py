"""Which gain is returned, and what is said of it."""

import math

import numpy as np

from azopg_jax.methods.base import Conclusion, Steps
from azopg_jax.methods.population.config import CHOICE, FRESH, PopulationConfig
from azopg_jax.methods.population.state import Population, Verdict
from azopg_jax.methods.shared import endings
from azopg_jax.status import Ending

_ENOUGH = 80
_FEWEST = 12
"""The trials that choose a gain and measure it, unless the device makes more at once."""
_TO_CHOOSE = 0.6
"""Their share for the choice. The rest are fresh, since the winner of a choice was lucky."""
_FLAT = (
    "The gains around this one cost the same or more, and a second search from a wide radius found "
    "none that is better by {:.1e} of its cost."
)
_NOISY = Ending(
    "stopped",
    "The cost is too noisy or too rough to show any more progress, or that the gain is optimal. "
    "More method.samples may take a new run further.",
)


def ending(config: PopulationConfig, state: Population) -> Ending | None:
    reason = state.verdict.reason
    if reason == "flat" and config.tolerance < config.info.resolution:
        return endings.limited_by_round_off(config.info.resolution, config.info)
    if reason == "flat":
        return Ending("converged", _FLAT.format(config.allowed(state)))
    if reason == "noisy":
        return _NOISY
    return endings.BY_REASON.get(reason)


def rollouts_wanted(config: PopulationConfig, state: Population, usual: int) -> int:
    each = config.rounds.each
    return max(min(usual, _wanted(config) * each), _FEWEST * each) if state.stochastic else 0


def conclude(
    config: PopulationConfig, state: Population, end: Ending, allowance: float
) -> Steps[Conclusion]:
    point = state.best.point
    found = state.verdict
    if found.reason == "runaway":
        return Conclusion(end, config.info.initial_parameters)
    if not (found.reason or state.stochastic) and len(state.best.costs):
        cost = float(np.nan_to_num(state.best.costs[0], nan=math.inf, posinf=math.inf))
        found = Verdict("", cost, 0.0 if cost < math.inf else math.nan, state.best.constraints)
    elif not found.reason:
        trials = int(min(allowance / config.rounds.each, _wanted(config)))
        point, found = yield from _choose(config, state, trials)
    if math.isinf(found.cost) and end.status == "stopped":
        end = end.adding(
            "The gain fails from some seeds." if state.stochastic else "No cost was finite."
        )
    elif math.isfinite(found.cost) and math.isnan(found.error):
        end = end.adding("Its cost is from only a few rollouts, so may be far off.")
    objective = config.info.objective
    constraints = None
    if objective and len(found.constraints) == len(objective.constraints):
        constraints = dict(zip(objective.constraints, found.constraints.tolist(), strict=True))
        end = endings.with_violations(end, constraints, bool((state.best.constraints <= 0).all()))
    return Conclusion(
        end, config.coordinates.parameters(point), found.cost, found.error, constraints
    )


def _wanted(config: PopulationConfig) -> int:
    return max(_ENOUGH, 4 * config.info.parallelism)


def _choose(
    config: PopulationConfig, state: Population, trials: int
) -> Steps[tuple[np.ndarray, Verdict]]:
    """Among the mean, those of the best generations, and the initial gain."""
    leaders = state.leaders.reshape(-1, 1 + config.d)[:, 1:]
    initial = config.info.initial_parameters
    points = [state.strategy.mean, *leaders, state.best.point, config.coordinates.point(initial)]
    points = list({point.tobytes(): point for point in points}.values())
    while len(points) > 2 and _TO_CHOOSE * trials < 4 * len(points):
        del points[-2]
    if not (count := int(_TO_CHOOSE * trials) // len(points)):
        return state.strategy.mean, Verdict()
    parameters = config.coordinates.all_parameters(np.array(points))
    results = yield from config.rounds.run(parameters, (CHOICE, state.strategy.generation), count)
    best = int(results.fitness(state.margins).order[0])
    left = trials - count * len(points)
    results = yield from config.rounds.run(
        parameters[best, None], (FRESH, state.strategy.generation), left
    )
    return points[best], Verdict("", *results.estimate(0, False), results.constraints[0])
