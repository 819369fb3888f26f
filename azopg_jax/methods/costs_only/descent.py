"""Quasi-Newton steps: BFGS on the axes, and a search along the line that they point out."""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.search import Objective, Search, Vector
from azopg_jax.methods.costs_only.slopes import Slopes

_FIRST_REACH = 4.0
_MOST_ROUNDS = 12
_SLIGHT_RISE = 1e-4


def learn_curvature(search: Search, slopes: Slopes) -> Vector:
    """Turn the axes by BFGS, in product form. Returns the slopes along the new ones."""
    along = slopes.along
    if not len(search.slopes):
        return along
    move, change = search.move / slopes.scaling, along - search.slopes * slopes.scaling
    length, bend = float(np.linalg.norm(move)), float(move @ change)
    if not (
        bend > 1e-3 * length * np.linalg.norm(change)
        and length > 3 * slopes.error * math.sqrt(len(move))
    ):
        return along
    if bend < length**2 / 1.1:
        # BFGS is slow to lengthen axes that are too short, so all grow (Oren and Luenberger).
        growth = min(length / math.sqrt(bend), 10)
        search.axes, along = search.axes * growth, along * growth
        move, length, change = move / growth, length / growth, change * growth
    turn = move / (length * math.sqrt(bend)) - change / bend
    search.axes = search.axes + np.outer(search.axes @ move, turn)
    return along + turn * (move @ along)


def descend(objective: Objective, search: Search, along: Vector) -> Steps[float]:
    """Move to the best point found downhill. Returns the fall, which is zero if there is none."""
    steepness, start = float(along @ along), search.level
    if not 0 < steepness < math.inf:
        return 0.0
    direction, lanes = -search.axes @ along, min(max(objective.width // len(search.costs), 1), 7)
    found = {0.0: (start, search.costs)}
    # Near the noise no line search can see anything, so the model's own step is taken on trust.
    blind = steepness < 4 * search.level_noise
    guess: float | None = 0.7 if blind else min(1.0, _FIRST_REACH / math.sqrt(steepness))
    for attempt in range(1 if blind else _MOST_ROUNDS):
        if guess is None:
            break
        spacing = (
            (2.0 if lanes < 5 else 1.6)
            if attempt == 0 or min(found, key=lambda t: found[t][0]) in (0, max(found))
            else 1.15
        )
        lengths = guess * spacing ** np.array([0, 1, -1, 2, -2, 3, -3])[: 1 if blind else lanes]
        costs = yield from objective.costs(search, search.point + lengths[:, None] * direction)
        found |= zip(
            lengths.tolist(), zip(search.values(costs).tolist(), costs, strict=True), strict=True
        )
        worth = max(2 * search.level_noise, 1e-15)
        guess = _next_length(
            {t: value for t, (value, _) in found.items()},
            steepness,
            worth,
            lanes / (len(along) + 1),
        )

    best = min(found, key=lambda length: found[length][0])
    # A cost that is the same each time is not allowed to drift up, however rough it is.
    leeway = min(4 * search.level_noise, math.inf if search.random else _SLIGHT_RISE)
    if blind and found[max(found)][0] < start + leeway:
        best = max(found)
    search.trusted = 0.02 < best < 50
    if not best:
        search.forget_slopes()
        return 0.0
    search.point = search.point + best * direction
    search.moved = True
    search.costs, search.slopes, search.move = found[best][1], along, -best * along
    return steepness / 2 if blind else start - search.level


def _next_length(
    values: dict[float, float], steepness: float, least: float, price: float
) -> float | None:
    """Where to look next, if that promises more than `price` times the fall so far."""
    lengths = sorted(values)
    place = min(range(len(lengths)), key=lambda index: values[lengths[index]])
    best, start = lengths[place], values[0.0]
    if place == 0:
        near = lengths[1]
        if near * steepness < least:
            return None
        return near * min(
            max(steepness * near / 2 / (values[near] - start + steepness * near), 0.1), 0.5
        )

    fall, before = start - values[best], lengths[place - 1]
    if len(lengths) == 2:  # The slope at the start stands in for a third point.
        bend, slope = (steepness * best - fall) / best**2, steepness - 2 * fall / best
    else:
        a, b, c = lengths[min(place, len(lengths) - 2) - 1 :][:3]
        if math.isinf(values[c]) or values[c] - values[b] > 3 + 3 * fall:
            return (b + c) / 2 if c > 1.6 * b and fall > 0.7 * steepness * b else None
        first, second = (values[b] - values[a]) / (b - a), (values[c] - values[b]) / (c - b)
        bend = (second - first) / (c - a)
        slope = first + bend * (2 * best - a - b)
    leap = min(max(-slope / (2 * bend) if bend > 0 else math.inf, (before - best) / 2), 3 * best)
    if place < len(lengths) - 1:
        leap = min(leap, (lengths[place + 1] - best) / 2)
    promise = -slope * leap - max(bend, 0) * leap**2
    return best + leap if promise > max(price * fall, least) else None
