"""The best point along a direction, from as few rounds of calls as pay."""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.diagnosis import SURE
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Vector

_FIRST_REACH = 4.0
"""In lengths of the axes. The model is not believed any further."""
_MOST_ROUNDS = 12
_RUNGS = np.array([0, 1, -1, 2, -2, 3, -3])
"""The powers of the spacing that workers try at once."""
_LADDER = 1.3 ** np.arange(-16, 8)
"""The lengths that a wide device tries at once."""
_BLIND_STEP = 0.7
_SLIGHT_RISE = 1e-4
"""A cost that is the same each time is not allowed to drift up by more, however rough it is."""
_CLIFF = 3.0
"""After a rise of this much, or this many times the fall, a parabola says nothing."""
_WIDE_GAP, _STILL_STEEP = 1.6, 0.7
"""Before a cliff, it looks once more if the gap is this wide and this much of the slope is left."""
_FINE, _MEDIUM, _COARSE = 1.15, 1.6, 2.0
"""Ratios between the lengths tried at once: within a bracket, with many workers, and with few."""
_LEAST_CUT, _MOST_CUT, _MOST_LEAP = 0.1, 0.5, 3
"""The range of the factor after a step that failed, and the longest extension, in steps."""


def search(
    oracle: Oracle, here: Measured, direction: Vector, steepness: float
) -> Steps[tuple[Measured, float, float]]:
    """The point, the length of the step, and the fall. Both are zero if nothing is better."""
    noise, found = oracle.noise(here), {0.0: here}
    if steepness < SURE * noise:  # Nothing can be seen, so the model's step is taken on trust.
        there = yield from oracle.at(here.point + _BLIND_STEP * direction, here.objective)
        leeway = min(SURE * noise, math.inf if oracle.known.random else _SLIGHT_RISE)
        return (
            (there, _BLIND_STEP, steepness / 2)
            if there.level < here.level + leeway
            else (here, 0, 0)
        )
    lanes = min(max(oracle.width // len(here.costs), 1), len(_RUNGS))
    wide = oracle.compiled and oracle.width >= len(_LADDER) * len(here.costs) > 0
    price = 1 if wide else lanes / (len(direction) + 1)
    guess: float | None = min(1.0, _FIRST_REACH / math.sqrt(steepness))
    best = 0.0
    for _ in range(_MOST_ROUNDS):
        if guess is None:
            break
        open_spacing = _MEDIUM if lanes > len(_RUNGS) // 2 + 1 else _COARSE
        spacing = _FINE if 0 < best < max(found) else open_spacing
        lengths = guess * (_LADDER if wide else spacing ** _RUNGS[:lanes])
        points = here.point + lengths[:, None] * direction
        costs = yield from oracle.near(here, points)
        found |= zip(lengths.tolist(), map(here.at, points, costs), strict=True)
        levels = {length: there.level for length, there in found.items()}
        best = min(levels, key=levels.__getitem__)
        guess = next_length(levels, steepness, 2 * noise, price)
    return found[best], best, here.level - found[best].level


def next_length(
    levels: dict[float, float], steepness: float, least: float, price: float
) -> float | None:
    """Where to look next, if that promises more than `least`, and `price` times the fall so far."""
    lengths = sorted(levels)
    place = min(range(len(lengths)), key=lambda index: levels[lengths[index]])
    best, start = lengths[place], levels[0.0]
    if place == 0:
        near = lengths[1]
        shrink = steepness * near / 2 / (levels[near] - start + steepness * near)
        return None if near * steepness < least else near * min(max(shrink, _LEAST_CUT), _MOST_CUT)

    fall, before = start - levels[best], lengths[place - 1]
    if len(lengths) == 2:  # The slope at the start stands in for a third point.
        bend, slope = (steepness * best - fall) / best**2, steepness - 2 * fall / best
    else:
        a, b, c = lengths[min(place, len(lengths) - 2) - 1 :][:3]
        if levels[c] - levels[b] > _CLIFF * (1 + fall):
            return (
                (b + c) / 2 if c > _WIDE_GAP * b and fall > _STILL_STEEP * steepness * b else None
            )
        first, second = (levels[b] - levels[a]) / (b - a), (levels[c] - levels[b]) / (c - b)
        bend = (second - first) / (c - a)
        slope = first + bend * (2 * best - a - b)
    leap = min(
        max(-slope / (2 * bend) if bend > 0 else math.inf, (before - best) / 2), _MOST_LEAP * best
    )
    if place < len(lengths) - 1:
        leap = min(leap, (lengths[place + 1] - best) / 2)
    promise = -slope * leap - max(bend, 0) * leap**2
    return best + leap if promise > max(price * fall, least) else None
