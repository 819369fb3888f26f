"""The least of a model's cost within a box and its constraints. It takes no call of the plant."""

import functools
import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
from jaxtyping import Float

from azopg_jax.methods.costs_only import evolution
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.shared import cma
from azopg_jax.methods.tuning.kriging import Point, Points

Model = Callable[[Points], Float[np.ndarray, "points values"]]

_SAMPLES, _ITERATIONS, _GENERATIONS = 16, 15, 60
_DIFFERENCE = 1e-4
"""As a share of the box."""
_INSIDE = 1e-6
"""The solver meets a constraint only to round-off, so it aims this far inside."""
_HOPELESS = 1e6
_NEARLY_MISSED = 0.05
"""While some constraint is missed, those this near to it are pushed away from too."""
_THOROUGH, _POLISH = 4, 0.03
"""A thorough search has this many times the iterations, and evolves from this share of the axes."""


class _Best:
    """The model in its units, which remembers the best point that it was asked for."""

    def __init__(self, model: Model, units: np.ndarray) -> None:
        self._model, self._units = model, units
        self.point, self.rank = np.zeros(0), (math.inf, math.inf)
        self.judged = 0
        """The points that had a cost, less those that had none."""

    def __call__(self, points: Points) -> np.ndarray:
        values = np.nan_to_num(self._model(points) / self._units, nan=_HOPELESS)
        values = values.clip(-_HOPELESS, _HOPELESS)
        self.judged += int(np.where(values[:, 0] < _HOPELESS, 1, -1).sum())
        misses, costs = ranks(values)
        first = np.lexsort((costs, misses))[0]
        if (rank := (misses[first], costs[first])) < self.rank:
            self.point, self.rank = points[first], rank
        return values


def ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The misses, which count first, and the costs."""
    return np.maximum(values[:, 1:], 0).sum(axis=1), values[:, 0]


def solve(
    model: Model,
    units: Float[np.ndarray, " values"],
    box: Float[np.ndarray, "2 d"],
    axes: Float[np.ndarray, "d d"],
    random: np.random.Generator,
    thorough: bool = False,
) -> tuple[Point, float]:
    """The point, and by what share it is better than zero.

    The cost should be about round along `axes`. If `thorough`, kinks and stairs are searched too.
    """
    best, size = _Best(model, units), np.ptp(box, axis=0).max() / 2
    best(np.zeros((1, len(axes))))
    (miss, cost), axes = best.rank, axes * size / np.linalg.norm(axes, axis=0).min()
    shares = random.choice([0.1, 0.3, 1], (_SAMPLES, 1))
    best(shares * random.uniform(box[0], box[1], (_SAMPLES, len(axes))))
    _descend(best, box, axes, _ITERATIONS * (_THOROUGH if thorough else 1))
    if thorough:
        _evolve(best, box, _POLISH * axes, random)
        if best.judged < 0:  # The user's cost fails on predicted signals, so this shows nothing.
            return best.point, math.inf
    return best.point, 1 - best.rank[0] / miss if miss else cost - best.rank[1]


def _descend(best: _Best, box: np.ndarray, axes: np.ndarray, iterations: int) -> None:
    start, d = best.point, len(axes)
    steps = _DIFFERENCE * np.ptp(box, axis=0)

    @functools.lru_cache(maxsize=2)
    def values(key: bytes) -> np.ndarray:
        return best((start + axes @ np.frombuffer(key)).clip(*box)[None])[0]

    @functools.lru_cache(maxsize=2)
    def slopes(key: bytes) -> np.ndarray:
        point = (start + axes @ np.frombuffer(key)).clip(*box)
        inward = np.where(point + steps > box[1], -steps, steps)
        return ((best(point + np.diag(inward)) - values(key)) / inward[:, None]).T @ axes

    # Until the constraints are met, it is their misses that are minimised.
    def weights(key: bytes) -> np.ndarray:
        return np.append(not missed, (values(key)[1:] > -_NEARLY_MISSED) * missed)

    for missed in (True, False)[not best.rank[0] :]:
        if best.rank[0] and not missed:
            return
        start = best.point
        values.cache_clear()
        slopes.cache_clear()
        held = slice(0, 0) if missed else slice(1, None)
        limits = {
            "type": "ineq",
            "fun": lambda z, held=held, start=start: np.hstack(
                [-values(z.tobytes())[held] - _INSIDE, *((start + axes @ z - box) * [[1], [-1]])]
            ),
            "jac": lambda z, held=held: np.vstack([-slopes(z.tobytes())[held], axes, -axes]),
        }
        with warnings.catch_warnings(action="ignore"):
            scipy.optimize.minimize(
                lambda z: weights(z.tobytes()) @ (values(z.tobytes()) + _NEARLY_MISSED),
                np.zeros(d),
                jac=lambda z: weights(z.tobytes()) @ slopes(z.tobytes()),
                method="SLSQP",
                constraints=limits,
                options={"maxiter": iterations, "ftol": 1e-6},
            )


def _evolve(best: _Best, box: np.ndarray, axes: np.ndarray, random: np.random.Generator) -> None:
    point, d = best.point, len(axes)
    search = evolution.Evolution(point, axes, np.zeros(d), point, point, Measured(point))
    for _ in range(_GENERATIONS):
        moves = cma.mirrored(random, 4 + d // 2, d)
        points = search.centre + moves @ search.axes.T
        inside = points.clip(*box)
        misses, costs = ranks(best(inside))
        outside = (((points - inside) / np.ptp(box, axis=0)) ** 2).sum(axis=1)
        search.tell(moves, misses, costs + outside, 0.0)
