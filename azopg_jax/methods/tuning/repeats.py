"""Trials of the best parameters again. Only they show noise, and give a cost without its luck."""

import numpy as np

from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import CallStatus, Purpose


def is_due(config: Config, state: TunerState, ranking: Ranking) -> bool:
    if state.noise == Noise.NONE or not ranking.finite.any():
        return False
    cases = config.objective.cases
    at_the_end = False
    if config.budget is not None:
        trials_left = (config.budget - len(state.log.calls)) // cases
        reserved = min(
            max(int(constants.REPEAT_SHARE * config.budget / cases), 1), constants.MAX_REPEATS
        )
        at_the_end = 0 < trials_left <= reserved
    if state.noise != Noise.UNKNOWN:
        return at_the_end
    # One worker puts it off, since a call at the start is worth more than one at the end.
    spare_worker = state.parallelism > cases and state.stage != Stage.INITIAL_DESIGN
    stalled = state.progress.trials_without_progress >= n_trials(constants.NOISE_PATIENCE, config.d)
    late = stalled or state.progress.global_searches > 0 or state.stage == Stage.GLOBAL_SEARCH
    under_way = state.log.pending_for(Purpose.REPEAT).any()
    return (at_the_end or spare_worker or late) and not under_way


def with_repeat(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    seed = int(config.random(state.log).integers(SEEDS))
    return state.with_trial(config, state.parameters, Purpose.REPEAT, seed)


def noise_after(config: Config, state: TunerState, ranking: Ranking, repeat: int) -> Noise:
    """What a repeat that has come back says of the noise."""
    log = state.log
    earlier = log.at(log.parameters[repeat]) & ranking.done
    crashed = (log.calls[log.calls_of(repeat), 2] == CallStatus.FAILED).any()
    if state.noise != Noise.UNKNOWN or not earlier.any() or (crashed and not config.seeded):
        return Noise(state.noise)
    if np.allclose(log.values[earlier][0], log.values[repeat], rtol=constants.ROUND_OFF, atol=0):
        return Noise.NONE
    return Noise.SEEDED if config.seeded else Noise.RANDOM
