"""Every evaluation that a search has made. It answers a repeat, and knows the best so far."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.measurement import Costs, Fidelity, Measurement
from azopg_jax.methods.costs_only.space import Space


class Evaluation(NamedTuple):
    point: Vector
    horizon: float
    state_scale: float
    stream: int
    first: int
    """The place in the stream of the first of its initial states."""
    costs: Costs
    """NaN where a call failed."""


class Evaluations:
    def __init__(self, space: Space, made: Iterable[Evaluation] = ()) -> None:
        self._space = space
        self._begin(made)

    def keys(self, points: Points, fidelity: Fidelity) -> list[tuple[Any, ...]]:
        """Equal for equal calls. With bounds, two points can be one gain."""
        where = fidelity.horizon, fidelity.state_scale, fidelity.stream
        return [(entries.tobytes(), *where) for entries in self._space.entries(points) + 0.0]

    def known(self, key: tuple[Any, ...]) -> Costs:
        """From as many of the stream's first initial states as have been tried."""
        return self._known.get(key, _NONE)

    def add(self, key: tuple[Any, ...], evaluation: Evaluation) -> None:
        if len(self.made) >= constants.MAX_EVALUATIONS:
            self._begin(self.made[constants.MAX_EVALUATIONS // 2 :])
        self.made.append(evaluation)
        point, horizon, state_scale, stream, first, costs = evaluation
        if first:
            return
        if len(costs) >= len(self.known(key)):
            self._known[key] = costs
        where = (horizon, state_scale, stream, len(costs))
        total = sum(costs.tolist())
        if total < self._best.get(where, _NO_BEST)[0]:
            self._best[where] = total, point, costs

    def best(self, fidelity: Fidelity) -> Measurement | None:
        horizon, state_scale, count, _, stream = fidelity
        total, point, costs = self._best.get((horizon, state_scale, stream, count), _NO_BEST)
        return Measurement.of(point, fidelity, costs) if total < math.inf else None

    def _begin(self, made: Iterable[Evaluation]) -> None:
        self.made: list[Evaluation] = []
        self._known: dict[tuple[Any, ...], Costs] = {}
        self._best: dict[tuple[Any, ...], tuple[float, Vector, Costs]] = {}
        for each in made:
            fidelity = Fidelity(each.horizon, each.state_scale, stream=each.stream)
            self.add(self.keys(each.point[None], fidelity)[0], each)


_NONE = np.zeros(0)
_NO_BEST = math.inf, _NONE, _NONE


@jax.tree_util.register_pytree_with_keys_class
class StoredEvaluations:
    """The evaluations as they stood after a step. It copies nothing until it is stored."""

    def __init__(self, made: list[Evaluation], growing: Evaluations | None = None) -> None:
        self._made = made
        self._count = len(made)
        self._growing = growing

    def reopen(self, space: Space, with_later: bool = False) -> Evaluations:
        """`with_later` adds those of a step that was never finished."""
        growing = self._growing
        if growing and (
            with_later or (growing.made is self._made and len(self._made) == self._count)
        ):
            return growing
        return Evaluations(space, self._made[: self._count])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, np.ndarray]], None]:
        made = self._made[: self._count]
        columns = {
            "points": np.array([each.point for each in made]),
            "conditions": np.array([(*each[1:5], len(each.costs)) for each in made]),
            "costs": np.concatenate([_NONE, *(each.costs for each in made)]),
        }
        return [(jax.tree_util.GetAttrKey(name), column) for name, column in columns.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, columns: list[np.ndarray]) -> "StoredEvaluations":
        points, conditions, costs = columns
        made = []
        end = 0
        for point, (horizon, state_scale, *whole) in zip(points, conditions.tolist(), strict=True):
            stream, first, count = map(int, whole)
            made.append(
                Evaluation(point, horizon, state_scale, stream, first, costs[end : end + count])
            )
            end += count
        return cls(made)
