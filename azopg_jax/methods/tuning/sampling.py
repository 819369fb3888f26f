"""A simulator that takes a seed is tuned on one seed at first, and then on ever larger samples."""

import math

from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.tuning import constants, repeats, safety
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose, Sample
from azopg_jax.methods.tuning.trust_region import TrustRegion


def larger_size(config: Config, state: TunerState) -> int:
    """Of the next sample. Zero if the budget leaves no room to tune on a larger one."""
    size = state.sample.size
    wanted = min(max(constants.SAMPLE_GROWTH * size, constants.SECOND_SAMPLE), constants.MAX_SAMPLE)
    needed = constants.SIGNAL_TRIALS_ON_A_SAMPLE
    if state.progress.costs_only or size > 1:
        needed = constants.COST_TRIALS_ON_A_SAMPLE
    affordable = repeats.trials_before_the_reserve(config, state) / n_trials(needed, config.d)
    larger = math.floor(min(wanted, affordable))
    return larger if larger >= max(2 * size, constants.MIN_SAMPLE) else 0


def with_larger_sample(config: Config, state: TunerState, size: int) -> TunerState:
    """The best parameters are tried on it first, and no earlier trial can be compared with it."""
    parameters = state.log.parameters[state.region.centre]
    sample = Sample(int(config.random(state.log).integers(SEEDS - size)), size)
    region = TrustRegion.around(config.d, len(state.log), safety.restart_radius(config))
    state = state._replace(sample=sample, region=region).entering(Stage.INITIAL_DESIGN)
    return state.with_trial(config, parameters, Purpose.PROBE)


def is_overdue(config: Config, state: TunerState, ranking: Ranking) -> bool:
    """One seed shows nothing of a constraint's margin, so it must not take the whole budget."""
    on_one_seed = config.seeded and state.sample.size == 1 and state.noise != Noise.RANDOM
    if not (on_one_seed and config.objective.constraints and config.budget and ranking.feasible):
        return False
    late = state.log.n_spent >= constants.ONE_SEED_SHARE * config.budget
    return late and state.stage < Stage.CHECK and larger_size(config, state) > 0


def leave_one_seed(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    if state.noise == Noise.UNKNOWN:
        return repeats.finding_the_noise(config, state, ranking)
    return with_larger_sample(config, state, larger_size(config, state))
