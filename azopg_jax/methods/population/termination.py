"""Now and then the search checks its progress, and goes on, tries harder, or ends.

It has converged when its gains all cost the same, and a second search, begun wide round the best
gain, comes to rest with nothing better.
"""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.population.config import CHECK, FRESH, PopulationConfig
from azopg_jax.methods.population.generation import is_better
from azopg_jax.methods.population.state import Candidate, Population, Verdict
from azopg_jax.methods.shared.statistics import fitness, has_outliers, mean_and_error
from azopg_jax.status import WITHOUT_BOUND

_PROGRESS = 0.25
"""The share of the tolerance that counts as progress."""
_PATIENCE = 3
"""The stalls at the largest resampling factor after which the search has given what it can."""
_MOST_RETRIES = 7
_NARROWER = 0.3
_IDLE_GENERATIONS = 40
_NEAR_A_BOUND = 2.0
_FIRST_SEEDS = 2
_FRESH_SEEDS = 64
_MARGIN = 1.5
"""Times the violation of a constraint on fresh seeds."""


def begin(config: PopulationConfig, state: Population) -> Steps[None]:
    """The initial gain shows the sizes of the observations, and whether the seed matters."""
    count = max(_FIRST_SEEDS, 2 * config.sizes(state)[1]) if config.info.seeded else 1
    results = yield from config.rounds.run(
        config.coordinates.parameters(state.strategy.mean)[None], (CHECK, 0), count
    )
    state.best = results.candidate(0, state.strategy.mean)
    state.first_cost = results.estimate(0, False)[0]
    state.strategy = state.strategy._replace(median_cost=state.first_cost)
    if config.info.episodic:
        state.statistics = results.observed_in(np.zeros(1, int))
    if np.isnan(results.costs).all() and not config.rounds.compiled:
        state.verdict = Verdict("broken")


def is_due(config: PopulationConfig, state: Population) -> bool:
    window = config.window(state)
    return state.strategy.generation - state.last_check >= window or _is_flat(config, state)


def check(config: PopulationConfig, state: Population) -> Steps[None]:
    flat = _is_flat(config, state)
    state.last_check = state.strategy.generation
    if not state.strategy.informative:
        if state.strategy.generation > _IDLE_GENERATIONS:
            yield from _end(
                config, state, "constant" if state.strategy.median_cost < math.inf else "infinite"
            )
        return
    best, best_at_last_check, best_before_restart = yield from _measure(config, state)
    # With many entries the mean arrives long before the gains around it do.
    closing = state.strategy.median_cost < state.median_cost_at_last_check - config.alike(
        state
    ) * abs(state.strategy.median_cost)
    state.median_cost_at_last_check = math.nan if state.stochastic else state.strategy.median_cost
    if fitness(state.best.costs[None])[1][0] < -WITHOUT_BOUND * (abs(state.first_cost) or 1):
        state.verdict = Verdict("runaway")
    elif flat:
        yield from _come_to_rest(config, state, best, best_before_restart)
    elif (
        closing
        or best_at_last_check is None
        or _leads(state, best, best_at_last_check, _PROGRESS * config.tolerance)
    ):
        state.stalls = 0
    else:
        yield from _stall(config, state)


def _is_flat(config: PopulationConfig, state: Population) -> bool:
    return (
        state.strategy.informative and state.strategy.flat_generations >= config.window(state) // 2
    )


def _measure(
    config: PopulationConfig, state: Population
) -> Steps[tuple[Candidate, Candidate | None, Candidate | None]]:
    """The current best, the last check's best and the best before the restart, on common seeds."""
    best = [_on_its_bounds(config, state), state.strategy.mean, state.best_at_last_check]
    listed = [point for point in (*best, state.best.point, state.best_before_restart) if len(point)]
    points = list({point.tobytes(): point for point in listed}.values())
    parameters = config.coordinates.all_parameters(np.array(points))
    results = yield from config.rounds.run(parameters, (CHECK, 0), config.check_seeds(state))
    ranked = {
        points[i].tobytes(): results.candidate(i, points[i])
        for i in results.fitness(state.margins).order.tolist()
    }
    best_at_last_check = ranked.get(state.best_at_last_check.tobytes())
    best_before_restart = ranked.get(state.best_before_restart.tobytes())
    first = next(found for key, found in ranked.items() if key in map(np.ndarray.tobytes, best))
    state.best = next(iter(ranked.values()))
    state.best_at_last_check = first.point
    return first, best_at_last_check, best_before_restart


