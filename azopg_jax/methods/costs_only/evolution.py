"""For costs with steps and cliffs, where only a wide radius sees a slope: a CMA evolution strategy.

It is Beyer and Sendhoff's form, which adapts the axes themselves, on mirrored pairs like the
paper's. It is written out here because a checkpoint holds plain arrays, which pycma's state is not.
"""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from azopg_jax.methods import trials
from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.slopes import Axes
from azopg_jax.methods.costs_only.space import Space, Vector

Moves = Float[np.ndarray, "moves d"]

FIRST_STREAM = 2**20
"""Each generation has a stream of starts of its own, from this one on."""
_WIDE, _OWN_SCALE, _ALONG_AN_AXIS = 0.5, 0.25, 0.3
"""The first radius: with nothing known, as a share of an entry, and in lengths of known axes."""
_FLAT, _ON_A_RIDGE = 0.25, 0.05
"""Costs within this share of the tolerance are alike. Where each is exact, the search can afford
the second, which it needs: along a ridge it creeps on long after its gains are all alike."""
_MOST_DRAWS = 16
_MOST_SHRINKINGS = 24
_BY_CHANCE = 3.0
"""Times the noise."""
_WIDER, _NARROWER = 1.5, 0.7
"""Factors on the axes: when all gains cost the same, and when the better half do."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Evolution:
    centre: Vector
    axes: Axes
    path: Vector
    began: Vector
    fallback: Vector
    """The centre when progress was last seen."""
    landmark: Measured
    """The centre when progress was last looked at."""
    generation: int = 0
    draws: int = 1
    """The starts that a generation is ranked on."""
    flat: int = 0
    """Generations in a row whose better half cost the same."""
    moved: bool = False
    """Whether any gain has cost more than another."""
    typical: float = math.nan
    """The median cost in the last generation."""

    @classmethod
    def at(cls, space: Space, point: Vector, axes: Axes | None = None) -> "Evolution":
        """`axes` are a descent's, if they show the gain's scales."""
        own = space.lengths(point, _WIDE)
        if axes is not None:  # An entry that moves alone can go less far than along a valley.
            bends = np.linalg.norm(np.linalg.pinv(axes, 0), axis=0)
            own = np.divide(_ALONG_AN_AXIS, bends, out=own, where=bends > 0)
        axes = np.diag(np.maximum(own, space.sizes(point, _OWN_SCALE)))
        return cls(point, axes, np.zeros(space.d), point, point, Measured(point))

    def after(self, earlier: "Evolution", moved: bool) -> "Evolution":
        kept = earlier.generation, earlier.draws
        return dataclasses.replace(self, generation=kept[0], draws=kept[1], moved=moved)

    @property
    def window(self) -> int:
        """The generations between two looks at the progress."""
        return 20 + 3 * len(self.axes)

    @property
    def level(self) -> bool:
        return self.moved and self.flat >= self.window // 2

    @property
    def due(self) -> bool:
        """Whether it is time to look at the progress."""
        return self.generation % self.window == 0 or (self.level and self.flat == self.window // 2)

    def draw_more(self, oracle: Oracle) -> None:
        self.draws = min(2 * self.draws, _MOST_DRAWS, oracle.most_starts)

    def step(self, oracle: Oracle, here: Measured) -> Steps[tuple[Vector, float]]:
        """One generation, on that objective. It gives the best of its points, with that cost."""
        d, objective = len(self.axes), here.objective._replace(count=self.draws)
        random = np.random.default_rng([oracle.info.seed, self.generation])
        # A search that is not over soon has traps, which a larger population falls into less often.
        usual = 2 + int(1.5 * math.log(d))
        pairs = max(min(usual + self.generation // 3, 2 * usual), oracle.width // (2 * self.draws))
        moves = mirrored(random, pairs, d)
        if oracle.is_exact(self.draws):
            objective = objective._replace(count=oracle.most_starts)
        else:
            objective = objective._replace(stream=FIRST_STREAM + self.generation)
        points = self.centre + moves @ self.axes.T
        failures, means = trials.fitness((yield from oracle.costs(points, objective)))
        share = _ON_A_RIDGE if oracle.most_starts == 1 else _FLAT
        self.tell(moves, failures, means, share * oracle.tolerance)
        best = np.lexsort((means, failures))[0]
        return points[best], math.inf if failures[best] else float(means[best])

    def tell(self, moves: Moves, failures: np.ndarray, means: np.ndarray, spread: float) -> None:
        self.generation += 1
        order = np.lexsort((means, failures))
        better = order[: len(order) // 2 + 1]
        self.typical = math.inf if failures[better].any() else float(np.median(means))
        alike = np.ptp(means[better]) <= spread * abs(means[order[0]])
        self.flat = self.flat + 1 if alike and self.typical < math.inf else 0
        if np.ptp(means) == 0 == np.ptp(failures):
            # With nothing to go by, look wider. Where all fail, the units may be off either way.
            self.axes = self.axes * (_sweep(self.generation) if failures[0] == 1 else _WIDER)
            return
        self.moved = True
        if self.flat > 2 and means[better[0]] == means[better[-1]]:
            # On a plateau, only chance would move the gain, and it would drift without bound.
            self.axes = _NARROWER * self.axes
            return
        ranked = np.empty((2, len(order)))
        ranked[:, order] = _weights(len(order))
        ties = (means[:, None] == means) & (failures[:, None] == failures)
        self._adapt(moves, *(ranked @ ties / ties.sum(axis=0)))

    def has_progressed(self, oracle: Oracle, here: Measured) -> bool:
        """Since the last look. `here` is its centre, on at least the starts of that look."""
        before, self.landmark = self.landmark, here
        comparable = len(before.costs) and before.objective[:2] == here.objective[:2]
        progressed = not comparable or _improved(before.costs, here.costs, oracle.tolerance)
        if progressed := progressed and not (self.level and self.flat == self.window // 2):
            self.fallback = self.centre
        return progressed

    def move_to(self, here: Measured) -> None:
        self.centre, self.landmark = here.point, here

    def leave_plateau(self, oracle: Oracle, here: Measured) -> Steps[Measured]:
        """Past saturation, all large gains cost the same. Go back to where a slope can show."""
        found, limit, space = here, here.level, oracle.space
        for shrunk in range(_MOST_SHRINKINGS * here.sound):
            smaller = yield from oracle.at(space.scaled(found.point, 1 / 4), here.objective)
            if not smaller.level <= limit + oracle.tolerance + _BY_CHANCE * oracle.noise(here):
                if shrunk:
                    scales = np.linalg.norm(self.axes, axis=1) / 4**shrunk
                    self.axes = np.diag(np.maximum(scales, space.sizes(found.point, _OWN_SCALE)))
                    self.centre, self.flat, self.moved = found.point, 0, True
                return found
            found, limit = smaller, min(limit, smaller.level)
        return here  # If the way back never ends, the gain is no better than none.

    def _adapt(self, moves: Moves, pull: np.ndarray, shape: np.ndarray) -> None:
        """With the learning rates of Hansen's tutorial, but half the rank-one rate."""
        count, d = moves.shape
        parents, step = 1 / (pull @ pull), pull @ moves
        memory = (parents + 2) / (d + parents + 5)
        rank_one = 1 / ((d + 1.3) ** 2 + parents)
        rank_many = min(1 - rank_one, 2 * (parents - 1.75 + 1 / parents) / ((d + 2) ** 2 + parents))
        # The two moves of a pair cancel in part, so a step by chance is shorter than usual.
        by_chance = max(1 / parents - (1 - 1 / parents) / (count - 1), 1e-2 / parents)
        path = (1 - memory) * self.path + math.sqrt(memory * (2 - memory) / by_chance) * step
        expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
        damping = 1 + memory + 2 * max(0, math.sqrt((parents - 1) / (d + 1)) - 1)
        growth = min(memory / damping * (np.linalg.norm(path) / expected - 1), 1)

        change = (
            rank_one * (np.outer(path, path) - np.eye(d)) + rank_many * (moves.T * shape) @ moves
        )
        sizes, turn = np.linalg.eigh(change)
        self.centre, self.path = self.centre + self.axes @ step, path
        axes = self.axes @ (turn * np.exp(growth + np.clip(sizes, -1, 1) / 2)) @ turn.T
        # The scales of single entries are few, so they can be learned faster (Akimoto and Hansen).
        rows = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        stretch = min(0.2, 2 / (d + 1)) * (shape @ ((moves @ rows.T) ** 2 - 1)) / 2
        self.axes = axes * np.exp(stretch)[:, None]


