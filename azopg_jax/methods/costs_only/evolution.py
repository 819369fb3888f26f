"""For costs with steps and cliffs, where only a wide radius sees a slope: an evolution strategy."""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.slopes import Axes
from azopg_jax.methods.costs_only.space import Space, Vector
from azopg_jax.methods.shared import cma, trials
from azopg_jax.methods.shared.cma import NARROWER, WIDER, Moves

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
        pairs = max(cma.usual_pairs(d, self.generation), oracle.width // (2 * self.draws))
        moves = cma.mirrored(random, pairs, d)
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
            self.axes = self.axes * (cma.sweep(self.generation) if failures[0] == 1 else WIDER)
            return
        self.moved = True
        if self.flat > 2 and means[better[0]] == means[better[-1]]:
            # On a plateau, only chance would move the gain, and it would drift without bound.
            self.axes = NARROWER * self.axes
            return
        pull, shape = cma.weights(order, failures, means)
        self.centre = self.centre + self.axes @ (pull @ moves)
        self.axes, self.path = cma.adapt(self.axes, self.path, moves, pull, shape)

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


def _improved(before: np.ndarray, after: np.ndarray, tolerance: float) -> bool:
    after = after[: len(before)]
    both = np.isfinite(before) & np.isfinite(after)
    if (cured := int(np.isfinite(after).sum() - np.isfinite(before).sum())) or not both.any():
        return cured > 0
    fall, error = trials.mean_and_error(before[both] - after[both])
    return bool(fall > _FLAT * tolerance * abs(after[both].mean()) + np.nan_to_num(error))
