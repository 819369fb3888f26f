"""What the budgets of `Stop` leave for learning, and for a method's final measurement."""

import math

from azopg_jax.methods.base import Method, Tree
from azopg_jax.status import Ending
from azopg_jax.stop import Stop, out_of_updates

_SHARE = 0.1
_MOST_RESERVED = 768


def all_rollouts(stop: Stop) -> float:
    return math.inf if stop.max_rollouts is None else stop.max_rollouts


def learning_rollouts(stop: Stop, method: Method[Tree], state: Tree) -> float:
    if stop.max_rollouts is None or not method.examines:
        return all_rollouts(stop)
    usual = min(int(_SHARE * stop.max_rollouts), _MOST_RESERVED)
    return stop.max_rollouts - min(method.reserve(state, usual), stop.max_rollouts // 2)


def overtime(stop: Stop) -> float:
    """The seconds past `max_seconds` that an examination may take."""
    return max(1.0, _SHARE * (stop.max_seconds or 0))


def allowance(stop: Stop, ending: Ending, rollouts: int, seconds: float = 0.0) -> float:
    """The rollouts that an examination may take, after so many in so much real time."""
    if ending.status == "failed":
        return 0
    left = all_rollouts(stop) - rollouts
    if stop.max_seconds is None or not seconds:
        return left
    time_left = max(stop.max_seconds - seconds, 0) + overtime(stop) / 2
    return min(left, time_left * rollouts / seconds)


def spent_updates(stop: Stop, version: int) -> Ending | None:
    spent = stop.max_updates is not None and version >= stop.max_updates
    return out_of_updates(stop) if spent else None
