"""Gains well away from the search's own, where no slope can see."""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.search import Objective, Search, Vector
from azopg_jax.methods.costs_only.tails import FAR

Points = Float[np.ndarray, "_ d"]
Values = Float[np.ndarray, " _"]

_STRIDE, _MOST_STRIDES, _MOST_WALKS = 2.5, 12, 4
_SHAPES = 16
_DIED_OUT, _LEVEL = 1e-2, 0.03
_RIDGE = 1.0
"""A walk ends once the log of the cost has risen by this much."""


def look(objective: Objective, search: Search, least: float) -> Steps[bool]:
    """Move to a gain that is better by `least`, as from a saddle, a stair or a dent."""
    axes = search.axes.T
    along_axes = [search.point + reach * axes for reach in (0.2, -0.2, 2, -2)]
    # Axes shrink to the size of a dent, so the entries are also scaled: singly, and together.
    scaled = [search.point * factor ** _singly_and_together(search) for factor in (0.5, 2.0)]
    points = np.vstack(along_axes + scaled)
    values = yield from _screen(objective, search, points)
    if (yield from _move(objective, search, points, values, least)):
        return True
    return _may_be_held(search) and (yield from walk(objective, search, least))


def _may_be_held(search: Search) -> bool:
    """Whether friction or a dead zone could hide a better gain. A linear plant has neither."""
    idle = (np.abs(search.point) < 0.1 * np.linalg.norm(search.axes, axis=1)).all()
    return bool(search.unlike_lqr or idle)


def walk(objective: Objective, search: Search, least: float) -> Steps[bool]:
    """Look along each entry in ever longer strides, which can cross a low ridge of any width."""
    initial = search.point_of(objective.brief.initial_gain)
    for walks in range(_MOST_WALKS):
        points, values = yield from _strides(objective, search, search.point)
        moved = yield from _move(objective, search, points, values, least)
        if not moved and (yield from _has_strayed(objective, search, initial)):
            others = yield from _strides(objective, search, initial)
            moved = yield from _move(objective, search, *others, least)
        if search.frozen and not moved:
            # Where a state sticks goes with the size of the gain, so the best shapes are scaled.
            shapes = points[np.argsort(values)[:_SHAPES]]
            points = np.vstack([shapes * _STRIDE, shapes / _STRIDE])
            values = yield from _screen(objective, search, points)
            moved = yield from _move(objective, search, points, values, least)
        if not moved:
            return walks > 0
    return True


def _has_strayed(objective: Objective, search: Search, initial: Vector) -> Steps[bool]:
    """While the state is held, the descent can follow slight slopes to an absurd gain."""
    if not search.timed or np.array_equal(search.point, initial):
        return False
    whole = search.costs.mean()
    half = (yield from objective.own(search, horizon=search.horizon / 2)).mean()
    return bool(abs(2 * half - whole) < (0.1 + 8 * search.level_noise) * abs(whole))


def _strides(objective: Objective, search: Search, here: Vector) -> Steps[tuple[Points, Values]]:
    """Each entry goes up, down and towards zero, until the cost is much worse or levels off."""
    first = np.diag(np.maximum(0.6 * np.abs(here), 0.3 * np.linalg.norm(search.axes, axis=1)))
    outward, inward = np.vstack([first, -first, 1.5 * here]), _singly_and_together(search) * here
    moves = np.vstack([outward, -inward])
    out, going = np.arange(len(moves)) < len(outward), np.abs(moves).max(axis=1) > 0
    (level,) = yield from _screen(objective, search, here[None])
    reach, last, change = (np.full(len(moves), start) for start in (1.0, level, -math.inf))
    seen, noise = [], 4 * search.level_noise
    for _ in range(_MOST_STRIDES):
        points = (here + np.where(out, reach, 1 - 1 / (_STRIDE * reach))[:, None] * moves)[going]
        values = yield from _screen(objective, search, points)
        seen.append((points, values))
        with np.errstate(invalid="ignore"):
            now, unfelt = np.abs(values - last[going]), np.abs(values - level) < _LEVEL + noise
        unfelt &= out[going]  # The axis may be far too short.
        levelled = (now <= change[going] + noise) & (change[going] < _LEVEL + noise) & ~unfelt
        reach[going] *= np.where(unfelt, _STRIDE**2, _STRIDE)
        last[going], change[going] = values, now
        going[going] = (values <= level + _RIDGE) & ~levelled
        if not going.any():
            break
    return np.vstack([points for points, _ in seen]), np.hstack([values for _, values in seen])


def _singly_and_together(search: Search) -> Points:
    return np.vstack([np.eye(len(search.axes)), np.ones(len(search.axes))])


def _few(objective: Objective, search: Search) -> int:
    return min(len(search.costs), 16 if objective.compiled else 8 if search.frozen else 4)


def _screen(objective: Objective, search: Search, points: Points) -> Steps[Values]:
    starts = objective.starts(0, _few(objective, search))
    return search.values((yield from objective.costs(search, points, starts)))


def _move(
    objective: Objective, search: Search, points: Points, values: Values, least: float
) -> Steps[bool]:
    """To the best of the points, if the whole sample bears out what a few starts have shown."""
    level, leaders = search.level, np.argsort(values)[:3]
    few = search.costs[: _few(objective, search)]
    points = points[leaders[values[leaders] <= search.values(few) - least]]
    if not len(points):
        return False
    costs = yield from objective.costs(search, points)
    best, needed = np.argmin(search.values(costs)), level - least - 4 * search.level_noise
    if search.values(costs[best]) > needed:
        return False
    if abs(search.tail) < _DIED_OUT and search.timed and search.horizon < objective.longest:
        # A high gain can start well, and then keep up a limit cycle.
        far = min(FAR * search.horizon, objective.longest)
        both = np.vstack([search.point, points[best]])
        own, other = search.values((yield from objective.costs(search, both, horizon=far)))
        if other > own:
            return False
    moved = np.maximum(np.abs(points[best] - search.point), 0.3 * np.abs(points[best]))
    search.axes = np.diag(np.maximum(np.linalg.norm(search.axes, axis=1), moved))
    search.point, search.costs, search.trusted = points[best], costs[best], False
    search.fallen += level - search.level
    search.forget_slopes()
    return True
