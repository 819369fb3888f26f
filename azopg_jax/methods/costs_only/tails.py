"""The check of what a gain that seems the best costs beyond the horizon."""

from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.horizon import Horizon, tail_error
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle


class Tail(NamedTuple):
    horizon: float = 0.0
    """A longer one, if the search must go on."""
    share: float = 0.0
    """Of the cost, that another gain might save."""
    reason: str = ""
    """For which the search ends, if not as converged."""


def of_a_settled_state(oracle: Oracle, horizon: Horizon, incumbent: Measurement) -> Steps[Tail]:
    diagnosis = oracle.diagnosis
    tolerance = oracle.tolerance
    far = incumbent.horizon
    later = incumbent
    growth = abs(horizon.tail)
    for probes in range(constants.MAX_TAIL_PROBES):
        far = min(constants.FAR * far, oracle.max_horizon)
        costs = (yield from oracle.again(incumbent, keep_failures=True, horizon=far)).costs
        out_of_steps = np.isnan(costs) & oracle.compiled
        later = incumbent.at(incumbent.point, np.where(out_of_steps, later.costs, costs))
        error = tail_error(oracle, incumbent, later)
        threshold = max(
            constants.SLOW_MODE_GROWTH * growth, constants.NEGLIGIBLE * tolerance + error
        )
        growth = later.log_cost - incumbent.log_cost
        # Under a set point, a slight integral gain can leave a tail that shows only very late.
        slow = threshold < growth or (diagnosis.driven and diagnosis.uses_horizon and not probes)
        if far == oracle.max_horizon or not (slow and abs(growth) < tolerance + error):
            break
    if abs(growth) > tolerance + error:
        return Tail(horizon=max(2 * incumbent.horizon, far / constants.FAR))
    return Tail(share=max(abs(growth) - error, 0.0))


def of_a_lasting_state(oracle: Oracle, horizon: Horizon, incumbent: Measurement) -> Steps[Tail]:
    """The horizon was frozen, as the cost seemed to grow for ever."""
    if incumbent.fidelity.asinh_scale:
        return Tail()
    near = incumbent
    far = yield from oracle.again(near, keep_failures=True, horizon=2 * near.horizon)
    if oracle.compiled and np.isnan(far.costs).any():
        # The solver can go no further, so the last half of the horizon must tell.
        far = incumbent
        near = yield from oracle.again(far, horizon=far.horizon / 2)
    growth = far.log_cost - near.log_cost
    allowed = oracle.tolerance + tail_error(oracle, near, far)
    if growth <= allowed:  # A gain can be tuned to hide an unstable mode for just this long.
        longer = constants.FAR * incumbent.horizon
        later = yield from oracle.again(incumbent, keep_failures=True, horizon=longer)
        return (
            Tail(2 * incumbent.horizon) if later.cost > constants.FAR * incumbent.cost else Tail()
        )
    if not growth < 1:
        return Tail(reason="unstable")
    # What a disturbance costs late on is there from rest too.
    from_rest = (yield from oracle.again(far, state_scale=0.0)).cost
    from_rest -= (yield from oracle.again(near, state_scale=0.0)).cost
    if abs(from_rest / (far.cost - near.cost) - 1) < constants.SAME_FROM_REST:
        return Tail((yield from _until_steady(oracle, near, far)))
    if near is incumbent and (needed := (yield from _time_to_die_out(oracle, near, far, allowed))):
        return Tail(needed)
    return Tail(reason="lasting")


def _until_steady(oracle: Oracle, near: Measurement, far: Measurement) -> Steps[float]:
    """A slow mode can pass for a steady state, until the rate of the cost changes."""
    rates = (far.costs - near.costs) / (far.horizon - near.horizon)
    margin = constants.SAME_RATE + 10 * oracle.diagnosis.noise
    for horizon, n_samples in (
        (constants.FAR * near.horizon, len(rates)),
        (constants.FAR**2 * near.horizon, 1),
    ):
        later = yield from oracle.again(
            far, keep_failures=True, horizon=horizon, n_samples=n_samples
        )
        if oracle.compiled and np.isnan(later.cost):  # Out of steps.
            break
        late_rate = (later.cost - far.costs[:n_samples].mean()) / (horizon - far.horizon)
        if not rates.min() / margin < late_rate < margin * rates.max():
            return horizon / 4
    return 0.0


def _time_to_die_out(
    oracle: Oracle, near: Measurement, far: Measurement, allowed: float
) -> Steps[float]:
    """A creeping state can pass for a stuck one. Zero if it is stuck."""
    for _ in range(1, constants.MAX_TAIL_DOUBLINGS):
        added_before = far.cost - near.cost
        near = far
        far = yield from oracle.again(near, horizon=2 * near.horizon)
        added = far.cost - near.cost
        if not added < constants.CREEPING_GROWTH * added_before:
            break
        if added < constants.DIED_OUT_SHARE * min(allowed * far.cost, added_before):
            return near.horizon
    return 0.0