def _leads(state: Population, one: Candidate, other: Candidate, share: float) -> bool:
    """Significantly, and by more than that share of its cost or of a violated constraint."""
    if not is_better(one, other, state.margins):
        return False
    both = np.isfinite(one.costs) & np.isfinite(other.costs)
    if np.isfinite(one.costs).sum() > np.isfinite(other.costs).sum():
        return True
    if (one.constraints + state.margins > 0).any():
        change = np.abs(one.constraints - other.constraints)
        return bool((change > share * np.abs(one.constraints)).any())
    reduction, error = mean_and_error(other.costs[both] - one.costs[both])
    # The mean violates a constraint that holds it about as often as not.
    reduction = abs(reduction) if (other.constraints + state.margins > 0).any() else reduction
    return bool(reduction > share * abs(one.costs[both].mean()) + np.nan_to_num(error))


def _on_its_bounds(config: PopulationConfig, state: Population) -> np.ndarray:
    """The mean of the points comes near a bound that holds it, but never to it."""
    coordinates = config.coordinates
    lengths = state.strategy.standard_deviations
    reach = _NEAR_A_BOUND * np.abs(coordinates.changes(state.statistics, lengths))
    point = state.strategy.mean
    for bound, given in zip((coordinates.low, coordinates.high), coordinates.given, strict=True):
        point = np.where(given & (np.abs(state.strategy.mean - bound) <= reach), bound, point)
    return point


def _come_to_rest(
    config: PopulationConfig,
    state: Population,
    best: Candidate,
    best_before_restart: Candidate | None,
) -> Steps[None]:
    if best_before_restart and not _leads(
        state, state.best, best_before_restart, config.allowed(state)
    ):
        yield from _end(config, state, "flat")
    elif not _leads(state, state.best, best, config.allowed(state)):
        state.best_before_restart = state.best.point
        _restart(config, state)
    elif state.retries < _MOST_RETRIES:  # It has seen a better basin than the one that it is in.
        state.best_before_restart = np.zeros(0)
        state.retries = state.retries + 1
        _restart(config, state, _NARROWER**state.retries)
    else:
        yield from _end(config, state, "noisy")


def _restart(config: PopulationConfig, state: Population, share: float = 1.0) -> None:
    state.strategy = state.strategy._replace(
        mean=state.best.point,
        covariance_factor=share * config.initial_factor,
        path=np.zeros(config.d),
        flat_generations=0,
    )
    state.best_at_last_check = np.zeros(0)
    state.stalls = 0


def _stall(config: PopulationConfig, state: Population) -> Steps[None]:
    at_the_most = state.resampling_factor >= config.max_resampling_factor
    state.stalls = state.stalls + 1 if at_the_most else 0
    state.resampling_factor = min(2 * state.resampling_factor, config.max_resampling_factor)
    if state.stalls >= _PATIENCE:
        failing = not (
            np.isfinite(state.best.costs).all() and state.strategy.median_cost < math.inf
        )
        yield from _end(config, state, "failing" if failing else "noisy")


def _end(config: PopulationConfig, state: Population, reason: str) -> Steps[None]:
    """Unless seeds that the gain was not fitted to show that there is more to do."""
    count = max(_FRESH_SEEDS, 2 * config.check_seeds(state), config.parallelism(state))
    count = count if config.info.seeded else 1
    parameters = config.coordinates.parameters(state.best.point)[None]
    results = yield from config.rounds.run(parameters, (FRESH, state.strategy.generation), count)
    costs = results.costs[0]
    constraints = results.constraints[0]
    finite = np.isfinite(costs).all()
    met = (state.best.constraints + state.margins <= 0).all()
    unforeseen = not state.stochastic and results.varies
    missed = met and (constraints > 0).any() and state.stochastic
    unreliable = reason == "flat" and (not finite or has_outliers(costs, config.tolerance))
    if unforeseen or ((unreliable or missed) and state.retries < _MOST_RETRIES):
        state.margins = state.margins + _MARGIN * np.nan_to_num(constraints, posinf=0).clip(0)
        growth = 2 if state.stochastic else 1
        state.resampling_factor = min(
            growth * state.resampling_factor, config.max_resampling_factor
        )
        state.stochastic = True
        state.best_before_restart = np.zeros(0)
        state.retries = state.retries + 1
        _restart(config, state)
        return
    reason = reason if not unreliable else "noisy" if finite else "failing"
    state.verdict = Verdict(reason, *results.estimate(0, not config.info.seeded), constraints)
