"""Trials of the best parameters again. Only they show noise, and give a cost without its luck."""

import math

import numpy as np
from jaxtyping import Bool

from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.tuning import constants, denoising
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import STATUS, CallStatus, Purpose, Sample, TrialLog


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
    reserved = min(int(share * config.budget / cases), wanted(config))
    if not config.seeded:  # A budget that is raised day by day pays that share only once.
        reserved -= max(int(fresh(config, state.log).sum()) - 1, 0)
    reserved = max(reserved, 1)
    return (config.budget - state.log.n_spent) // cases - reserved


def measurement_is_due(config: Config, state: TunerState, ranking: Ranking) -> bool:
    if config.budget is None or not np.isfinite(state.log.costs).any():
        return False
    if not (is_random(config, state) or state.noise == Noise.UNKNOWN):
        return False
    fits = state.log.n_spent + config.objective.cases <= config.budget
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
    if state.log.pending_for(Purpose.REPEAT).any():
        return False
    return spare_worker or late or _looks_noisy(config, state, ranking)


def _looks_noisy(config: Config, state: TunerState, ranking: Ranking) -> bool:
    """Whether the best two trials differ by noise, as the first step is about to be taken."""
    log = state.log
    if (
        config.seeded
        or state.stage != Stage.SIGNAL_SURROGATE
        or len(log) > state.progress.first_trial
    ):
        return False
    trials = ranking.order[(ranking.finite & log.with_all_signals)[ranking.order]][:2].tolist()
    series = denoising.series_of(config.objective, log, trials[0])
    return len(trials) == 2 and denoising.is_rough(
        np.subtract(*map(log.signals_of, trials)), series
    )


def finding_the_noise(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """With a repeat on the same seed, unless one is under way."""
    if state.log.pending_for(Purpose.REPEAT).any():
        return state
    return state.with_trial(config, state.parameters, Purpose.REPEAT)


def noise_after(config: Config, state: TunerState, ranking: Ranking, repeat: int) -> Noise:
    """What a repeat that has come back says of the noise."""
    log = state.log
    earlier = log.at(log.parameters[repeat]) & ranking.done & (log.seeds == log.seeds[repeat])
    crashed = (log.calls[log.calls_of(repeat), STATUS] == CallStatus.FAILED).any()
    if state.noise != Noise.UNKNOWN or not earlier.any() or crashed:
        return Noise(state.noise)
    if np.allclose(log.values[earlier][0], log.values[repeat], rtol=constants.ROUND_OFF, atol=0):
        return Noise.NONE
    return Noise.RANDOM
