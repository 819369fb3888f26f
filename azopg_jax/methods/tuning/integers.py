"""The final check, where some parameters are whole numbers.

The shared check sees the others alone. Each whole number is then moved by one, either way. So a
minimum is one among those neighbours, with the other parameters held.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from azopg_jax.methods.base import Points
from azopg_jax.methods.shared.final_check import check as shared
from azopg_jax.methods.shared.final_check.check import CheckResult, Outcome
from azopg_jax.methods.shared.final_check.claim import CallCache, Checking, Claim, Measure, Measured
from azopg_jax.methods.tuning import constants

Mask = Bool[np.ndarray, " d"]


def check(claim: Claim, integer: Mask, measure: Measure) -> Checking[CheckResult]:
    for _ in range(constants.MAX_INTEGER_MOVES):
        result = yield from _of_the_others(claim, integer, measure)
        if not (result.is_minimum or result.outcome == Outcome.CONSTANT):
            return result
        calls = CallCache(claim, measure)
        centre = result.found
        idle = result.idle.copy()
        for axis in np.flatnonzero(integer).tolist():
            idle[axis] = yield from _changes_nothing(calls, centre, axis)
        better = calls.better_than(centre, claim.margin(centre.cost, 1))
        if better is None:
            reset = yield from calls.one(np.where(idle, claim.guess, centre.parameters))
            if not calls.alike(centre, reset):
                return result
            outcome = result.outcome if result.is_minimum else Outcome.SMOOTH
            outcome = Outcome.CONSTANT if idle.all() else outcome
            return result._replace(outcome=outcome, found=reset, idle=idle)
        claim = dataclasses.replace(claim, parameters=better.parameters)
    return result._replace(outcome=Outcome.UNPROVEN)


def _of_the_others(claim: Claim, integer: Mask, measure: Measure) -> Checking[CheckResult]:
    free = ~integer

    def whole(points: Points) -> Points:
        rows = np.tile(claim.parameters, (len(points), 1))
        rows[:, free] = points
        return rows

    def measure_part(points: Points) -> Checking[Sequence[Measured]]:
        found = yield from measure(whole(points))
        return [each._replace(parameters=each.parameters[free]) for each in found]

    idle = np.zeros(claim.d, bool)
    if not free.any():
        (centre,) = yield from measure(claim.parameters[None])
        return CheckResult(Outcome.SMOOTH if centre.feasible else Outcome.UNPROVEN, centre, idle)
    part = dataclasses.replace(
        claim,
        parameters=claim.parameters[free],
        guess=claim.guess[free],
        bounds=claim.bounds[:, free],
        logarithmic=np.broadcast_to(claim.logarithmic, claim.d)[free],
    )
    result = yield from shared.check(part, measure_part)
    idle[free] = result.idle | (result.outcome == Outcome.CONSTANT)
    found = result.found._replace(parameters=whole(result.found.parameters[None])[0])
    return result._replace(found=found, idle=idle)


def _changes_nothing(calls: CallCache, centre: Measured, axis: int) -> Checking[bool]:
    """On each side, the step widens until something changes or a bound blocks it."""
    claim = calls.claim
    low, high = claim.limits[:, axis]
    is_idle = True
    for sign in (-1, 1):
        for step in constants.INTEGER_STEPS:
            point = centre.parameters.copy()
            point[axis] = np.clip(point[axis] + sign * step, np.ceil(low), np.floor(high))
            if not calls.alike(centre, (yield from calls.one(point))):
                is_idle = False
                break
    return is_idle
