"""Two-point estimates along some axes, and the curvature that comes with them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.diagnosis import QUIET, SURE
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Vector

Axes = Float[np.ndarray, "d d"]
"""Its columns are directions, each about as long as makes the level's curvature 1."""

_MOST_RESCALINGS = 10
_LEAP = 30.0
"""The most by which an axis is stretched before it is measured again."""
_JUMP = 1e-6
"""A cost that changes by more, where a shorter axis showed nothing at all, moves in steps."""
_WALL = 3
"""If one side fails at this many radii in a row, the gain is on a wall, and the other must do."""
_CREST_SLOPE, _WAY_DOWN = 1e-2, 0.3
"""On a crest, as on a bound that the gain should leave, a slighter slope is taken for this one."""
_CLEARLY = 25
"""Times the least curvature that can be measured."""
_WIDEST, _WIDEST_FOR_NOISE, _WIDEST_CENTRAL = 0.5, 0.6, 0.1
"""Radii, in lengths of the axes: for slopes, and the two that noise may ask of a Hessian."""
_MOST_DOUBT = 0.25
"""However noisy a whitened curvature is, one above this is believed."""


class Slopes(NamedTuple):
    along: Vector
    error: float
    """The standard error that noise gives each."""
    each: Float[np.ndarray, "d starts"]
    """By start. Their mean is `along`."""
    scaling: Vector
    """What the axes are to be multiplied by. The slopes are along those new axes."""
    here: Measured
    """A random cost is measured again, since one that won a line search was lucky."""
    stepped: bool = False
    """Whether the cost was seen to move in steps, or not at all."""


def radius(noise: float) -> float:
    """It balances noise against the third derivative, and leaves the curvature measurable."""
    return min(max((3 * noise) ** (1 / 3), SURE * math.sqrt(noise)), _WIDEST)


def one_sided(oracle: Oracle, here: Measured, axes: Axes) -> Steps[Slopes | None]:
    """None if the axes turn out to be scaled too badly for that."""
    step = 2 * math.sqrt(oracle.noise(here))
    costs = yield from oracle.near(here, here.point + step * axes.T)
    along = here.rises(costs) / step - step / 2
    if not np.isfinite(along).all() or (costs == here.costs).all():
        return None
    return Slopes(along, step, (costs - here.costs) / (step * here.unit), np.ones(len(axes)), here)


def two_sided(oracle: Oracle, here: Measured, axes: Axes, r: float) -> Steps[Slopes]:
    """Each axis is rescaled to unit curvature, and measured again if that changed it much."""
    d = len(axes)
    along, each, scaling = np.zeros(d), np.zeros((d, len(here.costs))), np.ones(d)
    pending, (silent, jumped, shrunk) = np.ones(d, bool), np.zeros((3, d), bool)
    for attempt in range(_MOST_RESCALINGS):
        chosen, again = np.flatnonzero(pending), int(oracle.known.random and not attempt)
        offsets = r * (axes * scaling).T[chosen]
        points = here.point + np.vstack([offsets, -offsets, np.zeros((again, d))])
        costs = yield from oracle.near(here, points)
        if again and np.isfinite(costs[-1]).all():
            oracle.known.note_repeat(here, costs[-1])
            here = here.at(here.point, costs[-1])
        sides = costs[: 2 * len(chosen)].reshape(2, len(chosen), -1)
        (up, down), least = here.rises(sides), SURE * oracle.noise(here) / r**2
        with np.errstate(invalid="ignore", over="ignore"):
            if attempt >= _WALL:  # The failing side is taken to mirror the other.
                walled = (np.isinf(up) != np.isinf(down)) & (np.minimum(up, down) < 0)
                up, down = (
                    np.where(walled & np.isinf(a), -b, a) for a, b in ((up, down), (down, up))
                )
            slope, curvature = (up - down) / (2 * r), (up + down) / r**2
            by_start = (sides[0] - sides[1]) / (2 * r * here.unit)
            factor, done = _rescaling(slope, curvature, least)
            # An axis that was too long and is now too short will get no better.
            done |= shrunk[chosen] & (factor > 1)
            factor = np.where(shrunk[chosen], np.minimum(factor, 1), factor)
            crest = (curvature < -_CLEARLY * least) & (np.abs(slope * factor) < _CREST_SLOPE)
            slope = np.where(crest, np.copysign(_WAY_DOWN, slope), slope * factor)
        response = np.maximum(np.abs(up), np.abs(down))
        sound = np.isfinite(response)
        along[chosen] = np.where(sound, slope, 0)
        each[chosen] = (
            np.where(sound[:, None] & np.isfinite(by_start), by_start, 0) * factor[:, None]
        )
        jumped[chosen] |= silent[chosen] & sound & (response > _JUMP)
        silent[chosen] = response == 0
        scaling[chosen] *= np.where(jumped[chosen], r, factor)
        pending[chosen], shrunk[chosen] = ~done & ~jumped[chosen], shrunk[chosen] | (factor < 1)
        if not pending.any():
            break
    # Where nothing shows, there is nothing to scale by.
    scaling[pending & ~shrunk], along[pending & ~shrunk], each[pending & ~shrunk] = 1, 0, 0
    stepped = bool(silent.all() or jumped.sum() >= max((~silent).sum() / 2, 1))
    return Slopes(along, oracle.noise(here) / r, each, scaling, here, stepped)


