"""Which gain is returned, and what is said of it."""

import math

import numpy as np

from azopg_jax.methods.base import Conclusion, Steps
from azopg_jax.methods.population import verification
from azopg_jax.methods.population.config import CHOICE, FRESH, PopulationConfig
from azopg_jax.methods.population.state import Population, Verdict
from azopg_jax.methods.shared import endings
from azopg_jax.methods.shared.constants import NOISY_TOLERANCE_FACTOR
from azopg_jax.methods.shared.final_check.check import Outcome
from azopg_jax.methods.shared.statistics import estimate, exactly
from azopg_jax.status import Ending

_ENOUGH = 160
_FEWEST = 12
"""The trials that choose a gain and measure it, unless the device makes more at once."""
_TO_CHOOSE = 0.6
"""Their share for the choice. The rest are fresh, since the winner of a choice was lucky."""
_NOISY = Ending(
    "stopped",
    "The cost is too noisy or too rough to show any more progress, or that the gain is optimal. "
    "More method.samples may take a new run further.",
)


def ending(config: PopulationConfig, state: Population) -> Ending | None:
    reason = state.verdict.reason
    is_minimum = reason in (Outcome.SMOOTH, Outcome.ROUGH)
    if is_minimum and config.tolerance < config.info.resolution:
        return endings.limited_by_round_off(config.info.resolution, config.info)
    if reason == "noisy":
        return _NOISY
    loose = config.info.seeded and not config.strict
    bound = config.tolerance * (NOISY_TOLERANCE_FACTOR if loose else 1)
    return endings.for_reason(reason, bound) if reason else None


def rollouts_wanted(config: PopulationConfig, state: Population, usual: int) -> int:
    each = config.rounds.each
    if not config.info.seeded:
        return wanted if (wanted := _to_find_idle(config)) <= usual else 0
    return max(min(usual, _wanted(config) * each), _FEWEST * each)


def conclude(
    config: PopulationConfig, state: Population, end: Ending, allowance: float
) -> Steps[Conclusion]:
    parameters = state.parameters
    found = state.verdict
    if found.reason == "runaway":
        return Conclusion(end, config.info.initial_parameters)
    if not found.reason and config.info.seeded:
        trials = int(min(allowance / config.rounds.each, _wanted(config)))
        point, found = yield from _choose(config, state, trials)
        parameters = config.coordinates.parameters(point)
    elif not found.reason and len(state.best.costs):
        found = Verdict("", *exactly(state.best.costs[0]), state.best.constraints)
        if allowance >= _to_find_idle(config) and math.isfinite(found.cost):
            reset, idle = yield from verification.without_idle(config, state, parameters)
            parameters = reset.parameters
            found = Verdict("", *exactly(reset.cost), reset.values[1:], idle=np.flatnonzero(idle))
    if math.isinf(found.cost) and end.status == "stopped":
        end = end.adding(
            "The gain fails from some seeds." if config.info.seeded else "No cost was finite."
        )
    objective = config.info.objective
    constraints = None
    if objective and len(found.constraints) == len(objective.constraints):
        constraints = dict(zip(objective.constraints, found.constraints.tolist(), strict=True))
        end = endings.with_violations(end, constraints, bool((state.best.constraints <= 0).all()))
    if config.info.seeded:
        end = endings.from_fresh_seeds(end, found.cost, found.error, found.n_seeds)
    named = tuple(found.idle.tolist())
    return Conclusion(end, parameters, found.cost, found.error, constraints, named)


def _to_find_idle(config: PopulationConfig) -> int:
    return (3 * config.d + 1) * config.rounds.each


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
    each = int(_TO_CHOOSE * trials) // len(points)
    if (count := each - len(state.worst_seeds)) < 1:
        return state.strategy.mean, Verdict()
    parameters = config.coordinates.all_parameters(np.array(points))
    generation = state.strategy.generation
    results = yield from config.rounds.run(
        parameters, (CHOICE, generation), count, state.worst_seeds
    )
    # The margins change a little at each check, which must not rule out all but the guess.
    best = int(results.fitness(state.margins / 2).order[0])
    left = trials - each * len(points)
    results = yield from config.rounds.run(parameters[best, None], (FRESH, generation), left)
    return points[best], Verdict("", *estimate(results.costs[0]), results.constraints[0], left)
