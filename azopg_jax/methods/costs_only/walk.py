"""Gains well away from the search's own, where no slope can see."""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.diagnosis import SURE
from azopg_jax.methods.costs_only.horizon import Horizon
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Vector

Points = Float[np.ndarray, "_ d"]
Levels = Float[np.ndarray, " _"]

FAR = 8.0
"""A look beyond the horizon goes this many times as far."""
_REACHES = (0.2, -0.2, 2, -2)
_FACTORS = (0.5, 2, 0.9, 1.1, 0.98, 1.02)
"""On the entries. The small ones are for dents, which several starts would smooth out."""
_STRIDE, _MOST_STRIDES, _MOST_WALKS = 2.5, 12, 4
_LEVEL, _RIDGE = 0.03, 1.0
"""A walk ends once the level changes by less than the one, or has risen by the other."""
_SHAPES, _LEADERS = 16, 3
_SCREENING, _FOR_A_STUCK_STATE, _ON_A_KERNEL = 4, 8, 16
"""The starts on which far gains are first tried."""


def look(
    oracle: Oracle, horizon: Horizon, here: Measured, axes: np.ndarray, least: float
) -> Steps[Measured | None]:
    """A gain that is better by `least`, as from a saddle, a stair or a dent."""
    along_axes = [here.point + reach * axes.T for reach in _REACHES]
    # Axes shrink to the size of a dent, so the entries are also scaled: singly, and together.
    factors = _FACTORS if oracle.most_starts == 1 else _FACTORS[:2]
    scaled = [oracle.space.scaled(here.point, factor ** _choices(len(axes))) for factor in factors]
    points = np.vstack(along_axes + scaled)
    levels = yield from _screen(oracle, horizon, here, points)
    return (yield from best_of(oracle, horizon, here, points, levels, least))


def walk(
    oracle: Oracle, horizon: Horizon, here: Measured, scales: Vector, least: float
) -> Steps[Measured | None]:
    """Look along each entry in ever longer strides, which can cross a low ridge of any width."""
    found = None
    for _ in range(_MOST_WALKS):
        points, levels = yield from _strides(oracle, horizon, here, scales)
        better = yield from best_of(oracle, horizon, here, points, levels, least)
        if horizon.frozen and not better:
            # Where a state sticks goes with the size of the gain, so the best shapes are scaled.
            shapes = points[np.argsort(levels)[:_SHAPES]]
            points = np.vstack([oracle.space.scaled(shapes, k) for k in (_STRIDE, 1 / _STRIDE)])
            levels = yield from _screen(oracle, horizon, here, points)
            better = yield from best_of(oracle, horizon, here, points, levels, least)
        if not better:
            break
        scales = np.maximum(scales, np.abs(better.point - here.point))
        found = here = better
    return found


def best_of(
    oracle: Oracle, horizon: Horizon, here: Measured, points: Points, levels: Levels, least: float
) -> Steps[Measured | None]:
    """The best of the points, if the whole sample bears out what a few starts have shown."""
    leaders, own = np.argsort(levels)[:_LEADERS], here.costs[: _few(oracle, horizon, here)]
    points = points[leaders[levels[leaders] <= here.objective.levels(own) - least]]
    if not len(points):
        return None
    costs = yield from oracle.near(here, points)
    best = min(map(here.at, points, costs), key=lambda there: there.level)
    return best if is_better(oracle, here, best, least) else None


def is_better(oracle: Oracle, here: Measured, there: Measured, least: float) -> bool:
    return there.level <= here.level - least - SURE * oracle.noise(here)


def _strides(
    oracle: Oracle, horizon: Horizon, here: Measured, scales: Vector
) -> Steps[tuple[Points, Levels]]:
    """Each entry goes up, down and towards zero, until the cost is much worse or levels off."""
    space, entries = oracle.space, oracle.space.entries(here.point)
    first = np.diag(np.maximum(0.6 * np.abs(entries), 0.3 * space.changes(here.point, scales)))
    outward = np.vstack([first, -first, 1.5 * entries])
    moves = np.vstack([outward, -_choices(space.d) * entries])
    out, going = np.arange(len(moves)) < len(outward), np.abs(moves).max(axis=1) > 0
    (level,) = yield from _screen(oracle, horizon, here, here.point[None])
    reach, last, change = (np.full(len(moves), start) for start in (1.0, level, -math.inf))
    seen, noise = [], SURE * oracle.noise(here)
    for _ in range(_MOST_STRIDES):
        shares = np.where(out, reach, 1 - 1 / (_STRIDE * reach))
        points = space.points((entries + shares[:, None] * moves)[going])
        levels = yield from _screen(oracle, horizon, here, points)
        seen.append((points, levels))
        with np.errstate(invalid="ignore"):
            now, unfelt = np.abs(levels - last[going]), np.abs(levels - level) < _LEVEL + noise
        unfelt &= out[going]  # The first stride may be far too short.
        levelled = (now <= change[going] + noise) & (change[going] < _LEVEL + noise) & ~unfelt
        reach[going] *= np.where(unfelt, _STRIDE**2, _STRIDE)
        last[going], change[going] = levels, now
        going[going] = (levels <= level + _RIDGE) & ~levelled
        if not going.any():
            break
    return np.vstack([points for points, _ in seen]), np.hstack([levels for _, levels in seen])


def _choices(d: int) -> Points:
    """Each entry alone, and all together."""
    return np.vstack([np.eye(d), np.ones(d)])


def _few(oracle: Oracle, horizon: Horizon, here: Measured) -> int:
    few = _ON_A_KERNEL if oracle.compiled else _FOR_A_STUCK_STATE if horizon.frozen else _SCREENING
    return min(len(here.costs), few)


def _screen(oracle: Oracle, horizon: Horizon, here: Measured, points: Points) -> Steps[Levels]:
    objective = here.objective._replace(count=_few(oracle, horizon, here))
    return objective.levels((yield from oracle.costs(points, objective)))