def _rescaling(
    slope: Vector, curvature: Vector, least: float
) -> tuple[Vector, Bool[np.ndarray, " d"]]:
    """The factor for each axis, and whether its measurement can stand."""
    bend = np.maximum(np.abs(curvature), (slope / 2) ** 2)
    factor = np.where(bend > least, 1 / np.sqrt(np.maximum(bend, 1e-300)), max(least**-0.5, 2))
    factor = np.where(np.isfinite(bend), np.clip(factor, 1e-3, _LEAP**2), 1 / _LEAP)
    factor = np.where(bend == 0, _LEAP, factor)
    # The radius was too long if it changed the cost by more than a few percent.
    too_long = factor < min(1 / 2, math.sqrt(least))
    return factor, np.isfinite(bend) & (bend > least) & ~too_long


def whitening(
    oracle: Oracle, here: Measured, axes: Axes, along: Vector, r: float
) -> Steps[Axes | None]:
    """The change of axes that whitens the whole Hessian, which shows any valley between them."""
    d, noise, quiet = len(along), oracle.noise(here), oracle.known.noise <= QUIET
    r = max(r, min(math.sqrt(2 * SURE * math.sqrt(d) * noise), _WIDEST_FOR_NOISE))
    if not quiet:  # Central differences balance noise against the fourth derivative.
        r = max(r, min(noise**0.25, _WIDEST_CENTRAL))
    i, j = np.triu_indices(d)
    shares = np.where(i == j, 0.5, math.sqrt(0.5))
    offsets = r * shares[:, None] * (axes.T[i] + axes.T[j])
    offsets = offsets if quiet else np.vstack([offsets, -offsets, np.zeros((d, d))])
    rises = here.rises((yield from oracle.near(here, here.point + offsets)))
    if not np.isfinite(rises).all():
        return None
    if quiet:
        rises = rises - r * shares * (along[i] + along[j])
    else:
        rises = (rises[: len(i)] + rises[len(i) : -d]) / 2 - rises[-d:].mean()
    bends = np.zeros((d, d))
    bends[i, j] = bends[j, i] = 2 * rises / r**2
    own = np.diag(bends)
    sizes, turn = np.linalg.eigh(bends - (own + own[:, None]) / 2 + np.diag(own))
    least = max(2 * math.sqrt(d) * noise / r**2, r if quiet else r**2 / 4)
    return turn / np.sqrt(np.maximum(np.abs(sizes), min(least, _MOST_DOUBT)))
