"""Two-point estimates along the axes of the search, and the curvature that comes with them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.search import Objective, Search, Vector

_MOST_RESCALINGS = 10
_LEAP = 30.0
"""The most by which an axis is stretched before it is measured again."""
QUIET = 1e-7
"""Up to this noise, one-sided differences serve."""
CLEAR = 1e-4
"""Up to this noise, a few starts show the Hessian."""


class Slopes(NamedTuple):
    along: Vector
    error: float
    """The standard error that noise gives each."""
    each: Float[np.ndarray, "d starts"]
    """By start. Their mean is `along`."""
    scaling: Vector
    """What the axes were multiplied by."""
    stepped: bool = False
    """Whether the cost was seen to move in steps, or not at all."""


def radius(search: Search) -> float:
    """It balances noise against the third derivative, and leaves the curvature measurable."""
    usual = min(max((3 * search.level_noise) ** (1 / 3), 4 * math.sqrt(search.level_noise)), 0.5)
    return search.narrowing * usual


def one_sided(objective: Objective, search: Search) -> Steps[Slopes | None]:
    """None if the axes turn out to be scaled too badly for that."""
    step = 2 * math.sqrt(search.level_noise)
    costs = yield from objective.costs(search, search.point + step * search.axes.T)
    along = (search.values(costs) - search.level) / step - step / 2
    if not np.isfinite(along).all() or (costs == search.costs).all():
        return None
    each = (costs - search.costs) / (step * search.unit)
    return Slopes(along, step, each, np.ones(len(along)))


def two_sided(objective: Objective, search: Search) -> Steps[Slopes]:
    """Each axis is rescaled to unit curvature, and measured again if that changed it much."""
    r, d, starts = radius(search), len(search.axes), len(search.costs)
    along, each, scaling = np.zeros(d), np.zeros((d, starts)), np.ones(d)
    pending, silent, jumped = np.ones(d, bool), np.zeros(d, bool), np.zeros(d, bool)
    shrunk = np.zeros(d, bool)
    for attempt in range(_MOST_RESCALINGS):
        chosen = np.flatnonzero(pending)
        offsets = r * (search.axes * scaling).T[chosen]
        again = search.random and attempt == 0
        points = search.point + np.vstack([offsets, -offsets, np.zeros((int(again), d))])
        costs = yield from objective.costs(search, points)
        if again:
            _note_repeat(search, costs[-1])
        plus, minus = costs[: len(chosen)], costs[len(chosen) : 2 * len(chosen)]
        up, down = search.values(plus) - search.level, search.values(minus) - search.level
        with np.errstate(invalid="ignore", over="ignore"):
            slope, response = (up - down) / (2 * r), np.maximum(np.abs(up), np.abs(down))
            by_start = (plus - minus) / (2 * r * search.unit)
            factor, done = _rescaling(slope, (up + down) / r**2, 4 * search.level_noise / r**2)
        # An axis that was too long and is now too short will get no better.
        done |= shrunk[chosen] & (factor > 1)
        factor = np.where(shrunk[chosen], np.minimum(factor, 1), factor)
        sound = np.isfinite(response)
        along[chosen] = np.where(sound, slope, 0) * factor
        each[chosen] = np.where(sound[:, None], by_start, 0) * factor[:, None]
        jumped[chosen] |= silent[chosen] & sound & (response > 1e-6)
        silent[chosen] = response == 0
        scaling[chosen] *= np.where(jumped[chosen], r, factor)
        pending[chosen], shrunk[chosen] = ~done & ~jumped[chosen], shrunk[chosen] | (factor < 1)
        if not pending.any():
            break
    # Where nothing shows, there is nothing to scale by.
    scaling[pending & ~shrunk], along[pending & ~shrunk], each[pending & ~shrunk] = 1, 0, 0
    search.axes = search.axes * scaling
    stepped = bool(silent.all() or jumped.sum() >= max((~silent).sum() / 2, 1))
    return Slopes(along, search.level_noise / r, each, scaling, stepped)


def hidden_fall(objective: Objective, search: Search) -> Steps[float]:
    """What slopes at half the radius promise, beyond their noise. A wide radius biases them."""
    r, d = radius(search) / 2, len(search.axes)
    costs = yield from objective.costs(
        search, search.point + r * np.vstack([search.axes.T, -search.axes.T])
    )
    if not np.isfinite(costs).all():
        return math.inf
    along = np.subtract(*search.values(costs).reshape(2, d)) / (2 * r)
    return max(along @ along / 2 - d * (search.level_noise / r) ** 2 / 4, 0.0)


def _rescaling(
    slope: Vector, curvature: Vector, least: float
) -> tuple[Vector, Bool[np.ndarray, " d"]]:
    """The factor for each axis, and whether its measurement can stand."""
    bend = np.maximum(np.abs(curvature), (slope / 2) ** 2)
    factor = np.where(bend > least, 1 / np.sqrt(np.maximum(bend, 1e-300)), max(least**-0.5, 2))
    factor = np.where(np.isfinite(bend), np.clip(factor, 1e-3, _LEAP**2), 1 / _LEAP)
    factor = np.where(bend == 0, _LEAP, factor)
    # The radius was too long if it changed the cost by more than a few percent.
    too_long = factor < min(0.5, math.sqrt(least))
    return factor, np.isfinite(bend) & (bend > least) & ~too_long


def _note_repeat(search: Search, costs: Float[np.ndarray, " starts"]) -> None:
    """A cost that won a line search was lucky, so a repeat replaces it, and shows the noise."""
    if np.isfinite(costs).all():
        seen = math.sqrt(np.mean(((costs - search.costs) / search.unit) ** 2) / 2)
        weight = len(costs) / (len(costs) + 8)
        search.noise = math.sqrt((1 - weight) * search.noise**2 + weight * seen**2)
        search.costs = costs


def whitening(
    objective: Objective, search: Search, along: Vector
) -> Steps[Float[np.ndarray, "d d"] | None]:
    """The change of axes that whitens the whole Hessian, which shows any valley between them."""
    axes, d, quiet = search.axes.T, len(along), search.noise <= QUIET
    r = max(radius(search), min(math.sqrt(8 * math.sqrt(d) * search.level_noise), 0.6))
    if not quiet:  # Central differences balance noise against the fourth derivative.
        r = max(r, min(search.level_noise**0.25, 0.1))
    i, j = np.triu_indices(d)
    shares = np.where(i == j, 0.5, math.sqrt(0.5))
    offsets = r * shares[:, None] * (axes[i] + axes[j])
    points = search.point + (offsets if quiet else np.vstack([offsets, -offsets, np.zeros((d, d))]))
    values = search.values((yield from objective.costs(search, points)))
    if not np.isfinite(values).all():
        return None
    if quiet:
        rises = values - search.level - r * shares * (along[i] + along[j])
    else:
        rises = (values[: len(i)] + values[len(i) : -d]) / 2 - values[-d:].mean()
    bends = np.zeros((d, d))
    bends[i, j] = bends[j, i] = 2 * rises / r**2
    own = np.diag(bends)
    sizes, turn = np.linalg.eigh(bends - (own + own[:, None]) / 2 + np.diag(own))
    least = max(2 * math.sqrt(d) * search.level_noise / r**2, r if quiet else r**2 / 4)
    return turn / np.sqrt(np.maximum(np.abs(sizes), min(least, 0.25)))


def roughness(objective: Objective, search: Search) -> Steps[float]:
    """The relative error of a cost."""
    noise = yield from _roughness(objective, search, 1)
    if max(3 * search.noise, QUIET) < noise < CLEAR:
        # A sharp bend can pass for noise, but at a closer spacing it all but vanishes.
        return min(noise, 10 * (yield from _roughness(objective, search, -1 / 3)))
    return noise


def _roughness(objective: Objective, search: Search, reach: float) -> Steps[float]:
    """From high-order differences along a line (Moré and Wild's ECnoise).

    An adaptive solver's cost is smooth but for rare jumps, which only several starts are sure of.
    """
    signs, count = (-1.0) ** np.arange(len(search.axes)), min(max(len(search.costs) // 2, 2), 16)
    spacing = reach * (1e-3 * search.point + 0.03 * search.axes @ signs / math.sqrt(len(signs)))
    points, here = search.point + np.arange(1, 9)[:, None] * spacing, search.costs[:count]
    costs = yield from objective.costs(search, points, objective.starts(0, len(here)))
    costs = np.vstack([here, costs])
    if not np.isfinite(costs).all():
        return 0.0
    costs = costs / (math.hypot(costs.mean(), search.offset) or 1)
    low, high = (
        np.mean(np.diff(costs, order, axis=0) ** 2, axis=0) / math.comb(2 * order, order)
        for order in (4, 6)
    )
    # Differences of a smooth function keep shrinking, or near a pole keep their sign.
    rough = (low < 16 * high) & (np.ptp(np.sign(np.diff(costs, 4, axis=0)), axis=0) == 2)
    noise = math.sqrt(np.mean(high * rough))
    # A line that climbs out of a narrow valley has bends that would pass for noise.
    if noise > CLEAR and np.ptp(costs.mean(axis=1)) > max(0.2, 10 * noise) and abs(reach) > 0.1:
        return (yield from _roughness(objective, search, reach / 8))
    return noise
