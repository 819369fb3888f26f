"""From what a call gave to its place in the log."""

import math

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.errors import log as logger
from azopg_jax.methods.shared.objective import Objective, Values
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.state import TunerState
from azopg_jax.methods.tuning.trial_log import CASE, STATUS, TRIAL, CallStatus, TrialLog
from azopg_jax.rollouts.calls import resampling
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import CallResult, Failure, Signals, cost_of


def record(objective: Objective, state: TunerState, call: int, result: CallResult) -> TunerState:
    """A call that failed may be asked for again, and a result that cannot be used is a `fault`."""
    log = state.log
    tries = log.tries(call)
    if tries > 1:
        balance = state.retry_balance + (-1 if isinstance(result, Failure) else 1)
        state = state._replace(retry_balance=balance)
    if isinstance(result, Failure) and _deserves_retry(result, tries, state.retry_balance):
        return state._replace(log=log.with_retry(call))
    try:
        log, values = valued(objective, log, call, result)
    except InputError as error:
        return state._replace(fault=f"Call {call + 1} cannot be used. {error} Then resume the run.")
    if not isinstance(values, Failure):
        return state._replace(log=log.with_values(objective, call, values))
    if isinstance(result, Signals) and not len(log.calls_with(CallStatus.FAILED)):
        logger.warning("A call counts as failed, and so will any more like it: %s.", values.cause)
    log = log.with_values(objective, call, None)
    limit = (
        constants.MAX_SIMULATOR_ERRORS if isinstance(result, Failure) else constants.MAX_COST_ERRORS
    )
    if not log.pending[log.trial_of(call)] and _all_have_raised(log, limit):
        state = state._replace(fault=no_call_works(values))
    return state._replace(log=log)


def valued(
    objective: Objective, log: TrialLog, call: int, result: CallResult
) -> tuple[TrialLog, Values | Failure]:
    """The log with the call's signals, and their values. An `InputError` refuses the signals."""
    if isinstance(result, Failure):
        return log, result
    if not isinstance(result, Signals):
        cost = cost_of(result)
        return log, np.full(objective.n_outputs, cost if math.isfinite(cost) else math.inf)
    case = int(log.calls[call, CASE])
    known = log.cases[case].form
    time = objective.time or _time_to_resample_on(known, result)
    if time is None:
        values = objective.evaluate(result)
        if discrepancy := objective.discrepancy(result, values):
            raise InputError(_unsupported(discrepancy))
        return log.with_form(case, result.form).with_signals(call, result.row), values

    grid = resampling.as_log(known or result.form, time)
    if {*grid.names} - {*result.form.names} and not _can_do_without(objective, result):
        raise InputError(
            f"The signals are not those of the earlier logs: {grid.difference(_like(grid, result))}"
            ". Give every log the same columns of numbers."
        )
    row = resampling.conformed(grid, result.form, result.row)
    after = regridded(objective, log.with_form(case, grid).with_signals(call, row), case)
    if known and after.cases[case].form_text != known.text():
        after = after.revalued(objective, values_anew(objective, log=after)[0])
    return after, _evaluate(objective, after, call)


def regridded(objective: Objective, log: TrialLog, case: int) -> TrialLog:
    """With the grid that suits all the logs of that case, if they are logs."""
    grid = log.cases[case].form
    if grid and objective.time:
        grid = resampling.as_log(grid, objective.time)
    holds = (log.calls[:, CASE] == case) & (log.calls[:, STATUS] != CallStatus.OUTDATED)
    logs = [row for call, row in sorted(log.signals.items()) if holds[call]]
    if not (grid and grid.details.along and logs):
        return log
    return log.with_form(case, resampling.fitted(grid, logs, objective.duration))


def values_anew(objective: Objective, log: TrialLog) -> tuple[dict[int, Values], Failure | None]:
    """Of the finished calls whose signals are kept, with NaN for a failure; and the last such."""
    values = {}
    failure = None
    for call in log.signals:
        if log.calls[call, STATUS] in (CallStatus.DONE, CallStatus.FAILED):
            found = _evaluate(objective, log, call)
            if isinstance(found, Failure):
                failure = found
                found = np.full(objective.n_outputs, math.nan)
            values[call] = found
    return values, failure


def no_call_works(failure: Failure) -> str:
    return f"No call works: {failure.cause}. Mend that, and resume the run."


def _evaluate(objective: Objective, log: TrialLog, call: int) -> Values | Failure:
    if log.has_tripped(call):
        return np.full(objective.n_outputs, math.inf)
    return objective.evaluate(log.signals_of_call(call))


def _time_to_resample_on(known: Form | None, signals: Signals) -> str | None:
    """Where the user has named none, signals are logs once their length is seen to change."""
    if known and known.details.along:
        return known.details.axis
    if known is None or known == signals.form:
        return None
    time = resampling.likely_time(signals.form.parts(signals.row))
    if time is None or known.names != signals.form.names:
        raise InputError(
            f"The signals changed their shape: {known.difference(signals.form)}. Name their time "
            "with time=, or sample them at the same times in every call, as with t_eval."
        )
    logger.warning(
        "The signals change their length, so they are resampled on an even grid of %r, from zero. "
        "Say so with time=%r.",
        time,
        time,
    )
    return time


def _can_do_without(objective: Objective, signals: Signals) -> bool:
    """A column of notes is numbers while it is empty, and text once it is not."""
    return callable(objective.cost) and not isinstance(objective.evaluate(signals), Failure)


def _like(grid: Form, signals: Signals) -> Form:
    """Their form, as far as it differs from the grid in its names."""
    shapes = dict(zip(grid.names, grid.shapes, strict=True))
    names = tuple(name for name in signals.form.names if name in shapes)
    return Form(names, tuple(map(shapes.__getitem__, names)), details=signals.form.details)


def _all_have_raised(log: TrialLog, fewest: int) -> bool:
    finished = int((~log.pending).sum())
    raised = len(np.unique(log.calls[log.calls_with(CallStatus.FAILED), TRIAL]))
    return fewest <= finished <= raised and not np.isfinite(log.costs).any()


def _deserves_retry(failure: Failure, tries: int, retry_balance: int) -> bool:
    """A crash says nothing of the parameters. An error may, so retries must be seen to pay."""
    if failure.failures.timeouts or failure.misread or tries >= constants.MAX_TRIES:
        return False
    if retry_balance > 0:
        return True
    return tries == 1 and (
        retry_balance > -constants.RETRIES_IN_VAIN or bool(failure.failures.crashes)
    )


def _unsupported(discrepancy: str) -> str:
    return (
        "What the simulator returns cannot be rebuilt from its numbers, as predicted signals must "
        f"be. {discrepancy}. Return a dict of the arrays that the cost and the constraints need."
    )
