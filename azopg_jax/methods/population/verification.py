"""The shared final check on a population's rollouts, and the margins that it keeps to."""

import dataclasses
import math

import numpy as np

from azopg_jax.methods.base import Parameters, Points, Steps, with_entries
from azopg_jax.methods.population.config import FINAL_CHECK, MARGINS, PopulationConfig
from azopg_jax.methods.population.state import Population
from azopg_jax.methods.shared import constants, statistics
from azopg_jax.methods.shared.final_check import check as final_check
from azopg_jax.methods.shared.final_check.check import CheckResult, Outcome
from azopg_jax.methods.shared.final_check.claim import CallCache, Claim, Measure, Measured

_COMPILED_SEEDS = 256
_MOST_SEEDS = 4096
_PLATEAU_SEEDS = 8
"""Of the check: at first in a kernel; at most; and for a simulator whose costs are all alike."""
_CHECK_SHARE = 0.15
"""Of a budget, for one stencil."""
_CHEAP_DIMENSION = 64
_MARGIN_SEEDS = 256
_MARGIN_SHARE = 0.02


def check(config: PopulationConfig, state: Population) -> Steps[CheckResult]:
    """Of the best point. The sample of seeds grows until its minimum can stand for that of all."""
    claim = _claim(config, state, config.coordinates.parameters(state.best.point))
    if not config.info.seeded:
        return (yield from final_check.check(claim, _measure(config, state, 1)))
    stencil = 4 * config.d + min(config.d, claim.max_dimension) ** 2 // 2 + 4
    most = max(config.affordable(_MOST_SEEDS, _CHECK_SHARE / stencil), constants.RARE_EVENT_SAMPLES)
    count = min(_COMPILED_SEEDS if config.rounds.compiled else constants.RARE_EVENT_SAMPLES, most)
    if not config.rounds.compiled:
        (centre,) = yield from _measure(config, state, count)(claim.parameters[None])
        count = count if np.ptp(centre.samples) else _PLATEAU_SEEDS
    while True:
        result = yield from final_check.check(claim, _measure(config, state, count))
        allowed = claim.tolerance * abs(result.found.cost)
        loss = constants.SAMPLING_LOSS_FACTOR * result.sampling_loss
        if not (result.is_minimum and loss > allowed):
            return result
        if count >= most:
            return result._replace(outcome=Outcome.UNPROVEN)
        count = math.ceil(min(2 * count * loss / (allowed or math.ulp(0)), most))
        claim = dataclasses.replace(claim, parameters=result.found.parameters)


def runs_away(config: PopulationConfig, state: Population) -> Steps[bool]:
    claim = _claim(config, state, config.coordinates.parameters(state.best.point))
    measure = _measure(config, state, config.check_seeds(state))
    return (yield from final_check.runs_away(claim, measure))


def without_idle(
    config: PopulationConfig, state: Population, parameters: Parameters
) -> Steps[tuple[Measured, np.ndarray]]:
    """Where there are no seeds. It takes at most 3d + 1 trials."""
    calls = CallCache(_claim(config, state, parameters), _measure(config, state, 1))
    centre = yield from calls.one(calls.claim.parameters)
    found, idle = yield from final_check.without_idle(calls, centre)
    return found, idle & (found.parameters != centre.parameters)


def all_parameters(config: PopulationConfig, entries: Points) -> Points:
    return with_entries(config.info.initial_parameters, config.info.free, entries)


def update_margins(config: PopulationConfig, state: Population) -> Steps[None]:
    """A generation's few seeds would miss a rare event, so the worst of many are kept for it."""
    if not (config.info.seeded and config.rounds.constraints):
        return
    seeds = config.rounds.seeds((MARGINS, 0), config.affordable(_MARGIN_SEEDS, _MARGIN_SHARE))
    parameters = config.coordinates.parameters(state.strategy.mean)
    (rows,) = yield from config.rounds.table(parameters[None], seeds)
    if np.isfinite(rows[:, 0]).all():
        state.worst_seeds = np.unique(seeds[rows[:, 1:].argmax(axis=0)])
        state.margins = statistics.tail_margins(rows[:, 1:])


def _claim(config: PopulationConfig, state: Population, parameters: Parameters) -> Claim:
    info = config.info
    loose = info.seeded and not config.strict
    claim = Claim(
        parameters=parameters[info.free],
        guess=info.initial_parameters[info.free],
        bounds=info.limits[:, info.free],
        logarithmic=info.objective.logarithmic if info.objective else False,
        tolerance=config.tolerance * (constants.NOISY_TOLERANCE_FACTOR if loose else 1),
        cost_at_guess=math.inf if math.isnan(state.first_cost) else state.first_cost,
        round_off=info.round_off,
        may_evolve=not info.episodic,
        parallelism=1 if info.seeded else config.parallelism(state),
        seed=info.seed,
    )
    return claim if info.seeded else dataclasses.replace(claim, max_dimension=_CHEAP_DIMENSION)


def _measure(config: PopulationConfig, state: Population, count: int) -> Measure:
    stream = FINAL_CHECK, state.strategy.generation

    def measure(points: Points) -> Steps[list[Measured]]:
        parameters = all_parameters(config, points)
        results = yield from config.rounds.run(parameters, stream, count, state.worst_seeds)
        costs = np.nan_to_num(results.costs, nan=math.inf, posinf=math.inf)
        values = np.column_stack([costs.mean(axis=1), results.constraints + state.margins])
        return list(map(Measured, points, values, costs))

    return measure
