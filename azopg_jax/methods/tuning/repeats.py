"""Trials of the best parameters again. Only they show noise, and give a cost without its luck."""

import math

import numpy as np
from jaxtyping import Bool

from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import CallStatus, Purpose, Sample, TrialLog


def is_random(config: Config, state: TunerState) -> bool:
    """What takes a seed is, however alike its calls have been."""
    return config.seeded or state.noise == Noise.RANDOM


def wanted(config: Config) -> int:
    return RARE_EVENT_SAMPLES if config.seeded else constants.MAX_REPEATS


def fresh(config: Config, log: TrialLog) -> Bool[np.ndarray, " trials"]:
    """The repeats on seeds that nothing was chosen on."""
    on_the_first_seed = config.seeded & (log.seeds == config.search.first_seed)
    return (log.purposes == Purpose.REPEAT) & ~on_the_first_seed


def trials_before_the_reserve(config: Config, state: TunerState) -> float:
    """On one seed each. The reserve is the end of the budget, which measures the result."""
    if config.budget is None:
        return math.inf
    cases = config.objective.cases
    share = constants.SEEDED_REPEAT_SHARE if config.seeded else constants.REPEAT_SHARE
    reserved = min(max(int(share * config.budget / cases), 1), wanted(config))
    return (config.budget - len(state.log.calls)) // cases - reserved


def measurement_is_due(config: Config, state: TunerState, ranking: Ranking) -> bool:
    if config.budget is None or not np.isfinite(state.log.costs).any():
        return False
    if not (is_random(config, state) or state.noise == Noise.UNKNOWN):
        return False
    fits = len(state.log.calls) + config.objective.cases <= config.budget
    due = fits and trials_before_the_reserve(config, state) < state.sample.size
    return due and (is_random(config, state) or not state.log.pending_for(Purpose.REPEAT).any())


def with_measurement(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    seed = int(config.random(state.log).integers(SEEDS))
    return state.with_trial(config, state.parameters, Purpose.REPEAT, Sample(seed))


def noise_test_is_due(config: Config, state: TunerState, ranking: Ranking) -> bool:
    if state.noise != Noise.UNKNOWN or not ranking.finite.any():
        return False
    # One worker puts it off, since a call at the start is worth more than one at the end.
    spare_worker = state.parallelism > config.objective.cases
    spare_worker &= state.stage != Stage.INITIAL_DESIGN
    stalled = state.progress.trials_without_progress >= n_trials(constants.NOISE_PATIENCE, config.d)
    late = stalled or state.progress.global_searches > 0 or state.stage == Stage.GLOBAL_SEARCH
    return (spare_worker or late) and not state.log.pending_for(Purpose.REPEAT).any()


def finding_the_noise(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """With a repeat on the same seed, unless one is under way."""
    if state.log.pending_for(Purpose.REPEAT).any():
        return state
    return state.with_trial(config, state.parameters, Purpose.REPEAT)


def noise_after(config: Config, state: TunerState, ranking: Ranking, repeat: int) -> Noise:
    """What a repeat that has come back says of the noise."""
    log = state.log
    earlier = log.at(log.parameters[repeat]) & ranking.done & (log.seeds == log.seeds[repeat])
    crashed = (log.calls[log.calls_of(repeat), 2] == CallStatus.FAILED).any()
    if state.noise != Noise.UNKNOWN or not earlier.any() or crashed:
        return Noise(state.noise)
    if np.allclose(log.values[earlier][0], log.values[repeat], rtol=constants.ROUND_OFF, atol=0):
        return Noise.NONE
    return Noise.RANDOM
