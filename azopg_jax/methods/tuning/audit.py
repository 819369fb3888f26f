"""Whether a resumed tuning's simulator is the one that it had, from one call that is made again."""

import math

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.errors import log as logger
from azopg_jax.methods.base import Repeat, Steps
from azopg_jax.methods.tuning import constants, recording, repeats, resumption, updates
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import CASE, TRIAL, Purpose, TrialLog
from azopg_jax.rollouts.calls.results import CallResult, Failure, Signals
from azopg_jax.status import TRIES, broken

_EDITED = (
    "The simulator is no longer the one that the stored calls came from, so they are marked as "
    "outdated, and the run goes on from its best parameters."
)


def audited(config: Config, state: TunerState) -> Steps[TunerState]:
    call = _chosen(config, state)
    if call is None:
        return state
    for _ in range(TRIES):
        result: CallResult = yield Repeat(state.log.arguments(call))
        if not isinstance(result, Failure):
            return _after(config, state, call, result)
        cause = result.cause
    return state._replace(fault=broken(TRIES, cause).message)


def _chosen(config: Config, state: TunerState) -> int | None:
    """None where it would show little, and take much of the budget."""
    log = state.log
    left = repeats.trials_before_the_reserve(config, state)
    is_dear = state.noise == Noise.RANDOM and left < constants.TRIALS_WORTH_AN_AUDIT
    if state.fault or (is_dear and state.stage < Stage.FALLBACK):
        return None
    trials = log.calls[:, TRIAL]
    usable = log.counted & np.isfinite(log.call_values[:, 0]) & ~config.outside(log)[trials]
    usable &= (log.purposes != Purpose.EARLIER)[trials]
    if config.objective.cost is not None:
        usable &= np.isin(np.arange(len(trials)), list(log.signals))
    # A safe tuning repeats only its best trial. For others, an edit shows better off the minimum.
    if config.objective.safe or state.noise == Noise.RANDOM:
        usable &= log.at(state.parameters)[trials]
    return int(np.flatnonzero(usable)[-1]) if usable.any() else None


@np.errstate(all="ignore")
def _after(config: Config, state: TunerState, call: int, result: CallResult) -> TunerState:
    change = _change(config, state.log, call, result)
    if change <= constants.ROUND_OFF:
        return state
    # Two equal numbers may be a quantised sensor's, but equal series show there is no noise.
    repeats_exactly = state.noise == Noise.NONE and (isinstance(result, Signals) or config.seeded)
    scatter = constants.EDIT_IN_SCATTERS * _scatter(config, state.log)
    if repeats_exactly or change > max(constants.DRIFT, scatter):
        logger.warning(_EDITED)
        return resumption.begun_again(config, state, state.parameters)
    if state.noise == Noise.RANDOM:
        return state
    return updates.after_new_objective(config, state._replace(noise=Noise.RANDOM))


def _change(config: Config, log: TrialLog, call: int, result: CallResult) -> float:
    try:
        after, values = recording.valued(config.objective, log, call, result)
    except InputError:
        return math.inf
    if isinstance(values, Failure) or not math.isfinite(values[0]):
        return math.inf
    if not isinstance(result, Signals):
        return _relative(log.call_values[call], values)
    before = after.with_signals(call, log.signals[call]).signals_of_call(call)
    return _between(config, before, after.signals_of_call(call))


def _scatter(config: Config, log: TrialLog) -> float:
    """The largest change between two calls that were made alike."""
    changes = [0.0]
    finite = log.counted & np.isfinite(log.call_values[:, 0])
    trials = log.calls[:, TRIAL]
    for call in np.flatnonzero(finite & (log.purposes == Purpose.REPEAT)[trials]).tolist():
        alike = log.at(log.parameters[trials[call]])[trials]
        first = int((alike & finite & (log.calls[:, CASE] == log.calls[call, CASE])).argmax())
        if log.signals.keys() >= {first, call}:
            changes.append(_between(config, *map(log.signals_of_call, (first, call))))
        else:
            changes.append(_relative(log.call_values[first, :1], log.call_values[call, :1]))
    return max(changes)


def _between(config: Config, one: Signals, other: Signals) -> float:
    """Each signal is compared in its own size, so that a small one is not lost beside a large."""
    parts = zip(one.form.slices, config.objective.reads(one), strict=True)
    return max(_relative(one.row[part], other.row[part]) for part, is_read in parts if is_read)


def _relative(before: np.ndarray, after: np.ndarray) -> float:
    before, after = np.nan_to_num([before, after]).clip(-1e100, 1e100)
    difference = np.linalg.norm(after - before)
    size = min(np.linalg.norm(before), np.linalg.norm(after))
    return float(difference / size) if difference else 0.0
