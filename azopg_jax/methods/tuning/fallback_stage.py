"""The last stage of a tuning whose surrogates cannot show that it has converged."""

import math

import numpy as np

from azopg_jax.methods.tuning import constants, repeats
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose, Sample


def begin(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    region = state.region
    corners = ranking.points[region.centre] + constants.RESTART_RADIUS * region.aspect * [[-1], [1]]
    scales = np.ptp(ranking.scales.parameters(corners), axis=0)
    scales = np.maximum(scales, config.objective.integer)
    parameters = state.log.parameters[region.centre]
    fallback = config.search.init(parameters, scales, ranking.penalty, config.seeded)
    state = state._replace(fallback=fallback).with_progress(fallbacks=state.progress.fallbacks + 1)
    return state.entering(Stage.FALLBACK)


def advance(config: Config, state: TunerState) -> TunerState:
    """As far as the trials that are back allow."""
    while True:
        ranking = state.ranking(config)
        if (
            is_superseded(config, state, ranking)
            and state.progress.fallbacks < constants.MAX_FALLBACKS
        ):
            state = begin(config, state, ranking)
        elif config.search.ending(state.fallback):
            return _end(config, state, ranking)
        state = _run(config, state, ranking)
        if not config.search.ending(state.fallback):
            return state


def is_superseded(config: Config, state: TunerState, ranking: Ranking) -> bool:
    """Whether its penalty has proved too light, or a surrogate has found a better point."""
    fallback = state.fallback
    if fallback.penalty == math.inf and ranking.feasible:
        return True
    _, merit = config.search.incumbent(fallback)
    if state.noise != Noise.NONE or math.isinf(merit):
        return False
    lead = (ranking.merits[ranking.best] - merit) / ranking.unit
    by_surrogate = state.log.purposes[ranking.best] != Purpose.SEARCH
    least = config.tolerance
    if not config.search.ending(fallback):
        least = max(constants.NOTABLE_REDUCTION, least)
    return bool(lead > least or (by_surrogate and lead < -least))


def _run(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    fallback = state.fallback
    while True:
        merits = ranking.merit(state.log.values, fallback.penalty)
        merits[state.log.pending] = math.nan
        fallback, wanted = config.search.advance(fallback, merits)
        if not wanted:
            return state._replace(fallback=fallback)
        if state.noise != Noise.NONE and len(wanted) > repeats.trials_before_the_reserve(
            config, state
        ):
            return state._replace(fallback=fallback)
        trials = []
        for parameters, seed in wanted:
            same = state.log.at(config.rounded(parameters)) & state.ranking(config).comparable
            if state.noise == Noise.NONE and same.any():
                trials.append(int(same.argmax()))
            else:
                trials.append(len(state.log))
                state = state.with_trial(config, parameters, Purpose.SEARCH, Sample(seed))
        fallback = fallback._replace(tape=np.append(fallback.tape, trials))


def _end(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    result, _ = config.search.incumbent(state.fallback)
    if state.noise != Noise.NONE:
        return state._replace(parameters=config.rounded(result)).entering(Stage.FINAL_REPEATS)
    ending = config.search.ending(state.fallback)
    assert ending is not None
    return state.entering(Stage.CHECK if ranking.feasible and not ending.exit_code else Stage.ENDED)