def mirrored(random: np.random.Generator, pairs: int, d: int) -> Moves:
    normals = random.standard_normal((pairs, d))
    blocks = [np.linalg.qr(normals[at : at + d].T)[0].T for at in range(0, pairs, d)]
    moves = np.vstack(blocks) * np.linalg.norm(normals, axis=1, keepdims=True)
    return np.vstack([moves, -moves])


def _improved(before: np.ndarray, after: np.ndarray, tolerance: float) -> bool:
    after = after[: len(before)]
    both = np.isfinite(before) & np.isfinite(after)
    if (cured := int(np.isfinite(after).sum() - np.isfinite(before).sum())) or not both.any():
        return cured > 0
    fall, error = trials.mean_and_error(before[both] - after[both])
    return bool(fall > _FLAT * tolerance * abs(after[both].mean()) + np.nan_to_num(error))


def _sweep(generation: int) -> float:
    """Factors that take a scale through 1, 4, 1/4, 16, 1/16 and so on, and then start again."""

    def scale(index: int) -> float:
        return 4.0 ** ((index % 24 + 1) // 2 * (1 if index % 2 else -1))

    return scale(generation) / scale(generation - 1)


def _weights(count: int) -> Float[np.ndarray, "2 count"]:
    """By rank: for the move of the mean, and for the shape, which also avoids the worst."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    return np.array([good / good.sum(), good / good.sum() - bad / bad.sum()])
