"""The first objective: a horizon and a size of states that the initial gain can bear."""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.diagnosis import SURE
from azopg_jax.methods.costs_only.horizon import STEEP, Horizon, alike
from azopg_jax.methods.costs_only.objective import Measured, Objective
from azopg_jax.methods.costs_only.oracle import Oracle

USUAL_HORIZON = 100.0
LADDER = 12
SETTLED = 1e-2
"""A tail below this is that of a stable gain, over a horizon that is about long enough."""
_FALLBACKS = (2.0**-4, 2.0**-10, 2.0**-20, USUAL_HORIZON)
"""Horizons to try if the first gives no cost."""
_INSTANT = 1e-9
_SETTLING, _FAR = 0.3, 64
"""A gain is taken for stable if it has less than this tail, this many times further on."""
_SHORTEST = 2.0**-12
_SAME_GROWTH = 0.05
_SMALL, _RUNGS = 1e-2, 7
_NEARLY_LINEAR = 0.5
_AT_REST = 1e-9
_OTHER_STARTS = 4
_OFFSET_RANGE = 4.0
_OFFSET_FALL, _LEAST_OFFSET = 10.0, 1e-9
"""The most by which the offset falls at once, and its least share of the first cost."""


def open_search(oracle: Oracle, horizon: Horizon, start: Measured) -> Steps[Measured]:
    """Its cost is NaN if no call works."""
    known, timed = oracle.known, oracle.info.timed
    known.timed = timed
    known.note_precision(oracle.info)
    for length in (start.horizon, *_FALLBACKS * timed):
        objective = Objective(min(length, oracle.longest))
        here = yield from oracle.at(start.point, objective, keep_failures=True)
        if here.sound and (here.cost or length == start.horizon):
            break
    if not here.sound:
        horizon.tail = math.inf if timed else 0.0
        others = yield from oracle.again(here, keep_failures=True, count=_OTHER_STARTS)
        return here if np.isnan(others.costs).all() else here.at(here.point, np.full(1, math.inf))
    known.first_cost = here.cost
    here = with_offset(oracle, here)
    yield from known.try_repeating(oracle, here)
    if not timed:
        horizon.tail = 0.0
        return here
    here = yield from _first_horizon(oracle, horizon, here)
    stable = yield from _longer_if_stable(oracle, horizon, here)
    here = stable or here
    if 0 < here.cost < known.first_cost:
        known.first_cost = here.cost
    if not known.timed or horizon.excess > SETTLED or here.horizon == oracle.longest:
        small = yield from _small_states(oracle, here)
        known.driven, here = small is None, stable or small or here
    if known.driven and not stable:
        here = yield from _early(oracle, horizon, here)
    if oracle.wide:
        every = yield from oracle.again(here, count=oracle.free_starts)
        if every.sound and np.ptp(every.costs):
            return every
    both = yield from known.try_another_start(oracle, here)
    return both if known.varied and (known.random or oracle.width > 1 or not here.cost) else here


def with_offset(oracle: Oracle, here: Measured) -> Measured:
    """A cost that is not positive has no log, so it gets an inverse sinh, on a scale that suits."""
    cost, offset, first = here.cost, here.objective.offset, abs(oracle.known.first_cost)
    if not offset and cost <= 0:
        offset = abs(cost) or (first if first > 0 else 1.0)
    elif offset and here.sound and not 1 / _OFFSET_RANGE < abs(cost) / offset < _OFFSET_RANGE:
        offset = max(abs(cost), offset / _OFFSET_FALL, _LEAST_OFFSET * first)
    else:
        return here
    return Measured.of(here.point, here.objective._replace(offset=offset), here.costs)


def _first_horizon(oracle: Oracle, horizon: Horizon, here: Measured) -> Steps[Measured]:
    for _ in range(LADDER):
        yield from horizon.look_ahead(oracle, here)
        if not horizon.tail > STEEP:
            break
        factor = min(2 / horizon.tail, 1 / 2) if horizon.tail < math.inf else 1 / 4
        here = yield from oracle.again(here, horizon=factor * here.horizon)
    if here.horizon == oracle.longest or horizon.excess > _INSTANT:
        return here
    if not alike(oracle, here, (yield from oracle.again(here, horizon=_INSTANT))):
        return (yield from horizon.shorten(oracle, here))
    oracle.known.timed = False
    return (yield from oracle.again(here, horizon=min(USUAL_HORIZON, oracle.longest)))


def _longer_if_stable(oracle: Oracle, horizon: Horizon, here: Measured) -> Steps[Measured | None]:
    """A stable gain needs no easy start, which could hide all that matters, such as a late load."""
    given = oracle.longest < math.inf
    hopeful = given or oracle.space.entries(here.point).any()
    if not (hopeful and oracle.known.timed and here.horizon < oracle.longest):
        return None
    if not given and horizon.excess <= SETTLED and here.cost:
        return None
    far = yield from oracle.again(here, horizon=oracle.longest if given else _FAR * here.horizon)
    half = (yield from oracle.again(far, horizon=far.horizon / 2)) if far.sound else here
    if not (far.cost and abs(far.level - half.level) < _SETTLING):
        return None
    horizon.tail, horizon.paced = 0.0 if given else math.inf, True
    while not given and half.horizon > here.horizon and abs(far.level - half.level) < _SETTLING:
        far, half = half, (yield from oracle.again(half, horizon=half.horizon / 2))
    return with_offset(
        oracle, Measured.of(far.point, far.objective._replace(offset=0.0), far.costs)
    )


def _small_states(oracle: Oracle, here: Measured) -> Steps[Measured | None]:
    """From these a nonlinear plant acts as a linear one. None if no states are small enough."""
    for rung in range(0 if here.objective.offset else _RUNGS):
        smaller = yield from oracle.again(here, size=_SMALL * here.objective.size)
        if not 0 < smaller.cost < math.inf:
            break
        if abs(smaller.excess_over(here)) < _NEARLY_LINEAR + SURE * oracle.known.noise:
            return here if rung else smaller
        if (
            not rung
            and not (yield from oracle.again(here, size=0.0)).cost < _AT_REST * smaller.cost
        ):
            break
        here = smaller
    return None


def _early(oracle: Oracle, horizon: Horizon, here: Measured) -> Steps[Measured]:
    """A state that is held tells nothing of the plant's pace, which may be fast."""
    margin = _SAME_GROWTH + 1.5 * SURE * oracle.known.noise
    while oracle.known.timed and here.horizon > _SHORTEST and not here.objective.offset:
        earlier = yield from oracle.again(here, horizon=here.horizon / 4)
        if not abs(here.level - earlier.level - 2 * horizon.tail) < margin:
            break
        here = earlier
    return here
