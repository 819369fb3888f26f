"""What a finished trial changes: the best parameters, the trust region, and the progress."""

from azopg_jax.methods.base import Vector
from azopg_jax.methods.tuning import constants, fallback_stage, repeats, safety
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.cost_surrogate import CostSurrogate
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.signal_regression import SignalRegression
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.methods.tuning.trust_region import TrustRegion, is_poor


def after_trial(config: Config, state: TunerState, trial: int) -> TunerState:
    ranking = state.ranking(config)
    if state.log.purposes[trial] == Purpose.REPEAT:
        state = state._replace(noise=repeats.noise_after(config, state, ranking, trial))
    elif ranking.comparable[trial] and ranking.eligible.any():
        state, ranking = _recentred(config, state, ranking)
        waited = state.progress.trials_without_progress + 1
        state = state.with_progress(poor_step=False, trials_without_progress=waited)
        if state.log.purposes[trial] == Purpose.STEP:
            state = _resized(state, ranking, trial)
        if config.objective.safe:
            state = safety.limited(state, ranking, trial)
        if state.stage != Stage.CHECK:  # That goes on from a better point by itself.
            state = _with_any_progress(config, state, ranking)
    if state.stage == Stage.FALLBACK:
        state = fallback_stage.advance(config, state)
    return state._replace(parameters=_result(config, state))


def after_new_objective(config: Config, state: TunerState) -> TunerState:
    """The cost, a constraint or the tolerance has changed. Every call is kept."""
    ranking = state.ranking(config)
    best = state.log.parameters[ranking.best] if ranking.eligible.any() else state.parameters
    state = state._replace(
        parameters=best.clip(*config.bounds),
        verdict="",
        idle=state.idle[:0],
        region=TrustRegion.around(config.d, ranking.best, safety.restart_radius(config)),
    )
    costs_only = config.objective.cost is None
    state = state.with_progress(global_searches=0, checks=0, fallbacks=0)
    state = state.with_progress(costs_only=costs_only, all_noise=False)
    if state.stage != Stage.INITIAL_DESIGN and ranking.finite.sum() > 1 and ranking.eligible.any():
        return state.entering_local_stage()
    return state.entering(Stage.INITIAL_DESIGN)


def _recentred(config: Config, state: TunerState, ranking: Ranking) -> tuple[TunerState, Ranking]:
    """With the ranking that it went by, which under noise is of a surrogate's values."""
    log = state.log
    region = state.region.centred_on(ranking.best)
    is_noisy = state.noise == Noise.RANDOM and state.stage < Stage.FALLBACK
    if is_noisy and log.has_signals(ranking.best) and not state.progress.all_noise:
        centre = state.region.centre
        if centre < len(log) and ranking.eligible[centre] and log.has_signals(centre):
            region = state.region.unfitted()
        regression = SignalRegression(config.objective, log, ranking, region)
        ranking = regression.estimated
        region = (region if state.progress.costs_only else regression.region).centred_on(
            ranking.best
        )
    elif is_noisy:
        surrogate = CostSurrogate(ranking, region)
        if state.progress.costs_only:  # Otherwise the region's kernel is that of the signals.
            region = surrogate.region
        region = region.centred_on(surrogate.best_posterior_mean())
    state = state._replace(region=region)
    if state.stage == Stage.SIGNAL_SURROGATE and not log.has_signals(region.centre):
        state = state.entering(Stage.COST_SURROGATE)
    return state, ranking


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
        least = constants.NOISY_RADIUS
        if state.stage == Stage.SIGNAL_SURROGATE:
            least = constants.NOISY_SIGNAL_RADIUS
        region = region.with_radius(max(region.radius, least))
    elif state.stage == Stage.FALLBACK and region.radius < constants.FALLBACK_RADIUS:
        region = region.with_radius(constants.RESTART_RADIUS)
    return state._replace(region=region)


def _with_any_progress(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    progress = state.progress
    centre = state.region.centre
    least = config.tolerance
    is_early = not (progress.global_searches or config.objective.safe)
    if state.stage == Stage.GLOBAL_SEARCH or is_early or state.noise == Noise.RANDOM:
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
        return config.rounded(config.search.incumbent(state.fallback)[0])
    centre = state.region.centre
    is_known = centre < len(log) and log.complete[centre] and not config.outside(log)[centre]
    return log.parameters[centre] if is_known else state.parameters
