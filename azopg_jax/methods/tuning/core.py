"""The tuner, as pure functions from one state to the next. It calls no simulator itself."""

import math

import numpy as np

from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.shared.objective import Experiment
from azopg_jax.methods.shared.scales import initial_asinh_scales
from azopg_jax.methods.tuning import constants, recording, safety, updates
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.stages import INTERRUPTIONS, STAGES
from azopg_jax.methods.tuning.state import Noise, Stage, StageState, TunerState
from azopg_jax.methods.tuning.trial_log import TRIAL, CallStatus, Sample, TrialLog
from azopg_jax.methods.tuning.trust_region import TrustRegion
from azopg_jax.rollouts.calls import resampling
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import CallResult, Signals


def init(config: Config, parameters: Vector, parallelism: int = 1) -> TunerState:
    """`parameters` are tried first. They are the initial guess, unless a run begins again."""
    scales = initial_asinh_scales(config.initial_guess, config.bounds)
    radius = constants.SAFE_INITIAL_RADIUS if config.objective.safe else constants.INITIAL_RADIUS
    return TunerState(
        parameters=parameters,
        log=TrialLog.empty(config.objective),
        asinh_scales=scales,
        region=TrustRegion.around(config.d, radius=radius),
        fallback=config.search.init(parameters, scales, math.inf, seeded=False),
        progress=StageState(costs_only=config.objective.cost is None),
        sample=Sample(config.search.first_seed),
        tolerance=config.tolerance,
        bounds=config.bounds,
        noise=Noise.RANDOM if config.is_study else Noise.UNKNOWN,
        parallelism=parallelism,
    )


@np.errstate(all="ignore")
def ask(config: Config, state: TunerState) -> tuple[TunerState, dict[int, Arguments]]:
    """Add trials until every worker has a call. Gives all the open calls, by their tickets.

    There are none once the tuning has ended, or has a `fault`.
    """
    if fault := safety.fault(config, state):
        return state._replace(fault=fault), {}
    while state.stage != Stage.ENDED and len(_open_calls(state)) < state.parallelism:
        ranking = state.ranking(config)
        due = (rule for is_due, rule in INTERRUPTIONS if is_due(config, state, ranking))
        rule = next(due, STAGES[state.stage])
        before = state
        state = rule(config, state, ranking)
        if len(state.log) == len(before.log) and state.stage == before.stage:
            break  # The stage waits for a result.
    if state.stage == Stage.ENDED:
        return state, {}
    assert _open_calls(state), "A stage waits for a call that was never made."
    return state, state.log.arguments_of(state.log.calls_with(CallStatus.UNFINISHED))


@np.errstate(all="ignore")
def tell(config: Config, state: TunerState, ticket: int, result: CallResult) -> TunerState:
    """The result of an open call. Results may come in any order."""
    before = state.log.case_of(ticket).form
    state = recording.record(config.objective, state, ticket, result)
    state = state._replace(region=state.region.unfitted())
    trial = state.log.trial_of(ticket)
    after = state.log.case_of(ticket).form
    if state.stage >= Stage.CHECK and before and after and before.grid != after.grid:
        state = updates.after_new_objective(config, state)
    if not state.log.pending[trial] and state.stage != Stage.ENDED:
        state = updates.after_trial(config, state, trial)

    def nearest_the_centre() -> Indices:
        ranking = state.ranking(config)
        return ranking.nearest(
            state.region.centre, ranking.finite, np.eye(config.d), len(state.log)
        )

    return state._replace(log=state.log.thinned(nearest_the_centre))


@np.errstate(all="ignore")
def give_up(config: Config, state: TunerState, ticket: int) -> TunerState:
    """An open call will not be made. Its trial counts for nothing, so needs no more calls."""
    log = state.log
    calls = log.calls_of(log.trial_of(ticket))
    unwanted = calls[np.isin(calls, _open_calls(state)) & (calls >= state.n_asked)].tolist()
    log = log.marked(config.objective, [ticket, *unwanted], CallStatus.GIVEN_UP)
    return state._replace(log=log)


@np.errstate(all="ignore")
def add(
    config: Config, state: TunerState, experiment: Experiment, in_place_of: int | None = None
) -> TunerState:
    """A call that was not asked for. One that is in the log already changes nothing."""
    if _is_known(state, experiment):
        return state
    parameters, result, case = experiment
    log = state.log.with_experiment(parameters, case, config.search.first_seed, in_place_of)
    state = tell(config, state._replace(log=log), len(log.calls) - 1, result)
    is_better = state.stage >= Stage.CHECK and state.ranking(config).best == len(log) - 1
    return updates.after_new_objective(config, state) if is_better else state


def _is_known(state: TunerState, experiment: Experiment) -> bool:
    log = state.log
    parameters, result, position = experiment
    for call in np.flatnonzero(log.at(parameters)[log.calls[:, TRIAL]]).tolist():
        if log.case_of(call).position != position:
            continue
        if not isinstance(result, Signals):
            if log.call_values[call, 0] == result:
                return True
            continue
        form = log.case_of(call).form
        kept = log.signals.get(call)
        if form and kept is not None and resampling.is_same(form, kept, result.form, result.row):
            return True
    return False


def _open_calls(state: TunerState) -> list[int]:
    return state.log.calls_with(CallStatus.UNFINISHED).tolist()
