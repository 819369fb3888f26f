"""Which trial comes next. Each stage adds one, waits for a result, or hands on to another stage."""

from collections.abc import Callable

from azopg_jax.methods.tuning import (
    check_stage,
    constants,
    fallback_stage,
    global_search,
    idle,
    initial_design,
    repeats,
    safety,
    sampling,
)
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.cost_surrogate import CostSurrogate
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.signal_regression import SignalRegression
from azopg_jax.methods.tuning.signal_surrogate import SignalSurrogate
from azopg_jax.methods.tuning.state import NO_SAFE_STEP, Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.methods.tuning.trust_region import Proposal, TrustRegion

StageRule = Callable[[Config, TunerState, Ranking], TunerState]


def design(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """The guess, and a probe along each axis."""
    is_new = not (ranking.comparable & (state.log.purposes == Purpose.EARLIER)).any()
    guess = state.parameters if is_new else config.initial_guess
    if initial_design.lacks_the_guess(config, state.log, ranking, guess):
        return state.with_trial(config, guess, Purpose.START)
    is_safe = config.objective.safe
    if is_safe and not safety.has_a_safe_trial(config, state):
        return state
    if state.sample.size == 1:
        scales = initial_design.rescaled(config, state.log, ranking, state.asinh_scales)
        state = state._replace(asinh_scales=scales)
        ranking = state.ranking(config)
    elif not ranking.done[ranking.first]:
        return state
    elif state.sample.size > constants.SECOND_SAMPLE and ranking.feasible and not is_safe:
        return state.entering(Stage.CHECK)  # It is near the minimum, and trials are dear.
    radius = state.region.radius
    if initial_design.is_complete(config, state.log, ranking, radius):
        return state.entering_local_stage()
    proposal = initial_design.propose(config, state.log, ranking, radius)
    return state.with_proposal(config, ranking.scales, proposal)


def step_on_signals(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    if state.noise == Noise.RANDOM:
        return _step_on_noisy_signals(config, state, ranking)
    if _has_stalled(config, state, ranking, constants.SIGNAL_PATIENCE):
        return _move_on(config, state, ranking)
    log = state.log
    surrogate = SignalSurrogate(config.objective, log, ranking, state.region)
    proposal = surrogate.propose(
        ranking.points[log.pending_for(Purpose.STEP)],
        state.parallelism,
        config.random(log),
        after_poor_step=state.progress.poor_step,
    )
    state = state._replace(region=surrogate.region).with_progress(poor_step=False)
    if proposal.purpose == Purpose.STEP and _is_negligible(config, proposal):
        if state.progress.trials_without_progress > config.d + state.parallelism:
            return _move_on(config, state, ranking)
        proposal = surrogate.probe(ranking.points[state.region.centre], config.random(log))
    return state.with_proposal(config, ranking.scales, proposal)


def step_on_costs(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    if _has_stalled(config, state, ranking, constants.COST_PATIENCE):
        return _move_on(config, state, ranking)
    return _with_cost_step(config, state, ranking)


def search_globally(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """For a better minimum, over the whole range."""
    searches = state.progress.global_searches
    per_dimension = constants.GLOBAL_TRIALS[min(searches, len(constants.GLOBAL_TRIALS) - 1)]
    if not _is_out_of_patience(
        state, per_dimension * min(config.d + 2, constants.MAX_GLOBAL_DIMENSION)
    ):
        return _with_global_trial(config, state, ranking)
    state = state.with_progress(global_searches=searches + 1)
    return _move_on(config, state, ranking) if searches else state.entering_local_stage()


def fall_back(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """The direct search asks in rounds, so the workers that it leaves idle use the surrogates."""
    count = len(state.log)
    state = fallback_stage.advance(config, state)
    if len(state.log) > count or state.stage != Stage.FALLBACK:
        return state
    if state.noise != Noise.NONE:  # With nothing under way, its next round is beyond the budget.
        waits = (state.log.pending & (state.log.purposes != Purpose.REPEAT)).any()
        return state if waits else repeats.with_measurement(config, state, ranking)
    return (_with_global_trial if count % 2 else _with_cost_step)(config, state, ranking)


def repeat_result(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """For the cost that a noisy result is said to have."""
    made = state.log.at(state.parameters) & repeats.fresh(config, state.log)
    if made.sum() < repeats.wanted(config):
        return repeats.with_measurement(config, state, ranking)
    return state if state.log.pending[made].any() else state.entering(Stage.ENDED)


STAGES: dict[Stage, StageRule] = {
    Stage.INITIAL_DESIGN: design,
    Stage.SIGNAL_SURROGATE: step_on_signals,
    Stage.COST_SURROGATE: step_on_costs,
    Stage.GLOBAL_SEARCH: search_globally,
    Stage.CHECK: check_stage.advance,
    Stage.FALLBACK: fall_back,
    Stage.FINAL_REPEATS: repeat_result,
}
INTERRUPTIONS: tuple[tuple[Callable[[Config, TunerState, Ranking], bool], StageRule], ...] = (
    (idle.reset_is_due, idle.with_reset),
    (repeats.measurement_is_due, repeats.with_measurement),
    (sampling.is_overdue, sampling.leave_one_seed),
    (check_stage.has_tried_everything, check_stage.begin),
    (repeats.noise_test_is_due, repeats.finding_the_noise),
)
"""Each rule comes before the stage's own, whenever it is due."""


def _move_on(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """From a stage that has given what it can."""
    progress = state.progress
    searches = len(constants.GLOBAL_TRIALS)
    if not progress.costs_only or ranking.is_zero or config.seeded:
        searches = 1
    has_plunged = ranking.has_plunged and not config.is_study
    if state.sample.size > 1 or has_plunged or config.objective.safe:
        searches = 0
    if progress.global_searches < searches:
        return state.entering(Stage.GLOBAL_SEARCH)
    if state.noise == Noise.UNKNOWN:  # The last stages must know it.
        return repeats.finding_the_noise(config, state, ranking)
    if state.noise == Noise.NONE and config.seeded:
        on_few_seeds = state.sample.size <= constants.SECOND_SAMPLE and not ranking.has_plunged
        if ranking.feasible and on_few_seeds and (size := sampling.larger_size(config, state)):
            return sampling.with_larger_sample(config, state, size)
    if config.objective.safe:  # No surrogate vouches for the trials of the later stages.
        is_random = repeats.is_random(config, state)
        state = state._replace(verdict=NO_SAFE_STEP)
        return state.entering(Stage.FINAL_REPEATS if is_random else Stage.ENDED)
    if state.noise == Noise.NONE and (ranking.feasible or config.seeded):
        return state.entering(Stage.CHECK)
    if progress.costs_only:
        return fallback_stage.begin(config, state, ranking)
    return _give_up_signals(config, state, constants.RESTART_RADIUS)


def _step_on_noisy_signals(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """Steps to the regression's best point take turns with probes, which keep its slopes known."""
    patience = n_trials(constants.NOISY_PATIENCE, config.d)
    log = state.log
    is_long = len(log) - state.progress.first_trial > constants.MAX_NOISY_PATIENCES * patience
    if _may_move_on(config, state) and (is_long or _is_out_of_patience(state, patience)):
        return _move_on(config, state, ranking)
    random = config.random(log)
    surrogate = SignalRegression(config.objective, log, ranking, state.region)
    if surrogate.is_all_noise and not config.objective.safe:
        state = state._replace(region=state.region.centred_on(ranking.best))
        state = state.with_progress(all_noise=True)
        return _give_up_signals(config, state, constants.INITIAL_RADIUS)
    pending_steps = ranking.points[log.pending_for(Purpose.STEP)]
    proposal = surrogate.propose(pending_steps, state.parallelism, random)
    is_small = proposal.predicted_reduction < constants.NOISY_NOTABLE_REDUCTION
    if proposal.purpose == Purpose.STEP == log.purposes[-1] and is_small:
        proposal = surrogate.probe(proposal.point, random)
    return state._replace(region=surrogate.region).with_proposal(config, ranking.scales, proposal)


def _may_move_on(config: Config, state: TunerState) -> bool:
    """A study has no stage after its global search."""
    return not (config.is_study and (config.objective.safe or state.progress.global_searches))


def _give_up_signals(config: Config, state: TunerState, radius: float) -> TunerState:
    region = TrustRegion.around(config.d, state.region.centre, radius)
    state = state._replace(region=region).with_progress(costs_only=True)
    return state.entering(Stage.COST_SURROGATE)


def _with_cost_step(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    surrogate = CostSurrogate(ranking, state.region)
    proposal = surrogate.propose(ranking.pending, config.random(state.log))
    return state._replace(region=surrogate.region).with_proposal(config, ranking.scales, proposal)


def _with_global_trial(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    proposal = global_search.propose(ranking, config.random(state.log))
    return state.with_proposal(config, ranking.scales, proposal)


def _is_negligible(config: Config, step: Proposal) -> bool:
    return bool(step.predicted_reduction < constants.NEGLIGIBLE_SHARE * config.tolerance)


def _has_stalled(
    config: Config, state: TunerState, ranking: Ranking, patience: tuple[int, int]
) -> bool:
    if not _may_move_on(config, state):
        return False
    if config.is_study:
        return _is_out_of_patience(state, n_trials(patience, ranking.d))
    if state.region.radius < constants.MIN_RADIUS or ranking.is_zero or ranking.has_plunged:
        return True
    if not (state.progress.global_searches or config.objective.safe) or state.sample.size > 1:
        patience = constants.FIRST_PATIENCE
    return _is_out_of_patience(state, n_trials(patience, ranking.d))


def _is_out_of_patience(state: TunerState, patience: int) -> bool:
    extra = constants.PATIENCE_PER_WORKER * (state.parallelism - 1)
    return state.progress.trials_without_progress > patience + extra
