"""Now and then the search checks its progress, and goes on, tries harder, or ends.

Once its gains all cost the same, it begins again wide round the best one, for a better basin. If
that comes to rest with nothing better, the final check has the last word.
"""

import math

import numpy as np

from azopg_jax.methods.base import Parameters, Steps
from azopg_jax.methods.population import spreads, verification
from azopg_jax.methods.population.config import CHECK, FRESH, PopulationConfig
from azopg_jax.methods.population.generation import is_better
from azopg_jax.methods.population.rounds import WHOLE, Candidate
from azopg_jax.methods.population.state import Population, Verdict
from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES
from azopg_jax.methods.shared.final_check.check import Outcome
from azopg_jax.methods.shared.statistics import (
    estimate,
    exactly,
    fitness,
    has_outliers,
    mean_and_error,
)
from azopg_jax.status import PLUNGE

_PROGRESS = 0.25
"""The share of the tolerance that counts as progress."""
_PATIENCE = 3
"""The stalls at the largest resampling factor after which the search has given what it can."""
_MOST_RETRIES = 7
_NARROWER = 0.3
_IDLE_GENERATIONS = 40
_NEAR_A_BOUND = 2.0
_FIRST_SEEDS = 2
_COMPILED_FRESH_SEEDS = 1024
_FRESH_SHARE = 0.05
"""Of a budget."""
_MARGIN = 1.5
"""Times the violation of a constraint on fresh seeds."""


def begin(config: PopulationConfig, state: Population) -> Steps[None]:
    """The initial gain shows the sizes of the observations."""
    count = max(_FIRST_SEEDS, 2 * config.sizes(state)[1]) if config.info.seeded else 1
    parameters = config.coordinates.parameters(state.strategy.mean)
    yield from verification.update_margins(config, state)
    results = yield from config.rounds.run(parameters[None], (CHECK, 0), count, state.worst_seeds)
    state.best = results.candidate(0, state.strategy.mean)
    state.first_cost = mean_and_error(results.costs[0])[0]
    state.strategy = state.strategy._replace(median_cost=state.first_cost)
    if config.info.episodic:
        state.statistics, state.most_steps = yield from spreads.at_first(
            config, parameters, results
        )
    if np.isnan(results.costs).all() and not config.rounds.compiled:
        state.verdict = Verdict("broken")


def is_due(config: PopulationConfig, state: Population) -> bool:
    if state.most_steps < WHOLE:
        return False
    window = config.window(state)
    return state.strategy.generation - state.last_check >= window or _is_flat(config, state)


def check(config: PopulationConfig, state: Population) -> Steps[None]:
    flat = _is_flat(config, state)
    state.last_check = state.strategy.generation
    if not state.strategy.informative:
        if state.strategy.generation > _IDLE_GENERATIONS:
            finite = state.strategy.median_cost < math.inf
            yield from _end(config, state, "constant" if finite else "infinite")
        return
    if not state.retries:  # After that, the margins are those that fresh seeds have asked for.
        yield from verification.update_margins(config, state)
    best, best_at_last_check, best_before_restart = yield from _measure(config, state)
    # With many entries the mean arrives long before the gains around it do.
    median = state.strategy.median_cost
    closing = median < state.median_cost_at_last_check - config.alike(state) * abs(median)
    state.median_cost_at_last_check = math.nan if config.info.seeded else median
    cost = float(fitness(state.best.costs[None])[1][0])
    if cost < -PLUNGE * (abs(state.first_cost) or 1) and (
        yield from verification.runs_away(config, state)
    ):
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
    if config.info.seeded and config.rounds.constraints:
        best += list(state.leaders.reshape(-1, 1 + config.d)[:1, 1:])
    listed = [point for point in (*best, state.best.point, state.best_before_restart) if len(point)]
    points = list({point.tobytes(): point for point in listed}.values())
    parameters = config.coordinates.all_parameters(np.array(points))
    count = config.check_seeds(state)
    results = yield from config.rounds.run(parameters, (CHECK, 0), count, state.worst_seeds)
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
        yield from _verify(config, state, is_flat=True)
    elif not _leads(state, state.best, best, config.allowed(state)):
        state.best_before_restart = state.best.point
        _restart(config, state)
    elif state.retries < _MOST_RETRIES:  # It has seen a better basin than the one that it is in.
        state.best_before_restart = np.zeros(0)
        state.retries = state.retries + 1
        _restart(config, state, _NARROWER**state.retries)
    else:
        yield from _verify(config, state, is_flat=False)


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
        if failing or not config.rounds.compiled:
            yield from _end(config, state, "failing" if failing else "noisy")
        else:
            yield from _verify(config, state, is_flat=False)


def _verify(config: PopulationConfig, state: Population, is_flat: bool) -> Steps[None]:
    result = yield from verification.check(config, state)
    parameters = verification.all_parameters(config, result.found.parameters[None])[0]
    moved = not np.array_equal(parameters, config.coordinates.parameters(state.best.point))
    state.best = state.best._replace(point=config.coordinates.point(parameters))
    reason: str = result.outcome
    # Without a search of its own, the check cannot speak for a cost that is not smooth.
    unsearched = result.outcome == Outcome.ROUGH and config.info.episodic and not is_flat
    if unsearched or (result.outcome == Outcome.UNPROVEN and config.info.seeded):
        reason = "noisy"
    if reason == Outcome.UNPROVEN and moved and state.retries < _MOST_RETRIES:
        state.best = Candidate(state.best.point, result.found.samples, result.found.values[1:])
        state.best_before_restart = np.zeros(0)
        state.retries += 1
        _restart(config, state, _NARROWER)
        return
    yield from _end(config, state, reason, parameters)
    if state.verdict.reason:
        state.verdict = state.verdict._replace(idle=config.info.free[result.idle])


def _end(
    config: PopulationConfig, state: Population, reason: str, parameters: Parameters | None = None
) -> Steps[None]:
    """Unless seeds that the gain was not fitted to show that there is more to do."""
    if parameters is None:
        parameters = config.coordinates.parameters(state.best.point)
    count = 1
    if config.info.seeded:
        wanted = _COMPILED_FRESH_SEEDS if config.rounds.compiled else 2 * config.check_seeds(state)
        count = max(config.affordable(wanted, _FRESH_SHARE), RARE_EVENT_SAMPLES)
    stream = FRESH, state.strategy.generation
    results = yield from config.rounds.run(parameters[None], stream, count)
    costs = results.costs[0]
    constraints = results.constraints[0]
    finite = np.isfinite(costs).all()
    met = (state.best.constraints + state.margins <= 0).all()
    missed = met and (constraints > 0).any() and config.info.seeded
    # An episode that fails now and then is a stair, which a few seeds take for a plateau.
    rare = (
        reason == Outcome.ROUGH and config.info.episodic and has_outliers(costs, config.tolerance)
    )
    unreliable = rare or (reason in (Outcome.SMOOTH, Outcome.ROUGH) and not finite)
    if (unreliable or missed) and state.retries < _MOST_RETRIES:
        state.margins = state.margins + _MARGIN * np.nan_to_num(constraints, posinf=0).clip(0)
        state.resampling_factor = min(2 * state.resampling_factor, config.max_resampling_factor)
        state.best_before_restart = np.zeros(0)
        state.retries += 1
        _restart(config, state)
        return
    if unreliable:
        reason = "noisy" if finite else "failing"
    cost, error = estimate(costs) if config.info.seeded else exactly(costs[0])
    state.parameters = parameters
    state.verdict = Verdict(reason, cost, error, constraints, count)
