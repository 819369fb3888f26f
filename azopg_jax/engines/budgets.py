"""What the budgets of `Stop` leave for learning, and for a method's last look at its gain."""

import math

from azopg_jax.engines.feed import Update
from azopg_jax.status import Ending
from azopg_jax.stop import Stop, out_of_updates

_SHARE = 0.1
_MOST_RESERVED = 768


def learning_rollouts(stop: Stop, examines: bool) -> float:
    if stop.max_rollouts is None:
        return math.inf
    return stop.max_rollouts - examines * min(int(_SHARE * stop.max_rollouts), _MOST_RESERVED)


def overtime(stop: Stop) -> float:
    """The seconds past `max_seconds` that an examination may take."""
    return max(1.0, _SHARE * (stop.max_seconds or 0))


def allowance(stop: Stop, now: Update) -> float:
    """The rollouts that an examination may take."""
    rollouts = now.work.rollouts
    left = math.inf if stop.max_rollouts is None else stop.max_rollouts - rollouts
    if stop.max_seconds is None or not now.seconds:
        return left
    seconds = max(stop.max_seconds - now.seconds, 0) + overtime(stop) / 2
    return min(left, seconds * rollouts / now.seconds)


def spent_updates(stop: Stop, version: int) -> Ending | None:
    return (
        out_of_updates(stop)
        if stop.max_updates is not None and version >= stop.max_updates
        else None
    )
