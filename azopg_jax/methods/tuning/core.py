"""The tuner, as pure functions from one state to the next. It calls no simulator itself."""

import math
from collections.abc import Sequence

import numpy as np

from azopg_jax.errors import log as logger
from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.shared.scales import initial_asinh_scales
from azopg_jax.methods.tuning import recording, updates
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.stages import INTERRUPTIONS, STAGES
from azopg_jax.methods.tuning.state import FEW_SEEDS, Stage, StageState, TunerState
from azopg_jax.methods.tuning.trial_log import CallStatus, Purpose, Sample, TrialLog
from azopg_jax.methods.tuning.trust_region import TrustRegion
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import CallResult


def init(config: Config, parameters: Vector, parallelism: int = 1) -> TunerState:
    """`parameters` are tried first. They are the initial guess, unless a run begins again."""
    scales = initial_asinh_scales(config.initial_guess, config.bounds)
    return TunerState(
        parameters=parameters,
        log=TrialLog.empty(config.objective),
        asinh_scales=scales,
        region=TrustRegion.around(config.d),
        fallback=config.search.init(parameters, scales, math.inf, seeded=False),
        progress=StageState(costs_only=config.objective.cost is None),
        sample=Sample(config.search.first_seed),
        tolerance=config.tolerance,
        parallelism=parallelism,
    )


@np.errstate(all="ignore")
def ask(config: Config, state: TunerState) -> tuple[TunerState, dict[int, Arguments]]:
    """Add trials until every worker has a call. Gives all the open calls, by their tickets.

    There are none once the tuning has ended.
    """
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
    return state, {call: state.log.arguments(call) for call in _open_calls(state)}


@np.errstate(all="ignore")
def tell(config: Config, state: TunerState, ticket: int, result: CallResult) -> TunerState:
    """The result of an open call. Results may come in any order."""
    state = recording.record(config.objective, state, ticket, result)
    state = state._replace(region=state.region.unfitted())
    trial = int(state.log.calls[ticket, 0])
    if not state.log.pending[trial] and state.stage != Stage.ENDED:
        state = updates.after_trial(config, state, trial)

    def nearest_the_centre() -> Indices:
        ranking = state.ranking(config)
        return ranking.nearest(
            state.region.centre, ranking.finite, np.eye(config.d), len(state.log)
        )

    return state._replace(log=state.log.thinned(nearest_the_centre))


def add(
    config: Config, state: TunerState, parameters: Vector, results: Sequence[CallResult]
) -> TunerState:
    """A trial that was not asked for, with a result for each case."""
    if not len(state.log):  # The stages take the first trial for the guess.
        state = state.with_trial(config, state.parameters, Purpose.START)
    if not np.array_equal(parameters, state.log.parameters[0]) or not state.log.pending[0]:
        state = state.with_trial(config, parameters, Purpose.WIDE)
        trial = len(state.log) - 1
    else:
        trial = 0
    for ticket, result in zip(state.log.calls_of(trial).tolist(), results, strict=True):
        state = tell(config, state, ticket, result)
    return state


@np.errstate(all="ignore")
def resume(config: Config, state: TunerState) -> TunerState:
    """For a stored state, whose cost, constraints or tolerance may have been others."""
    if not len(state.log):
        state = state._replace(sample=Sample(config.search.first_seed))
    log = recording.revalued(config.objective, state.log)
    if log is not None:
        logger.warning("The cost or a constraint has changed, so the calls are judged anew.")
        state = state._replace(log=log)
    if len(state.log) and (log is not None or state.tolerance != config.tolerance):
        state = updates.after_new_objective(config, state)
    elif state.verdict == FEW_SEEDS:  # The budget may now allow more.
        state = state._replace(verdict="").entering(Stage.CHECK)
    return state._replace(tolerance=config.tolerance, fault="")


def _open_calls(state: TunerState) -> list[int]:
    return state.log.calls_with(CallStatus.UNFINISHED).tolist()
