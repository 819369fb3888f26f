"""The first fidelity: a horizon and a size of states that the initial gain can bear."""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.horizon import Horizon, alike
from azopg_jax.methods.costs_only.measurement import Fidelity, Measurement
from azopg_jax.methods.costs_only.oracle import Oracle


def first_measurement(oracle: Oracle, horizon: Horizon, guess: Measurement) -> Steps[Measurement]:
    """Its cost is NaN if no call works."""
    diagnosis = oracle.diagnosis
    timed = oracle.info.timed
    diagnosis.uses_horizon = timed
    diagnosis.note_precision(oracle.info)
    for length in (guess.horizon, *constants.FALLBACK_HORIZONS) if timed else (guess.horizon,):
        fidelity = Fidelity(min(length, oracle.max_horizon))
        first = yield from oracle.at(guess.point, fidelity, keep_failures=True)
        if first.finite and (first.cost or length == guess.horizon):
            break
    if not first.finite:
        horizon.tail = math.inf if timed else 0.0
        others = yield from oracle.again(
            first, keep_failures=True, n_samples=constants.SAMPLES_IF_ALIKE
        )
        if np.isnan(others.costs).all():
            return first
        return first.at(first.point, np.full(1, math.inf))
    diagnosis.first_cost = first.cost
    first = with_asinh_scale(oracle, first)
    yield from diagnosis.try_repeating(oracle, first)
    if not timed:
        horizon.tail = 0.0
        return first
    first = yield from _first_horizon(oracle, horizon, first)
    stable = yield from _longer_if_stable(oracle, horizon, first)
    first = stable or first
    if 0 < first.cost < diagnosis.first_cost:
        diagnosis.first_cost = first.cost
    unsettled = horizon.significant_tail > constants.SETTLED_TAIL
    if not diagnosis.uses_horizon or unsettled or first.horizon == oracle.max_horizon:
        small = yield from _small_states(oracle, first)
        diagnosis.driven = small is None
        first = stable or small or first
    if diagnosis.driven and not stable:
        first = yield from _shortest_alike(oracle, horizon, first)
    if oracle.on_a_wide_device:
        every = yield from oracle.again(first, n_samples=oracle.samples_per_call)
        if every.finite and np.ptp(every.costs):
            return every
    both = yield from diagnosis.try_another_state(oracle, first)
    worth_two = diagnosis.nondeterministic or oracle.parallelism > 1 or not first.cost
    return both if diagnosis.stochastic and worth_two else first


def with_asinh_scale(oracle: Oracle, incumbent: Measurement) -> Measurement:
    """A cost that is not positive has no log, so it gets an inverse sinh, on a scale that suits."""
    cost = incumbent.cost
    scale = incumbent.fidelity.asinh_scale
    first = abs(oracle.diagnosis.first_cost)
    if not scale and cost <= 0:
        scale = abs(cost) or (first if first > 0 else 1.0)
    elif (
        scale
        and incumbent.finite
        and not 1 / constants.ASINH_RANGE < abs(cost) / scale < constants.ASINH_RANGE
    ):
        scale = max(abs(cost), scale / constants.MAX_ASINH_FALL, constants.MIN_ASINH_SCALE * first)
    else:
        return incumbent
    fidelity = incumbent.fidelity._replace(asinh_scale=scale)
    return Measurement.of(incumbent.point, fidelity, incumbent.costs)


def _first_horizon(oracle: Oracle, horizon: Horizon, first: Measurement) -> Steps[Measurement]:
    for _ in range(constants.MAX_SHORTENINGS):
        yield from horizon.measure_tail(oracle, first)
        if not horizon.tail > constants.STEEP_TAIL:
            break
        factor = min(2 / horizon.tail, 1 / 2) if horizon.tail < math.inf else 1 / 4
        first = yield from oracle.again(first, horizon=factor * first.horizon)
    if first.horizon == oracle.max_horizon or horizon.significant_tail > constants.INSTANT:
        return first
    instant = yield from oracle.again(first, horizon=constants.INSTANT)
    if not alike(oracle, first, instant):
        return (yield from horizon.shorten(oracle, first))
    oracle.diagnosis.uses_horizon = False
    return (
        yield from oracle.again(first, horizon=min(constants.USUAL_HORIZON, oracle.max_horizon))
    )


def _longer_if_stable(
    oracle: Oracle, horizon: Horizon, first: Measurement
) -> Steps[Measurement | None]:
    """A stable gain needs no short horizon, which could hide all that matters, such as a load."""
    given = oracle.max_horizon < math.inf
    plausible = given or oracle.space.entries(first.point).any()
    if not (plausible and oracle.diagnosis.uses_horizon and first.horizon < oracle.max_horizon):
        return None
    if not given and horizon.significant_tail <= constants.SETTLED_TAIL and first.cost:
        return None
    longest = oracle.max_horizon if given else constants.STABILITY_HORIZON * first.horizon
    far = yield from oracle.again(first, horizon=longest)
    half = (yield from oracle.again(far, horizon=far.horizon / 2)) if far.finite else first
    if not (far.cost and abs(far.log_cost - half.log_cost) < constants.STABLE_TAIL):
        return None
    horizon.tail = 0.0 if given else math.inf
    horizon.reached_time_scale = True
    while not given and half.horizon > first.horizon:
        if not abs(far.log_cost - half.log_cost) < constants.STABLE_TAIL:
            break
        far = half
        half = yield from oracle.again(far, horizon=far.horizon / 2)
    in_logs = Measurement.of(far.point, far.fidelity._replace(asinh_scale=0.0), far.costs)
    return with_asinh_scale(oracle, in_logs)


def _small_states(oracle: Oracle, larger: Measurement) -> Steps[Measurement | None]:
    """From these a nonlinear plant acts as a linear one. None if no states are small enough."""
    if larger.fidelity.asinh_scale:
        return None
    for shrinkings in range(constants.MAX_STATE_SHRINKINGS):
        scale = constants.SMALL_STATES * larger.fidelity.state_scale
        smaller = yield from oracle.again(larger, state_scale=scale)
        if not 0 < smaller.cost < math.inf:
            break
        margin = constants.NEARLY_LINEAR + constants.SIGNIFICANCE * oracle.diagnosis.noise
        if abs(smaller.excess_over(larger)) < margin:
            return larger if shrinkings else smaller
        if not shrinkings:
            from_rest = yield from oracle.again(larger, state_scale=0.0)
            if not from_rest.cost < constants.COST_AT_REST * smaller.cost:
                break
        larger = smaller
    return None


def _shortest_alike(oracle: Oracle, horizon: Horizon, first: Measurement) -> Steps[Measurement]:
    """A state that is held tells nothing of the plant's time scale, which may be short."""
    if not oracle.diagnosis.uses_horizon or first.fidelity.asinh_scale:
        return first
    margin = constants.SAME_GROWTH + 1.5 * constants.SIGNIFICANCE * oracle.diagnosis.noise
    while first.horizon > constants.MIN_DRIVEN_HORIZON:
        earlier = yield from oracle.again(first, horizon=first.horizon / 4)
        if not abs(first.log_cost - earlier.log_cost - 2 * horizon.tail) < margin:
            break
        first = earlier
    return first
