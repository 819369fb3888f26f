"""What a finished trial changes: the best parameters, the trust region, and the progress."""

from azopg_jax.methods.base import Vector
from azopg_jax.methods.tuning import constants, fallback_stage, repeats
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.cost_surrogate import CostSurrogate
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.methods.tuning.trust_region import TrustRegion, is_poor


def after_trial(config: Config, state: TunerState, trial: int) -> TunerState:
    ranking = state.ranking(config)
    if state.log.purposes[trial] == Purpose.REPEAT:
        state = state._replace(noise=repeats.noise_after(config, state, ranking, trial))
    elif ranking.comparable[trial] and ranking.finite.any():
        state = _recentred(state, ranking)
        waited = state.progress.trials_without_progress + 1
        state = state.with_progress(poor_step=False, trials_without_progress=waited)
        if state.log.purposes[trial] == Purpose.STEP:
            state = _resized(state, ranking, trial)
        if state.stage != Stage.CHECK:  # That goes on from a better point by itself.
            state = _with_any_progress(config, state, ranking)
    if state.stage == Stage.FALLBACK:
        state = fallback_stage.advance(config, state)
    return state._replace(parameters=_result(config, state))


def after_new_objective(config: Config, state: TunerState) -> TunerState:
    """The cost, a constraint or the tolerance has changed. Every call is kept."""
    ranking = state.ranking(config)
    state = state._replace(
        parameters=state.log.parameters[ranking.best],
        verdict="",
        idle=state.idle[:0],
        region=TrustRegion.around(config.d, ranking.best, constants.RESTART_RADIUS),
    )
    costs_only = config.objective.cost is None
    state = state.with_progress(global_searches=0, checks=0, fallbacks=0, costs_only=costs_only)
    if state.stage != Stage.INITIAL_DESIGN and ranking.finite.sum() > 1:
        return state.entering_local_stage()
    return state.entering(Stage.INITIAL_DESIGN)


def _recentred(state: TunerState, ranking: Ranking) -> TunerState:
    region = state.region.centred_on(ranking.best)
    if state.noise == Noise.RANDOM and state.stage < Stage.FALLBACK:
        surrogate = CostSurrogate(ranking, region)
        if state.progress.costs_only:  # Otherwise the region's kernel is that of the signals.
            region = surrogate.region
        region = region.centred_on(surrogate.best_posterior_mean())
    state = state._replace(region=region)
    if state.stage == Stage.SIGNAL_SURROGATE and not state.log.signals_of(region.centre):
        return state.entering(Stage.COST_SURROGATE)
    return state


def _resized(state: TunerState, ranking: Ranking, step: int) -> TunerState:
    log = state.log
    region = state.region
    origin = int(log.origins[step])
    norm = region.norm(ranking.points[step] - ranking.points[origin])
    if state.stage == Stage.SIGNAL_SURROGATE:
        actual = max(ranking.reduction(origin, step), ranking.lenient_reduction(origin, step))
        predicted = float(log.predicted_reductions[step])
        others = int(log.pending_for(Purpose.STEP).sum())
        region = region.after_signal_step(norm, actual, predicted, others)
        state = state.with_progress(poor_step=is_poor(actual, predicted))
    else:
        region = region.after_cost_step(norm, region.centre == step, len(ranking.pending))
    if state.noise == Noise.RANDOM:
        region = region.with_radius(max(region.radius, constants.NOISY_RADIUS))
    elif state.stage == Stage.FALLBACK and region.radius < constants.FALLBACK_RADIUS:
        region = region.with_radius(constants.RESTART_RADIUS)
    return state._replace(region=region)


def _with_any_progress(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    progress = state.progress
    centre = state.region.centre
    least = config.tolerance
    if state.stage == Stage.GLOBAL_SEARCH or not progress.global_searches:
        least = max(constants.NOTABLE_REDUCTION, least)
    if not ranking.reduction(progress.best_at_last_progress, centre) > least:
        return state
    if state.stage == Stage.GLOBAL_SEARCH:
        state = state._replace(region=state.region.with_radius(constants.RESTART_RADIUS))
        return state.entering_local_stage()
    return state.with_progress(best_at_last_progress=centre, trials_without_progress=0)


def _result(config: Config, state: TunerState) -> Vector:
    log = state.log
    if state.stage > Stage.FALLBACK:
        return state.parameters
    if repeats.is_random(config, state) and repeats.fresh(config, log)[-1]:
        return log.parameters[-1]  # Its cost is being measured.
    if state.noise == Noise.RANDOM and state.stage == Stage.FALLBACK:
        return config.search.incumbent(state.fallback)[0]
    return log.parameters[state.region.centre]
