"""The coordinates that gains are drawn in. A step of one matters, whatever the user's units."""

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Gain, ProblemInfo, flat_bounds, with_entries
from azopg_jax.methods.shared.cma import Vector
from azopg_jax.methods.shared.scales import Scales, first_knees

Points = Float[np.ndarray, "*points d"]

_SATURATING = 2.0
"""A radius at which most actions are at their limits."""
_LEAST_SPREAD = 1e-3
"""Of an observation, as a share of its mean. A steadier one is all but the same as an offset."""


class Seen(NamedTuple):
    """The running statistics of the observations."""

    steps: float
    mean: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, rows: Float[np.ndarray, "episodes width"]) -> "Seen":
        """Of those episodes together. Each row has its steps, its means and its variances."""
        middle = rows.shape[1] // 2 + 1
        steps, means, variances = rows[:, 0], rows[:, 1:middle], rows[:, middle:]
        shares = steps / (steps.sum() or 1)
        mean = shares @ means
        return cls(float(steps.sum()), mean, shares @ (variances.clip(0) + (means - mean) ** 2))

    def including(self, other: "Seen") -> "Seen":
        steps = self.steps + other.steps
        share, shift = other.steps / (steps or 1), other.mean - self.mean
        variance = (1 - share) * (self.variance + share * shift**2) + share * other.variance
        return Seen(steps, self.mean + share * shift, variance)


class Coordinates(abc.ABC):
    """A point stands for a gain. A step is a change of it, with the units taken out."""

    low: Vector
    high: Vector
    given: Bool[np.ndarray, "2 d"]
    """Which of those bounds are the user's."""
    radius: float
    """The first, in steps."""
    widest = math.inf
    """No trend takes the radius beyond this."""

    @abc.abstractmethod
    def point(self, gain: Gain) -> Vector: ...

    @abc.abstractmethod
    def gains(self, points: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "points m p"]: ...

    def changes(self, seen: Seen, steps: Points) -> Points:
        return steps

    def steps(self, seen: Seen, changes: Points) -> Points:
        return changes

    def gain(self, point: Vector) -> Gain:
        return self.gains(point[None])[0]


class OfParameters(Coordinates):
    """A tuning's, in which a step of one changes a parameter by a fair factor."""

    radius = 0.7

    def __init__(self, info: ProblemInfo) -> None:
        assert info.terms
        start, bounds = info.initial_gain[0], flat_bounds(info.bounds, info.initial_gain.size)
        self._scales = Scales(start, bounds, info.terms.logarithmic, first_knees(start, bounds))
        self.low, self.high, self.given = self._scales.low, self._scales.high, self._scales.bounded

    def point(self, gain: Gain) -> Vector:
        return self._scales.points(gain[0].clip(*self._scales.bounds)).clip(self.low, self.high)

    def gains(self, points: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "points m p"]:
        return self._scales.parameters(points)[:, None]


class OfActions(Coordinates):
    """An episode's. A step of one in every entry changes each action by half of its range.

    So each observation is divided by its spread, as in ARS (Mania, Guy and Recht). Its mean cannot
    be subtracted unless there is an offset. Either way, a step is shortened along the means.
    """

    radius = 0.4

    def __init__(self, info: ProblemInfo) -> None:
        assert info.action_sizes is not None
        self._initial, self._free, shape = info.initial_gain, info.free, info.initial_gain.shape
        self._rows, self._columns = np.unravel_index(self._free, shape)
        self._in_row = 1.0 * (self._rows[:, None] == np.arange(shape[0]))
        limited = np.isfinite(info.action_sizes)
        sizes = np.where(limited, info.action_sizes, 1)
        self._sizes = sizes[self._rows] / np.sqrt(self._in_row.sum(0))[self._rows]
        # Saturated gains of any size act alike, so gain and radius would outbid each other.
        self.widest = _SATURATING if limited.all() else math.inf
        self.low, self.high = bounds = flat_bounds(info.bounds, self._initial.size)[:, self._free]
        self.given = np.isfinite(bounds)

    def point(self, gain: Gain) -> Vector:
        return gain.ravel()[self._free].clip(self.low, self.high)

    def gains(self, points: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "points m p"]:
        return with_entries(self._initial, self._free, points)

    def changes(self, seen: Seen, steps: Points) -> Points:
        scales, means, shortening = self._metric(seen)
        return scales * self._stretched(steps, means, 1 / shortening)

    def steps(self, seen: Seen, changes: Points) -> Points:
        scales, means, shortening = self._metric(seen)
        return self._stretched(changes / np.where(scales > 0, scales, np.inf), means, shortening)

    def _metric(self, seen: Seen) -> tuple[Vector, Vector, Vector]:
        """For each entry: its scale, its share of the unit vector of means, and that one's factor.

        An entry whose observation has always been zero has no scale yet, and stays as it is.
        """
        mean, variance = (
            np.append(*part)[self._columns] for part in zip(seen[1:], (1, 0), strict=True)
        )
        spread = np.sqrt(variance + (_LEAST_SPREAD * mean) ** 2)
        spread = np.where(spread > 0, spread, np.inf)
        means = mean / spread
        size = np.sqrt(means**2 @ self._in_row)[self._rows]
        scales, shortening = self._sizes / spread, np.hypot(1, size)
        means = means / np.where(size > 0, size, 1)
        # Narrow bounds would clip every step to a corner.
        reach = scales * np.sqrt(np.maximum(1 - means**2, 0) + (means / shortening) ** 2)
        return scales / np.maximum(reach / (self.high - self.low), 1), means, shortening

    def _stretched(self, steps: Points, along: Vector, factor: Vector) -> Points:
        return steps + (factor - 1) * along * ((steps * along) @ self._in_row)[..., self._rows]
