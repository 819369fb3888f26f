"""A tuner whose calls a person makes. What they tell it is checked before anything changes."""

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.methods.base import Vector
from azopg_jax.methods.shared.objective import Experiment
from azopg_jax.methods.tuning import core, recording
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.state import TunerState
from azopg_jax.methods.tuning.trial_log import STATUS, CallStatus, TrialLog
from azopg_jax.rollouts.calls.results import CallResult, Failure, Signals


def handed_out(state: TunerState) -> list[int]:
    open_calls = state.log.calls_with(CallStatus.UNFINISHED)
    return open_calls[open_calls < state.n_asked].tolist()


def ask(config: Config, state: TunerState) -> tuple[TunerState, int]:
    """With the ticket of a call that has not been handed out before."""
    known = handed_out(state)
    state, calls = core.ask(config, state._replace(parallelism=len(known) + 1))
    if state.fault:
        raise InputError(state.fault)
    new = [ticket for ticket in calls if ticket not in known]
    if not new:
        raise InputError(
            f"With safe=True, nothing is tried until the guess is known to be safe. Tell trial "
            f"{known[0] + 1} first."
        )
    return state._replace(n_asked=new[0] + 1), new[0]


def tell(
    config: Config,
    state: TunerState,
    ticket: int,
    result: float | Signals,
    parameters: Vector | None,
) -> TunerState:
    """`parameters` are those that were really run, if they were not those that were asked for."""
    log = state.log
    trial = log.trial_of(ticket)
    if parameters is not None and not np.array_equal(parameters, log.parameters[trial]):
        calls = log.calls_of(trial)
        is_alone = log.complete[trial] and (calls < state.n_asked).sum() == 1
        if not is_alone:  # Its other cases may be run with the old values.
            experiment = Experiment(parameters, result, log.case_of(ticket).position)
            return add(config, core.give_up(config, state, ticket), experiment, trial)
        state = state._replace(log=log.moved(trial, parameters))
    _check(config, state.log, ticket, result)
    return core.tell(config, state, ticket, result)


def add(
    config: Config, state: TunerState, experiment: Experiment, in_place_of: int | None = None
) -> TunerState:
    log = state.log.with_experiment(experiment.parameters, experiment.case, state.sample.seed)
    _check(config, log, len(log.calls) - 1, experiment.result)
    return core.add(config, state, experiment, in_place_of)


def ticket_of(state: TunerState, number: object) -> int:
    """Of the open trial that the user knows by that number."""
    known = handed_out(state)
    listed = ", ".join(str(ticket + 1) for ticket in known)
    remedy = f"Those that are open are {listed}." if known else "None is open."
    if isinstance(number, bool) or not isinstance(number, int | np.integer):
        raise InputError(f"The trial's number is {number!r:.60}. Give trial.number. {remedy}")
    ticket = int(number) - 1
    if ticket in known:
        return ticket
    status = state.log.calls[ticket, STATUS] if 0 <= ticket < len(state.log.calls) else None
    if status in (None, CallStatus.UNFINISHED):
        raise InputError(f"Trial {number} has not been asked for. {remedy}")
    what = "given up" if status == CallStatus.GIVEN_UP else "told already"
    raise InputError(f"Trial {number} was {what}. {remedy} Any other experiment can be added.")


@np.errstate(all="ignore")
def _check(config: Config, log: TrialLog, call: int, result: CallResult) -> None:
    _, values = recording.valued(config.objective, log, call, result)
    if isinstance(values, Failure):
        raise InputError(f"On these signals, {values.cause}. Mend that, and give them again.")
