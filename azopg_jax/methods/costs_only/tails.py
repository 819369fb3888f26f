"""The check of what a gain that seems the best costs beyond the horizon."""

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.horizon import Horizon, tail_doubt
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.walk import FAR

Tail = tuple[float, float, str]
"""A longer horizon, if the search must go on with one; the share of the cost that another gain
might save; and how the search ends, if not as converged."""

_PASSED: Tail = 0.0, 0.0, ""
_MOST_LOOKS, _MOST_DOUBLINGS = 4, 8
_KEEPS_GROWING, _NEGLIGIBLE = 2.5, 1e-2
"""A slow mode's cost grows by this factor with each look, and is this share of the tolerance."""
_SAME_FROM_REST, _SAME_RATE = 0.25, 1.05
_FADING = 1.9
"""With each doubling, a stuck state adds twice as much, and a creeping one less than this."""
_DIED_OUT = 0.25
"""Of what the last doubling added, and of the tolerance."""


def of_a_settled_state(oracle: Oracle, horizon: Horizon, here: Measured) -> Steps[Tail]:
    far, later, growth, tolerance = here.horizon, here, abs(horizon.tail), oracle.tolerance
    for look in range(_MOST_LOOKS):
        far = min(FAR * far, oracle.longest)
        found = (yield from oracle.again(here, keep_failures=True, horizon=far)).costs
        out_of_steps = np.isnan(found) & oracle.compiled
        later = here.at(here.point, np.where(out_of_steps, later.costs, found))
        before, growth, doubt = growth, later.level - here.level, tail_doubt(oracle, here, later)
        least = max(_KEEPS_GROWING * before, _NEGLIGIBLE * tolerance + doubt)
        # Under a set point, a slight integral gain can leave a tail that shows only very late.
        slow = least < growth or (oracle.known.driven and oracle.known.timed and not look)
        if far == oracle.longest or not (slow and abs(growth) < tolerance + doubt):
            break
    if abs(growth) > tolerance + doubt:
        return max(2 * here.horizon, far / FAR), 0.0, ""
    return 0.0, max(abs(growth) - doubt, 0.0), ""


def of_a_lasting_state(oracle: Oracle, horizon: Horizon, here: Measured) -> Steps[Tail]:
    """The horizon was frozen, as the cost seemed to grow for ever."""
    if here.objective.offset:
        return _PASSED
    near, far = here, (yield from oracle.again(here, keep_failures=True, horizon=2 * here.horizon))
    if oracle.compiled and np.isnan(far.costs).any():
        # The solver can go no further, so the last half of the horizon must tell.
        near, far = (yield from oracle.again(here, horizon=here.horizon / 2)), here
    growth, allowed = far.level - near.level, oracle.tolerance + tail_doubt(oracle, near, far)
    if growth <= allowed:  # A gain can be tuned to hide an unstable mode for just this long.
        later = yield from oracle.again(here, keep_failures=True, horizon=FAR * here.horizon)
        return 2 * here.horizon * (later.cost > FAR * here.cost), 0.0, ""
    if not growth < 1:
        return 0.0, 0.0, "unstable"
    # What a disturbance costs late on is there from rest too.
    at_rest = (yield from oracle.again(far, size=0.0)).cost
    at_rest -= (yield from oracle.again(near, size=0.0)).cost
    if abs(at_rest / (far.cost - near.cost) - 1) < _SAME_FROM_REST:
        return (yield from _until_steady(oracle, near, far)), 0.0, ""
    needed = (yield from _time_to_die_out(oracle, near, far, allowed)) if near is here else 0.0
    return needed, 0.0, "" if needed else "lasting"


def _until_steady(oracle: Oracle, near: Measured, far: Measured) -> Steps[float]:
    """A slow mode can pass for a steady state, until the rate of the cost changes."""
    rates = (far.costs - near.costs) / (far.horizon - near.horizon)
    margin = _SAME_RATE + 10 * oracle.known.noise
    for horizon, count in ((FAR * near.horizon, len(rates)), (FAR**2 * near.horizon, 1)):
        later = yield from oracle.again(far, keep_failures=True, horizon=horizon, count=count)
        if oracle.compiled and np.isnan(later.cost):  # Out of steps.
            break
        late = (later.cost - far.costs[:count].mean()) / (horizon - far.horizon)
        if not rates.min() / margin < late < margin * rates.max():
            return horizon / 4
    return 0.0


def _time_to_die_out(oracle: Oracle, near: Measured, far: Measured, allowed: float) -> Steps[float]:
    """A creeping state can pass for a stuck one. Zero if it is stuck."""
    for _ in range(1, _MOST_DOUBLINGS):
        before, near = far.cost - near.cost, far
        far = yield from oracle.again(near, horizon=2 * near.horizon)
        if not (added := far.cost - near.cost) < _FADING * before:
            break
        if added < _DIED_OUT * min(allowed * far.cost, before):
            return near.horizon
    return 0.0
