"""For costs with steps and cliffs, where only a wide radius sees a slope: a CMA evolution strategy.

It is Beyer and Sendhoff's form, which adapts the axes themselves, on mirrored pairs like the
paper's. It is written out here because a checkpoint holds plain arrays, which pycma's state is not.
"""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods import trials
from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.search import LEAST_NOISE, Objective, Search

_WIDE = 0.5
_MOST_SHRINKINGS = 24


def begin(search: Search, known: bool) -> None:
    """`known` says whether the axes show the gain's scales."""
    # An entry that moves alone can go less far than it can along a valley.
    bends = np.linalg.norm(np.linalg.pinv(search.axes, 0), axis=0)
    own = 0.3 / np.where(bends > 0, bends, 0.3 / _WIDE) if known else _WIDE
    search.axes = np.diag(np.maximum(own, 0.25 * np.abs(search.point)))
    search.rough, search.stalls = True, 0
    search.fallback = search.descended = search.gain
    search.path = np.zeros(len(search.axes))


def end(objective: Objective, search: Search) -> Steps[None]:
    earlier = search.point_of(search.descended)
    (costs,) = yield from objective.costs(search, earlier[None])
    if search.values(costs) < search.level - 4 * search.level_noise * search.random:
        search.point, search.costs = earlier, costs
    search.rough, search.doubted, search.trusted, search.stalls = False, True, False, 0
    search.noise = search.noise if search.random else LEAST_NOISE
    search.landmark = search.falls = np.zeros(0)
    search.forget_slopes()


def window(search: Search) -> int:
    """The generations between two looks at the progress."""
    return 20 + 3 * len(search.axes)


def evolve(objective: Objective, search: Search, tolerance: float) -> Steps[None]:
    """One generation."""
    d, brief = len(search.axes), objective.brief
    random = np.random.default_rng([brief.seed, search.generation])
    # A search that is not over soon has traps, which a larger population falls into less often.
    usual = 2 + int(1.5 * math.log(d))
    pairs = max(
        min(usual + search.generation // 3, 2 * usual), objective.width // (2 * search.draws)
    )
    moves = _mirrored(random, pairs, d)
    starts = objective.source.draw(random, search.draws)
    if objective.covers_all(search, search.draws):
        starts = objective.starts(0, objective.most_starts(search))
    costs = yield from objective.costs(search, search.point + moves @ search.axes.T, starts)
    search.generation += 1

    failures, means = trials.fitness(costs)
    order = np.lexsort((means, failures))
    better = order[: pairs + 1]
    search.measured = math.inf if failures[better].any() else float(np.median(means))
    level = np.ptp(means[better]) <= tolerance / 4 * abs(means[order[0]])
    search.flat = search.flat + 1 if level and not failures[better].any() else 0
    if np.ptp(means) == 0 == np.ptp(failures):
        # With nothing to go by, look wider. Where all fail, the units may be far off either way.
        lost = failures[0] == 1
        search.axes = search.axes * (_sweep(search.generation) if lost else 1.5)
        return
    search.moved = True
    if search.flat > 2 and means[order[0]] == means[order[pairs]]:
        # On a plateau, only chance would move the gain, and it would drift without bound.
        search.axes = 0.7 * search.axes
        return
    ranked = np.empty((2, len(order)))
    ranked[:, order] = _weights(len(order), d)
    ties = (means[:, None] == means) & (failures[:, None] == failures)
    _adapt(search, moves, *(ranked @ ties / ties.sum(axis=0)))


def leave_plateau(objective: Objective, search: Search, tolerance: float) -> Steps[None]:
    """Past saturation, all large gains cost the same. Go back to where a slope can show."""
    point, costs, limit, shrunk = search.point, search.costs, search.level, 0
    while shrunk < _MOST_SHRINKINGS and math.isfinite(limit):
        (found,) = yield from objective.costs(search, point[None] / 4)
        if not search.values(found) <= limit + tolerance + 3 * search.level_noise:
            break
        point, costs, shrunk = point / 4, found, shrunk + 1
        limit = min(limit, float(search.values(found)))
    # If the way back never ends, the gain is no better than none.
    if not 0 < shrunk < _MOST_SHRINKINGS:
        return
    search.point, search.costs, search.landmark = point, costs, costs
    search.flat, search.moved = 0, True
    scales = np.linalg.norm(search.axes, axis=1) / 4**shrunk
    search.axes = np.diag(np.maximum(scales, np.abs(point) / 4))


def _sweep(generation: int) -> float:
    """Factors that take a scale through 1, 4, 1/4, 16, 1/16 and so on, and then start again."""

    def scale(index: int) -> float:
        return 4.0 ** ((index % 24 + 1) // 2 * (1 if index % 2 else -1))

    return scale(generation) / scale(generation - 1)


def _mirrored(random: np.random.Generator, pairs: int, d: int) -> Float[np.ndarray, "moves d"]:
    normals = random.standard_normal((pairs, d))
    blocks = [np.linalg.qr(normals[at : at + d].T)[0].T for at in range(0, pairs, d)]
    moves = np.vstack(blocks) * np.linalg.norm(normals, axis=1, keepdims=True)
    return np.vstack([moves, -moves])


def _weights(count: int, d: int) -> Float[np.ndarray, "2 count"]:
    """By rank: for the move of the mean, and for the shape, which also avoids the worst."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    return np.array([good / good.sum(), good / good.sum() - bad / bad.sum()])


def _adapt(
    search: Search, moves: Float[np.ndarray, "moves d"], pull: np.ndarray, shape: np.ndarray
) -> None:
    """With the learning rates of Hansen's tutorial, but half the rank-one rate."""
    count, d = moves.shape
    parents, step = 1 / (pull @ pull), pull @ moves
    memory = (parents + 2) / (d + parents + 5)
    rank_one = 1 / ((d + 1.3) ** 2 + parents)
    rank_many = min(1 - rank_one, 2 * (parents - 1.75 + 1 / parents) / ((d + 2) ** 2 + parents))
    # The two moves of a pair cancel in part, so a step by chance is shorter than usual.
    by_chance = max(1 / parents - (1 - 1 / parents) / (count - 1), 1e-2 / parents)
    path = (1 - memory) * search.path + math.sqrt(memory * (2 - memory) / by_chance) * step
    expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
    damping = 1 + memory + 2 * max(0, math.sqrt((parents - 1) / (d + 1)) - 1)
    growth = min(memory / damping * (np.linalg.norm(path) / expected - 1), 1)

    change = rank_one * (np.outer(path, path) - np.eye(d)) + rank_many * (moves.T * shape) @ moves
    sizes, turn = np.linalg.eigh(change)
    search.point = search.point + search.axes @ step
    search.axes = search.axes @ (turn * np.exp(growth + np.clip(sizes, -1, 1) / 2)) @ turn.T
    search.path = path
    # The scales of single entries are few, so they can be learned faster (Akimoto and Hansen).
    rows = search.axes / np.linalg.norm(search.axes, axis=1, keepdims=True)
    search.axes = (
        search.axes
        * np.exp(min(0.2, 2 / (d + 1)) * (shape @ ((moves @ rows.T) ** 2 - 1)) / 2)[:, None]
    )
