"""From a stored state to one for the problem as the user has it now. No call is erased."""

import numpy as np

from azopg_jax.errors import log as logger
from azopg_jax.methods.base import Vector
from azopg_jax.methods.tuning import constants, core, recording, updates
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.state import FEW_SEEDS, NO_SAFE_STEP, Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import TRIAL, CallStatus, Purpose, Sample, TrialLog


@np.errstate(all="ignore")
def reopened(config: Config, state: TunerState) -> TunerState:
    """Its cost, constraints, cases, bounds or tolerance may have been others."""
    objective = config.objective
    stored = state.log
    state = state._replace(fault="", noise=Noise.RANDOM if config.is_study else state.noise)
    if not len(stored):
        return _with_earlier(config, core.init(config, config.initial_guess, state.parallelism))

    log = stored.with_cases(objective)
    for case in range(len(log.cases)):
        log = recording.regridded(objective, log, case)
    values, failure = recording.values_anew(objective, log)
    new = np.array(list(values.values()))
    if failure and np.isnan(new[:, 0]).all() and np.isfinite(stored.costs).any():
        return state._replace(fault=recording.no_call_works(failure))
    has_new_values = bool(values) and not _are_same(log.call_values[list(values)], new)
    has_new_values |= log.values.shape[1] != objective.n_outputs
    has_new_cases = log.cases.current != stored.cases.current
    has_new_bounds = not np.array_equal(state.bounds, config.bounds)
    if has_new_values:
        logger.warning("The cost or a constraint has changed, so the calls are judged anew.")
        log = log.revalued(objective, values)
    elif has_new_cases:
        log = log.recombined(objective)
    if has_new_bounds:
        unwanted = config.outside(log)[log.calls[:, TRIAL]]
        open_calls = log.calls_with(CallStatus.UNFINISHED)
        log = log.marked(objective, open_calls[unwanted[open_calls]].tolist(), CallStatus.GIVEN_UP)

    has_changed = has_new_values or has_new_bounds or state.tolerance != config.tolerance
    has_changed |= state.verdict == NO_SAFE_STEP and not objective.safe
    state = state._replace(log=log, tolerance=config.tolerance, bounds=config.bounds)
    if {*log.cases.current} - {*stored.cases.current}:
        logger.warning("A case is new or has changed, so the best trials are measured in it.")
        state = _for_new_cases(config, state, stored)
    elif has_changed or has_new_cases:
        state = updates.after_new_objective(config, state)
    elif state.verdict == FEW_SEEDS:  # The budget may now allow more.
        state = state._replace(verdict="").entering(Stage.CHECK)
    if config.is_study and state.stage >= Stage.CHECK:
        state = updates.after_new_objective(config, state)
    return _with_earlier(config, state)


@np.errstate(all="ignore")
def begun_again(config: Config, state: TunerState, parameters: Vector) -> TunerState:
    """From those parameters, as none of the simulator's calls can be trusted."""
    objective = config.objective
    log = state.log
    log = log.marked(objective, log.calls_with(CallStatus.UNFINISHED).tolist(), CallStatus.GIVEN_UP)
    finished = [*log.calls_with(CallStatus.DONE), *log.calls_with(CallStatus.FAILED)]
    log = log.marked(objective, finished, CallStatus.OUTDATED)
    for case in range(len(log.cases)):
        log = log.with_form(case, None)
    log = log.without_signals()
    fresh = core.init(config, parameters, state.parallelism)
    return fresh._replace(log=log, region=fresh.region.centred_on(len(log)))


def _with_earlier(config: Config, state: TunerState) -> TunerState:
    for experiment in config.objective.earlier:
        if not state.fault:
            state = core.add(config, state, experiment)
    return state


def _are_same(old: np.ndarray, new: np.ndarray) -> bool:
    same_shape = old.shape == new.shape
    return same_shape and np.allclose(old, new, constants.ROUND_OFF, atol=0, equal_nan=True)


def _for_new_cases(config: Config, state: TunerState, stored: TrialLog) -> TunerState:
    """The best trial is completed, and so are others round it that span every direction."""
    centre = state.region.centre
    log = state.log
    ranking = state._replace(sample=Sample(state.sample.seed)).ranking(config)
    usable = np.isfinite(stored.costs) & (log.seeds == state.sample.seed) & ~config.outside(log)
    usable &= log.purposes != Purpose.REPEAT
    if not usable[centre]:
        return updates.after_new_objective(config, state)
    log = log.reopened(centre)
    offsets = (ranking.points - ranking.points[centre]) / constants.RESTART_RADIUS
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    left = usable[:, None] * offsets / np.maximum(distances, 1) ** 2
    # No other trial is known to be safe in a new case.
    for _ in range(0 if config.objective.safe else config.d):
        sizes = np.linalg.norm(left, axis=1)
        if sizes.max() < constants.MIN_POISEDNESS:
            break
        log = log.reopened(int(sizes.argmax()))
        direction = left[sizes.argmax()] / sizes.max()
        left = left - np.outer(left @ direction, direction)
    state = updates.after_new_objective(config, state._replace(log=log))
    state = state._replace(
        parameters=log.parameters[centre], region=state.region.centred_on(centre)
    )
    return state.entering(Stage.INITIAL_DESIGN)
