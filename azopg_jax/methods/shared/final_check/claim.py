"""A point that a search takes for a minimum, and the calls that are made to test it."""

import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.shared.final_check import constants

Answer = TypeVar("Answer")
Checking = Generator[Any, Any, Answer]
"""It yields whatever its `Measure` does."""


class Measured(NamedTuple):
    parameters: Vector
    values: Float[np.ndarray, " outputs"]
    """The cost, which is infinite after a failure, and then each constraint."""
    samples: Float[np.ndarray, " samples"] = np.zeros(0)
    """Where the cost is a mean over seeds, that of each."""
    signals: Float[np.ndarray, " signals"] | None = None

    @property
    def cost(self) -> float:
        return float(self.values[0])

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.cost) and bool((self.values[1:] <= 0).all())


Measure = Callable[[Points], Checking[Sequence[Measured]]]
Evaluate = Callable[[Float[np.ndarray, "points signals"]], Float[np.ndarray, "points outputs"]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Claim:
    """All is in the user's own units, so no scale that a search has learned can mislead."""

    parameters: Vector
    guess: Vector
    bounds: Float[np.ndarray, "2 d"]
    tolerance: float
    cost_at_guess: float = math.inf
    logarithmic: Bool[np.ndarray, " d"] | bool = False
    """Such a parameter keeps its sign."""
    round_off: float = float(np.finfo(float).eps)
    noise: float = 0.0
    """Of one cost, as a share of it."""
    evaluate: Evaluate | None = None
    """From rows of signals to their values, if the calls give signals."""
    may_evolve: bool = True
    """Whether CMA-ES is affordable, where the cost is not smooth."""
    max_rounds: int = constants.MAX_ROUNDS
    max_dimension: int = constants.MAX_DIMENSION
    parallelism: int = 1
    seed: int = 0

    @property
    def d(self) -> int:
        return len(self.parameters)

    @property
    def limits(self) -> Float[np.ndarray, "2 d"]:
        """The bounds, and for a parameter on a log scale one that keeps it off zero."""
        low, high = self.bounds
        nearest = np.minimum(np.abs(self.parameters), np.abs(self.guess)) / constants.MAX_STEP
        low = np.where(self.logarithmic & (self.guess > 0), np.maximum(low, nearest), low)
        high = np.where(self.logarithmic & (self.guess < 0), np.minimum(high, -nearest), high)
        return np.array([low, high])

    def sizes(self, parameters: Vector) -> Vector:
        """One that has come from afar to near zero is as large as the way that it has come."""
        travelled = np.where(self.logarithmic, 0, np.abs(parameters - self.guess))
        return np.maximum(np.abs(parameters), travelled)

    def resolution(self, cost: float) -> float:
        """The smallest change of that cost that is real."""
        return (64 * self.round_off + constants.SIGNIFICANCE * self.noise) * abs(cost)

    def margin(self, cost: float, share: float) -> float:
        """By how much a point must be better than that cost, for that share of the tolerance."""
        reduction = max(self.cost_at_guess - cost, constants.MIN_REDUCTION * abs(cost))
        return max(share * self.tolerance * min(abs(cost), reduction), self.resolution(cost))


class CallCache:
    """No point is called twice, and none outside the bounds."""

    def __init__(self, claim: Claim, measure: Measure) -> None:
        self.claim = claim
        self.limits = claim.limits
        self.random = np.random.default_rng([claim.seed, 4])
        self.best: Measured | None = None
        """Of those that are feasible."""
        self.keeps_signals = claim.evaluate is not None
        self._measure = measure
        self._known: dict[bytes, Measured] = {}

    def at(self, points: Points) -> Checking[list[Measured]]:
        points = points.clip(*self.limits) + 0.0
        keys = [point.tobytes() for point in points]
        new = {
            key: point for key, point in zip(keys, points, strict=True) if key not in self._known
        }
        if new:
            found = yield from self._measure(np.array(list(new.values())))
            for key, each in zip(new, found, strict=True):
                self._known[key] = each if self.keeps_signals else each._replace(signals=None)
                if each.feasible and (self.best is None or each.cost < self.best.cost):
                    self.best = each
        return [self._known[key] for key in keys]

    def one(self, point: Vector) -> Checking[Measured]:
        return (yield from self.at(point[None]))[0]

    def together(
        self, searches: Sequence[Generator[Points, list[Measured], Answer]]
    ) -> Checking[list[Answer]]:
        """Each search yields the points that it wants. Those of all are called side by side."""
        answers: dict[int, Answer] = {}
        told: dict[int, Any] = dict.fromkeys(range(len(searches)))
        while told:
            wanted = {}
            for index, found in told.items():
                try:
                    wanted[index] = searches[index].send(found)
                except StopIteration as end:
                    answers[index] = end.value
            points = np.vstack([np.zeros((0, self.claim.d)), *wanted.values()])
            results = iter((yield from self.at(points)))
            told = {index: [next(results) for _ in rows] for index, rows in wanted.items()}
        return [answers[index] for index in range(len(searches))]

    def better_than(self, centre: Measured, margin: float) -> Measured | None:
        return self.best if self.best and self.best.cost < centre.cost - margin else None

    def alike(self, one: Measured, other: Measured) -> bool:
        """Whether no output differs by what is real."""
        resolutions = [self.claim.resolution(value) for value in one.values.tolist()]
        return bool((np.abs(other.values - one.values) <= resolutions).all())
