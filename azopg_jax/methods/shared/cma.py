"""The arithmetic of a CMA evolution strategy, on mirrored pairs like the paper's.

It is Beyer and Sendhoff's form, which adapts the axes themselves. It is written out here because a
checkpoint holds plain arrays, which pycma's state is not.
"""

import math

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " d"]
Moves = Float[np.ndarray, "moves d"]
"""In lengths of the axes."""
Weights = Float[np.ndarray, " moves"]
Axes = Float[np.ndarray, "d *d_again"]
"""One in each column. Where there are too many entries to turn them, just their lengths."""

WIDER, NARROWER = 1.5, 0.7
"""Factors on the axes: when all gains cost the same, and when the better half do."""


def usual_pairs(d: int, generation: int) -> int:
    """A search that is not over soon has traps, which a larger population falls into less often."""
    first = 2 + int(1.5 * math.log(d))
    return min(first + generation // 3, 2 * first)


def mirrored(random: np.random.Generator, pairs: int, d: int) -> Moves:
    """Each d of them in a row are orthogonal."""
    normals, whole = random.standard_normal((pairs, d)), pairs - pairs % d
    blocks = [normals[:whole].reshape(-1, d, d)] * (whole > 0) + [normals[whole:]] * (whole < pairs)
    turned = np.vstack([np.linalg.qr(block.mT)[0].mT.reshape(-1, d) for block in blocks])
    moves = turned * np.linalg.norm(normals, axis=1, keepdims=True)
    return np.vstack([moves, -moves])


def weights(order: Int[np.ndarray, " moves"], *keys: Weights) -> Float[np.ndarray, "2 moves"]:
    """For the move of the centre, and for the shape, which also avoids the worst.

    `order` lists the moves from the best. Those that are equal in all `keys` share their weights.
    """
    count = len(order)
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    ranked = np.array(keys)[:, order]
    ties = np.append(0, (ranked[:, 1:] != ranked[:, :-1]).any(axis=0).cumsum())
    found = np.empty((2, count))
    for row, by_rank in enumerate((good / good.sum(), good / good.sum() - bad / bad.sum())):
        found[row, order] = (np.bincount(ties, by_rank) / np.bincount(ties))[ties]
    return found


def steps(axes: Axes, moves: Moves) -> Moves:
    return moves @ axes.T if axes.ndim > 1 else moves * axes


def lengths(axes: Axes) -> Vector:
    """How far each coordinate moves, as a standard deviation."""
    return np.linalg.norm(axes, axis=1) if axes.ndim > 1 else axes


def adapt(
    axes: Axes, path: Vector, moves: Moves, pull: Weights, shape: Weights
) -> tuple[Axes, Vector]:
    """With the learning rates of Hansen's tutorial, but half the rank-one rate."""
    count, d = moves.shape
    parents = 1 / (pull @ pull)
    memory = (parents + 2) / (d + parents + 5)
    # The two moves of a pair cancel in part, so a step by chance is shorter than usual.
    by_chance = max(1 / parents - (1 - 1 / parents) / (count - 1), 1e-2 / parents)
    path = (1 - memory) * path + math.sqrt(memory * (2 - memory) / by_chance) * (pull @ moves)
    expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
    damping = 1 + memory + 2 * max(0, math.sqrt((parents - 1) / (d + 1)) - 1)
    growth = min(memory / damping * (np.linalg.norm(path) / expected - 1), 1)

    if axes.ndim > 1:
        rank_one = 1 / ((d + 1.3) ** 2 + parents)
        rank_many = min(1 - rank_one, 2 * (parents - 1.75 + 1 / parents) / ((d + 2) ** 2 + parents))
        change = (
            rank_one * (np.outer(path, path) - np.eye(d)) + rank_many * (moves.T * shape) @ moves
        )
        sizes, turn = np.linalg.eigh(change)
        axes = axes @ (turn * np.exp(growth + np.clip(sizes, -1, 1) / 2)) @ turn.T
        moves = moves @ (axes / lengths(axes)[:, None]).T
    else:
        axes = axes * math.exp(growth)
    # The scales of single entries are few, so they can be learned faster (Akimoto and Hansen).
    stretch = min(0.2, 2 / (d + 1)) * (shape @ (moves**2 - 1)) / 2
    return (axes.T * np.exp(stretch)).T, path


def sweep(generation: int) -> float:
    """Factors that take a scale through 1, 4, 1/4, 16, 1/16 and so on, and then start again."""

    def scale(index: int) -> float:
        return 4.0 ** ((index % 24 + 1) // 2 * (1 if index % 2 else -1))

    return scale(generation) / scale(generation - 1)
