"""One generation: candidates are drawn round the mean and ranked, and the strategy is told."""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.population import spreads
from azopg_jax.methods.population.config import CHECK, GENERATION, PopulationConfig
from azopg_jax.methods.population.coordinates import ObservationStatistics
from azopg_jax.methods.population.rounds import WHOLE, Candidate, RoundResults
from azopg_jax.methods.population.state import Population
from azopg_jax.methods.shared import cma

_WARMING_UP = 5
_GROWN = 4.0
"""In so early a generation, observations of this many times the variance that was expected show
that it was drawn too wide to learn from."""
_LEADERS = 3
_CLOSER = 0.3
_MOST_SHRINKINGS = 8


def advance(config: PopulationConfig, state: Population) -> Steps[None]:
    strategy = state.strategy
    pairs, n_seeds = config.sizes(state)
    random = np.random.default_rng([config.info.seed, strategy.generation])
    normals = cma.ask(strategy, random, pairs)
    repair = _within_bounds(config, state, normals)
    stream = (GENERATION, strategy.generation) if strategy.informative else (CHECK, 0)
    parameters = config.coordinates.all_parameters(repair.points)
    results = yield from config.rounds.run(
        parameters, stream, n_seeds, state.worst_seeds, state.most_steps
    )
    fitness = results.fitness(state.margins)
    if state.most_steps < WHOLE:  # Its costs cannot be compared with any that are kept.
        _tell(config, state, normals, fitness, repair, is_flat=False)
        spreads.lengthen(config, state, results, fitness)
        return
    discarded = strategy._replace(generation=strategy.generation + 1)
    if not strategy.informative and _spoils_the_guess(state, results, fitness.order):
        state.strategy = discarded.scaled(_CLOSER)
        return
    if config.info.episodic:
        expected = state.statistics
        observed = spreads.of_generation(expected, results, fitness)
        state.statistics = expected.including(observed)
        if discarded.generation <= _WARMING_UP and _has_grown(expected, observed):
            state.strategy = discarded
            return
    best = int(fitness.order[0])
    _keep_the_best(config, state, results.candidate(best, repair.points[best]), fitness.median_cost)
    _tell(config, state, normals, fitness, repair, _is_flat(config, state, results, fitness))


def _tell(
    config: PopulationConfig,
    state: Population,
    normals: cma.Normals,
    fitness: cma.Fitness,
    repair: cma.Repair,
    is_flat: bool,
) -> None:
    max_sigma = config.coordinates.max_sigma
    widen = not state.strategy.informative
    strategy = cma.tell(state.strategy, normals, fitness, is_flat, repair, max_sigma, widen)
    state.strategy = strategy._replace(mean=strategy.mean.clip(*_bounds(config)))


def is_better(one: Candidate, other: Candidate, margins: np.ndarray | float = 0.0) -> bool:
    """On the same seeds."""
    costs, constraints = map(np.array, zip(other[1:], one[1:], strict=True))
    both = RoundResults(costs, constraints, np.zeros((*costs.shape, 0)))
    return bool(both.fitness(margins).order[0])


def _bounds(config: PopulationConfig) -> tuple[np.ndarray, np.ndarray]:
    return config.coordinates.low, config.coordinates.high


def _within_bounds(config: PopulationConfig, state: Population, normals: cma.Normals) -> cma.Repair:
    """A step that is cut short counts as it then is."""
    coordinates = config.coordinates
    factor = state.strategy.covariance_factor
    wanted = state.strategy.mean + coordinates.changes(
        state.statistics, state.strategy.steps(normals)
    )
    points = wanted.clip(*_bounds(config))
    if not (points == wanted).all():
        cut = coordinates.steps(state.statistics, points - wanted)
        cut = np.linalg.lstsq(factor, cut.T)[0].T if factor.ndim > 1 else cut / factor
        before, after = (np.linalg.norm(x, axis=1, keepdims=True) for x in (normals, normals + cut))
        normals = (normals + cut) * before / np.maximum(after, before)
    return cma.Repair(points, normals)


def _spoils_the_guess(state: Population, results: RoundResults, order: np.ndarray) -> bool:
    """Whether the initial gain leads them all, by more than the best leads the middle one.

    Then it is a good one, and steps this long would lose it.
    """
    own = state.best.costs[: results.costs.shape[1]]
    best, middle = order[[0, len(order) // 2]]
    if state.strategy.generation >= _MOST_SHRINKINGS or not np.isfinite(own).all():
        return False
    if (state.best.constraints > 0).any():
        return False
    failure_rates, _, means = results.fitness()
    return bool(failure_rates[best] or means[best] - own.mean() > abs(means[middle] - means[best]))


def _has_grown(before: ObservationStatistics, after: ObservationStatistics) -> bool:
    known = (before.variance > 0) & (after.steps > 0)
    spread = after.variance + (after.mean - before.mean) ** 2
    return bool(known.any() and np.mean(spread[known] / before.variance[known]) > _GROWN)


def _is_flat(
    config: PopulationConfig, state: Population, results: RoundResults, fitness: cma.Fitness
) -> bool:
    if fitness.median_cost == math.inf:
        return False
    share = config.alike(state)
    values = results.constraints[fitness.better_half] + state.margins
    # Where nothing meets a constraint, it is that which the search is still lowering.
    compared = [fitness.costs[fitness.better_half], *values.T[values.min(axis=0) > 0]]
    collapsed = state.strategy.standard_deviations.max() < config.info.round_off
    return bool(collapsed or all(np.ptp(x) <= share * np.abs(x).min() for x in compared))


def _keep_the_best(
    config: PopulationConfig, state: Population, first: Candidate, median_cost: float
) -> None:
    if not config.info.seeded:
        first = first._replace(costs=first.costs[:1])
        state.best = first if is_better(first, state.best) else state.best
    elif len(first.constraints):  # The mean misses a constraint that holds it every other time.
        if (first.constraints + state.margins <= 0).all():
            latest = np.hstack([median_cost, first.point, state.leaders])
            state.leaders = latest[: _LEADERS * (1 + config.d)]
    elif median_cost < math.inf:
        rows = np.vstack(
            [state.leaders.reshape(-1, 1 + config.d), [median_cost, *state.strategy.mean]]
        )
        state.leaders = rows[np.argsort(rows[:, 0], kind="stable")[:_LEADERS]].ravel()
