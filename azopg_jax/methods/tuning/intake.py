"""From what a call gave to its place in the history."""

import math

import numpy as np

from azopg_jax.errors import log
from azopg_jax.methods.shared.objective import Terms, Values
from azopg_jax.methods.tuning.history import Outcome
from azopg_jax.methods.tuning.state import Tuner
from azopg_jax.rollouts.calls.caller import Loss
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.tuning import Response

_MOST_TRIES = 3
_IN_VAIN = 3
"""Once this many more retries have failed than worked, errors are laid to the parameters."""
_ERRORS, _MISJUDGED = 12, 3
"""The run ends if the simulator, or the user's cost, has raised in all of so many trials."""


def receive(terms: Terms, tuner: Tuner, call: int, result: float | Loss) -> bool:
    """True if that completes its trial."""
    history = tuner.history
    if (tries := history.tries(call)) > 1:
        tuner.flaky += -1 if isinstance(result, Loss) else 1
    found: Values | Loss
    if isinstance(result, Response):
        known = history.forms[history.calls[call, 1]]
        if known and known != result.form.text():
            tuner.fault = _changed_shape(Form.read(known), result.form, call)
            return False
        history.keep_signals(call, result.form, result.row)
        found = terms.judge(result.form, result.row)
        if isinstance(found, Loss) and not (history.calls[:, 2] == Outcome.FAILED).any():
            log.warning("A call counts as failed, and so will any more like it: %s.", found.cause)
    elif not isinstance(result, Loss):
        found = np.full(terms.width, result if math.isfinite(result) else math.inf)
    elif _deserves_retry(tuner, result, tries):
        history.retry(call)
        return False
    else:
        found = result
    complete = history.settle(terms, call, None if isinstance(found, Loss) else found)
    if complete and not np.isfinite(history.costs).any():
        failed = (~history.pending).sum()
        if isinstance(found, Loss) and failed >= (_ERRORS if found is result else _MISJUDGED):
            errors = np.unique(history.calls[history.calls[:, 2] == Outcome.FAILED, 0])
            if len(errors) >= failed:
                tuner.fault = f"No call works: {found.cause}. Mend that, and resume the run."
    return complete


def judge_again(terms: Terms, tuner: Tuner) -> bool:
    """True if the user's cost or constraints have changed since the signals were stored.

    The trials whose signals were let go cannot be judged anew, and are left out from then on.
    """
    history, found = tuner.history, {}
    for call, row in history.signals.items():
        judged = terms.judge(Form.read(history.forms[history.calls[call, 1]]), row)
        found[call] = np.full(terms.width, math.nan) if isinstance(judged, Loss) else judged
    stored, new = history.call_values[list(found)], np.array(list(found.values()))
    if not found or (stored.shape == new.shape and np.allclose(stored, new, 1e-9, 0, True)):
        return False
    history.revalue(terms, found)
    return True


def _deserves_retry(tuner: Tuner, loss: Loss, tries: int) -> bool:
    """A crash says nothing of the parameters. An error may, so retries must be seen to pay."""
    if loss.failures.timeouts or loss.misread or tries >= _MOST_TRIES:
        return False
    return tuner.flaky > 0 or (
        tries == 1 and (tuner.flaky > -_IN_VAIN or bool(loss.failures.crashes))
    )


def _changed_shape(before: Form, now: Form, call: int) -> str:
    return (
        f"The signals changed their shape in call {call + 1}: {before.difference(now)}. Sample "
        "them at the same times in every call, as with t_eval or np.interp. Where a run ends "
        "early, pad them, or return infinity. Then resume the run."
    )
