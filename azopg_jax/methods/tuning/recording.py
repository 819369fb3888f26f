"""From what a call gave to its place in the log."""

import math

import numpy as np

from azopg_jax.errors import log as logger
from azopg_jax.methods.shared.objective import Objective, Values
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.state import TunerState
from azopg_jax.methods.tuning.trial_log import CallStatus, TrialLog
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import CallResult, Failure, Signals, cost_of


def record(objective: Objective, state: TunerState, call: int, result: CallResult) -> TunerState:
    """A call that failed may be asked for again, and a result that cannot be used is a `fault`."""
    log = state.log
    tries = log.tries(call)
    if tries > 1:
        balance = state.retry_balance + (-1 if isinstance(result, Failure) else 1)
        state = state._replace(retry_balance=balance)
    values: Values | Failure
    if isinstance(result, Signals):
        earlier = log.form_of(call)
        if earlier and earlier != result.form:
            return state._replace(fault=_changed_shape(earlier, result.form, call))
        values = objective.evaluate(result)
        if discrepancy := objective.discrepancy(result, values):
            return state._replace(fault=_unsupported(discrepancy))
        log = log.with_signals(call, result)
        if isinstance(values, Failure) and not len(log.calls_with(CallStatus.FAILED)):
            logger.warning(
                "A call counts as failed, and so will any more like it: %s.", values.cause
            )
    elif not isinstance(result, Failure):
        cost = cost_of(result)
        values = np.full(objective.n_outputs, cost if math.isfinite(cost) else math.inf)
    elif _deserves_retry(result, tries, state.retry_balance):
        return state._replace(log=log.with_retry(call))
    else:
        values = result
    if not isinstance(values, Failure):
        return state._replace(log=log.with_values(objective, call, values))
    log = log.with_values(objective, call, None)
    limit = (
        constants.MAX_SIMULATOR_ERRORS if isinstance(result, Failure) else constants.MAX_COST_ERRORS
    )
    if not log.pending[log.calls[call, 0]] and _all_have_raised(log, limit):
        state = state._replace(
            fault=f"No call works: {values.cause}. Mend that, and resume the run."
        )
    return state._replace(log=log)


def revalued(objective: Objective, log: TrialLog) -> TrialLog | None:
    """None unless the user's cost or constraints have changed since the signals were stored.

    The trials whose signals were let go cannot be evaluated anew, and are left out from then on.
    """
    values = {}
    for call, row in log.signals.items():
        form = log.form_of(call)
        assert form is not None
        found = objective.evaluate(Signals(form, row))
        values[call] = (
            np.full(objective.n_outputs, math.nan) if isinstance(found, Failure) else found
        )
    if not values:
        return None
    old = log.call_values[list(values)]
    new = np.array(list(values.values()))
    if old.shape == new.shape and np.allclose(
        old, new, constants.ROUND_OFF, atol=0, equal_nan=True
    ):
        return None
    return log.revalued(objective, values)


def _all_have_raised(log: TrialLog, fewest: int) -> bool:
    finished = int((~log.pending).sum())
    raised = len(np.unique(log.calls[log.calls_with(CallStatus.FAILED), 0]))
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
        f"be. {discrepancy}. Return a dict of the arrays that the cost and the constraints need, "
        "and start a new run."
    )


def _changed_shape(before: Form, now: Form, call: int) -> str:
    return (
        f"The signals changed their shape in call {call + 1}: {before.difference(now)}. Sample "
        "them at the same times in every call, as with t_eval or np.interp. Where a run ends "
        "early, pad them, or return infinity. Then resume the run."
    )
